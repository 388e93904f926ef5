"""What keeps a long rollout near the climate.

A network that is trained through two steps can have a mode that grows by a few percent in each.
That does no harm for weeks, and then takes over.
"""

from __future__ import annotations

import torch
from torch import Tensor

from xflowcast.methods.parts.losses import weighted_mean
from xflowcast.methods.parts.static_fields import StaticFields

# A strain starts at 0 and is fed at most LARGEST, so nothing pulls in the first 27 steps.
MEMORY_STEPS, LARGEST, SLACK = 64, 4.0, 1.4
GAIN = 0.1
# An error's square is about 1. One outlier adds at most 1 to its running mean, so tails survive.
ERROR_STEPS, LARGEST_ERROR, ERROR_SLACK = 16, 16.0, 2.0


def relax(static: StaticFields, anomaly: Tensor, strain: Tensor) -> tuple[Tensor, Tensor]:
    """Return a pull toward normal where (batch, frame, *state) has long been too far from it.

    Also return the next `strain`, as (batch, 2, *state): running means of the squared departure at
    each point, and of each field's finest waves, over what is usual.
    """
    latest = anomaly[:, -1:]
    finest = rough = torch.zeros_like(latest)
    if static.is_grid and len(static.departures):
        finest = static.finest(latest)
        rough = rough + finest.square().mean((-2, -1), True) / static.roughness.clamp(min=1e-12)
    excess = torch.cat([(latest / static.deviation).square(), rough], 1)
    strain = strain.lerp(excess.clamp(max=LARGEST), 1 / MEMORY_STEPS)
    far, noisy = (GAIN * (strain - SLACK).relu()).chunk(2, 1)
    return far * anomaly + noisy * finest, strain


def extremes(static: StaticFields, scale: Tensor) -> Tensor:
    """Return the peak and the root mean square of each field of an error's scale, in changes."""
    size = scale / static.change * static.active
    power = weighted_mean(size.square(), static.area, (-2, -1))[..., None, None]
    return torch.stack([size.amax((-2, -1), True), power.sqrt()])


def limit(static: StaticFields, scale: Tensor, ceilings: Tensor) -> Tensor:
    """Keep a scale within the `extremes` of real states.

    An odd patch is given more noise, which makes it odder. Left alone, that wrecks a member in a
    few steps.
    """
    peak, overall = ceilings
    scale = scale.minimum(peak * static.change)
    return scale / (extremes(static, scale)[1] / overall).clamp(min=1)


def restrain(error: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """Shrink a standardised error, (batch, frame, *state), where it has lately been too large.

    The flow sees the state, so it can answer a rough one with a rougher error. Also return the next
    `power`, as (batch, 1, *state): the running mean of the error's square.
    """
    latest = error.square().mean(1, True).clamp(max=LARGEST_ERROR)
    return error / (power / ERROR_SLACK).clamp(min=1), power.lerp(latest, 1 / ERROR_STEPS)
