"""The two forecasts that every other must beat."""

from __future__ import annotations

import torch
from torch import Tensor

from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig, NormalOptions
from xflowcast.methods.parts.method import Advance, Method, Noise
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import StepInputs
from xflowcast.methods.parts.training import Training

BANK_VALUES = 2**23
BANK_FRAMES = (32, 1024)
NEAREST = 32


class Persistence(Method):
    """The latest frame, unchanged."""

    has_network, persists = False, True

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        return start.last.expand(-1, self.static.horizon, -1, -1, -1), ()


class Climatology(Method):
    """The normal state, plus a real departure from it drawn at a similar hour and season."""

    takes = NormalOptions
    has_network, adapts_from_format = False, 3
    departures: Tensor
    clocks: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        frames = min(max(BANK_VALUES // static.active.numel(), BANK_FRAMES[0]), BANK_FRAMES[1])
        self.register_buffer("departures", torch.zeros(frames, *static.active.shape))
        self.register_buffer("clocks", torch.zeros(frames, len(static.cycle)))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (self.static.horizon,)

    def prepare(self, training: Training) -> None:
        start = training.sample(len(self.departures), 0).start
        self.clocks.copy_(start.clock[:, self.static.history - 1])
        self.departures.copy_(start.past[:, -1] - self.static.normal(self.clocks))
        # Only the hour and the season make frames alike. Features that are 0 here count for none.
        self.clocks[
            :, [n for n in range(len(self.static.cycle)) if n not in self.static.phases]
        ] = 0

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        static = self.static
        clock = start.clock[:, static.history :][:, : static.horizon]
        distance = ((clock * self.clocks.any(0))[:, :, None] - self.clocks).square().sum(-1)
        # All frames that tie count as near, so with no seasons the whole bank is drawn from.
        farthest = distance.sort().values[..., NEAREST - 1, None]  # MPS lacks kthvalue
        near = distance <= farthest + 1e-4
        counts = near.cumsum(-1)
        rank = (torch.special.ndtr(noise(0))[..., None] * counts[..., -1:]).ceil().clamp(min=1)
        drawn = (counts < rank).sum(-1)
        return features.normals(static, start)[1] + self.departures[drawn], ()
