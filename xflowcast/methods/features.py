"""What networks are shown of a situation."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from xflowcast.methods.domain import Domain, Tensors
from xflowcast.methods.situation import Situation
from xflowcast.networks.ports import Ports

# Far outside anything seen in training, a network's output means nothing and may overflow.
LARGEST_INPUT = 32.0


@dataclass(frozen=True)
class View(Tensors):
    """A situation as a network's inputs.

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


def view(domain: Domain, start: Situation, ahead: int | None = None) -> View:
    """Show the past, the place, and the drivers for some frames ahead: by default, one step's."""
    before, coming = normals(domain, start, ahead)
    anomalies = start.past - before
    fields = stack(
        anomalies[:, -1] * domain.active,
        tendencies(domain, anomalies, start.known) * domain.active,
        *climate(domain, before[:, -1]),
        *drivers(domain, start, ahead),
    )
    return View(fields, context(domain, start), anomalies[:, -1:], coming)


def view_ports(
    domain: Domain, outputs: int, *, inputs: int = 0, context: int = 0, ahead: int | None = None
) -> Ports:
    """Return the ports for a view, with some more inputs and context after its own."""
    seen = domain.history * domain.channels + climate_size(domain) + drivers_size(domain, ahead)
    order = (*range(1, domain.history), 0)
    return domain.ports(seen + inputs, outputs, context_size(domain) + context, order)


def normals(domain: Domain, start: Situation, ahead: int | None = None) -> tuple[Tensor, Tensor]:
    """Return the normal states of the past frames, and of the frames ahead."""
    both = domain.normal(start.clock[:, : domain.history + _frames(domain, ahead)])
    return both[:, : domain.history], both[:, domain.history :]


def _frames(domain: Domain, ahead: int | None) -> int:
    return domain.horizon if ahead is None else ahead


def tendencies(domain: Domain, anomalies: Tensor, known: Tensor) -> Tensor:
    """Return how far the latest frame is from each earlier one, in typical changes."""
    distance = (anomalies[:, -1:] - anomalies[:, :-1]) / tendency_scale(domain)
    return distance * known[:, :-1, None, None, None]


def tendency_scale(domain: Domain) -> Tensor:
    steps_back = torch.arange(domain.history - 1, 0, -1).to(domain.change)
    return domain.change[0] * steps_back.sqrt()[:, None, None, None]


def climate(domain: Domain, normal: Tensor) -> list[Tensor]:
    """Return the fields that say where and when a state is: maps, and today's normal."""
    maps = domain.maps.expand(len(normal), -1, -1, -1)
    return [maps, normal] if len(domain.cycle) > 1 else [maps]


def climate_size(domain: Domain) -> int:
    return len(domain.maps) + domain.channels * (len(domain.cycle) > 1)


def drivers(domain: Domain, start: Situation, ahead: int | None = None) -> list[Tensor]:
    return [start.forcings[:, : 1 + _frames(domain, ahead)], start.conditions]


def drivers_size(domain: Domain, ahead: int | None = None) -> int:
    return (1 + _frames(domain, ahead)) * domain.forcings + domain.conditions


def stack(*parts: Tensor) -> Tensor:
    """Join fields, with or without a frame axis, into (batch, channel, row, column)."""
    return torch.cat([part.flatten(1, -3) for part in parts], 1).clamp(
        -LARGEST_INPUT, LARGEST_INPUT
    )


def context(domain: Domain, start: Situation) -> Tensor:
    """Return the hour of day, and which earlier frames are missing.

    The season reaches a network only through the normal state. Given the date itself, it would
    learn a short record by heart.
    """
    hour = start.clock[:, domain.history - 1, : domain.daily_features]
    return torch.cat([hour, 1 - start.known[:, :-1]], 1)


def context_size(domain: Domain) -> int:
    return domain.daily_features + domain.history - 1
