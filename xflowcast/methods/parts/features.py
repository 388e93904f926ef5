"""What networks are shown of a step's inputs."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from xflowcast.methods.parts.static_fields import StaticFields, Tensors
from xflowcast.methods.parts.step_inputs import StepInputs
from xflowcast.networks.shape import NetworkShape

# Far outside anything seen in training, a network's output means nothing and may overflow.
LARGEST_INPUT = 32.0


@dataclass(frozen=True)
class NetworkInputs(Tensors):
    """A step's inputs as fields and a context vector.

    `anomaly` is the latest frame's departure from normal, and `coming` holds the normal states of
    the frames ahead.
    """

    fields: Tensor
    context: Tensor
    anomaly: Tensor
    coming: Tensor

    @property
    def persisted(self) -> Tensor:
        """The frames ahead, if the departure from normal stayed as it is."""
        return self.coming + self.anomaly


def view(static: StaticFields, start: StepInputs, ahead: int | None = None) -> NetworkInputs:
    """Show the past, the place, and the drivers for some frames ahead: by default, one step's."""
    before, coming = normals(static, start, ahead)
    anomalies = start.past - before
    fields = stack(
        anomalies[:, -1] * static.active,
        tendencies(static, anomalies, start.known) * static.active,
        *place_and_season(static, before[:, -1]),
        *drivers(static, start, ahead),
    )
    return NetworkInputs(fields, context(static, start), anomalies[:, -1:], coming)


def inputs_shape(
    static: StaticFields,
    outputs: int,
    *,
    inputs: int = 0,
    context: int = 0,
    ahead: int | None = None,
) -> NetworkShape:
    """Return the shape of a network that reads `view`, and then some more inputs and context."""
    seen = (
        static.history * static.channels
        + place_and_season_size(static)
        + drivers_size(static, ahead)
    )
    order = (*range(1, static.history), 0)
    return static.sizes(seen + inputs, outputs, context_size(static) + context, order)


def normals(
    static: StaticFields, start: StepInputs, ahead: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return the normal states of the past frames, and of the frames ahead."""
    both = static.normal(start.clock[:, : static.history + _frames(static, ahead)])
    return both[:, : static.history], both[:, static.history :]


def _frames(static: StaticFields, ahead: int | None) -> int:
    return static.horizon if ahead is None else ahead


def tendencies(static: StaticFields, anomalies: Tensor, known: Tensor) -> Tensor:
    """Return how far the latest frame is from each earlier one, in typical changes."""
    distance = (anomalies[:, -1:] - anomalies[:, :-1]) / tendency_scale(static)
    return distance * known[:, :-1, None, None, None]


def tendency_scale(static: StaticFields) -> Tensor:
    steps_back = torch.arange(static.history - 1, 0, -1, device=static.change.device).float()
    return static.change[0] * steps_back.sqrt()[:, None, None, None]


def place_and_season(static: StaticFields, normal: Tensor) -> list[Tensor]:
    """Return the fields that say where and when a state is: maps, and today's normal."""
    maps = static.maps.expand(len(normal), -1, -1, -1)
    return [maps, normal] if len(static.cycle) > 1 else [maps]


def place_and_season_size(static: StaticFields) -> int:
    return len(static.maps) + static.channels * (len(static.cycle) > 1)


def drivers(static: StaticFields, start: StepInputs, ahead: int | None = None) -> list[Tensor]:
    return [start.forcings[:, : 1 + _frames(static, ahead)], start.conditions]


def drivers_size(static: StaticFields, ahead: int | None = None) -> int:
    return (1 + _frames(static, ahead)) * static.forcings + static.conditions


def stack(*parts: Tensor) -> Tensor:
    """Join fields, with or without a frame axis, into (batch, channel, row, column)."""
    return torch.cat([part.flatten(1, -3) for part in parts], 1).clamp(
        -LARGEST_INPUT, LARGEST_INPUT
    )


def context(static: StaticFields, start: StepInputs) -> Tensor:
    """Return the hour of day, and which earlier frames are missing.

    The season reaches a network only through the normal state. Given the date itself, it would
    learn a short record by heart.
    """
    hour = start.clock[:, static.history - 1, : static.daily_features]
    return torch.cat([hour, 1 - start.known[:, :-1]], 1)


def context_size(static: StaticFields) -> int:
    return static.daily_features + static.history - 1
