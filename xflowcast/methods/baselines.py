"""The two forecasts that every other must beat."""

from __future__ import annotations

import torch
from torch import Tensor

from xflowcast.methods import features
from xflowcast.methods.base import Advance, Method, Noise, Sampler
from xflowcast.methods.domain import Domain
from xflowcast.methods.recipe import Recipe
from xflowcast.methods.situation import Situation
from xflowcast.methods.solvers import Solver

BANK_VALUES = 2**23
BANK_FRAMES = (32, 1024)
NEAREST = 32


class Persistence(Method):
    """The latest frame, unchanged."""

    has_network = False

    def step(self, start: Situation, noise: Noise, solver: Solver | None) -> Advance:
        return start.last.expand(-1, self.domain.horizon, -1, -1, -1), ()


class Climatology(Method):
    """The normal state, plus a real departure from it drawn at a similar hour and season."""

    has_network = False
    departures: Tensor
    clocks: Tensor

    def __init__(self, domain: Domain, recipe: Recipe) -> None:
        super().__init__(domain, recipe)
        frames = min(max(BANK_VALUES // domain.active.numel(), BANK_FRAMES[0]), BANK_FRAMES[1])
        self.register_buffer("departures", torch.zeros(frames, *domain.active.shape))
        self.register_buffer("clocks", torch.zeros(frames, len(domain.cycle)))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (self.domain.horizon,)

    def prepare(self, sample: Sampler) -> None:
        start = sample(len(self.departures), 0).start
        self.clocks.copy_(start.clock[:, self.domain.history - 1])
        self.departures.copy_(start.past[:, -1] - self.domain.normal(self.clocks))

    def step(self, start: Situation, noise: Noise, solver: Solver | None) -> Advance:
        domain = self.domain
        clock = start.clock[:, domain.history :][:, : domain.horizon]
        distance = (clock[:, :, None] - self.clocks).square().sum(-1)
        # All frames that tie count as near, so with no seasons the whole bank is drawn from.
        near = distance <= distance.kthvalue(NEAREST, keepdim=True).values + 1e-4
        counts = near.cumsum(-1)
        rank = (torch.special.ndtr(noise(0))[..., None] * counts[..., -1:]).ceil().clamp(min=1)
        drawn = (counts < rank).sum(-1)
        return features.normals(domain, start)[1] + self.departures[drawn], ()
