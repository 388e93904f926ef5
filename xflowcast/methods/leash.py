"""What keeps a long rollout near the climate.

A network that is trained through two steps can have a mode that grows by a few percent in each.
That does no harm for weeks, and then takes over.
"""

from __future__ import annotations

import torch
from torch import Tensor

from xflowcast.methods.domain import Domain

# A strain starts at 0 and is fed at most LARGEST, so nothing pulls in the first 27 steps.
MEMORY_STEPS, LARGEST, SLACK = 64, 4.0, 1.4
GAIN = 0.1


def leash(domain: Domain, anomaly: Tensor, strain: Tensor) -> tuple[Tensor, Tensor]:
    """Return a pull toward normal where (batch, frame, *state) has long been too far from it.

    Also return the next `strain`, as (batch, 2, *state): running means of the squared departure at
    each point, and of each field's finest waves, over what is usual.
    """
    latest = anomaly[:, -1:]
    finest = rough = torch.zeros_like(latest)
    if domain.is_grid and len(domain.departures):
        finest = domain.finest(latest)
        rough = rough + finest.square().mean((-2, -1), True) / domain.roughness.clamp(min=1e-12)
    excess = torch.cat([(latest / domain.deviation).square(), rough], 1)
    strain = strain.lerp(excess.clamp(max=LARGEST), 1 / MEMORY_STEPS)
    far, noisy = (GAIN * (strain - SLACK).relu()).chunk(2, 1)
    return far * anomaly + noisy * finest, strain
