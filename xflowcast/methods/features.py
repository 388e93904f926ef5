"""What networks are shown of a situation."""

from __future__ import annotations

import torch
from torch import Tensor

from xflowcast.methods.domain import Domain
from xflowcast.methods.situation import Situation

# Far outside anything seen in training, a network's output means nothing and may overflow.
LARGEST_INPUT = 32.0


def normals(domain: Domain, start: Situation) -> tuple[Tensor, Tensor]:
    """Return the normal states of the past frames, and of the frames of the coming step."""
    both = domain.normal(start.clock[:, : domain.history + domain.horizon])
    return both[:, : domain.history], both[:, domain.history :]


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


def drivers(domain: Domain, start: Situation) -> list[Tensor]:
    return [start.forcings[:, : 1 + domain.horizon], start.conditions]


def drivers_size(domain: Domain) -> int:
    return (1 + domain.horizon) * domain.forcings + domain.conditions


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
