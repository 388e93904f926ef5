"""The flow that starts from the classical step, and corrects it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from xflowcast.methods.flow.classical import Classical
from xflowcast.methods.flow.learned import LearnedStep
from xflowcast.methods.flow.motion import motion_change
from xflowcast.methods.flow.regression import Origin
from xflowcast.methods.flow.relaxation import extremes, limit, relax, restrain
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.method import Advance, Noise, Stage
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs

HEADROOM = 1.2  # over the largest noise in a sample of the training frames


class Correction(LearnedStep):
    """Untrained, a step is each point's regression on its own past, plus an error of real shape.

    The regression on EOFs is left out here. It fits the training frames better than it will any
    others, so networks that learned beside it would trust it too far.
    """

    ceilings: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        assert config.classical is not None
        extras = static.is_bounded + config.classical.advects
        # The noise already has the right large scales, so a shallow network can shape it.
        shaper = replace(config.network.lighter(), levels=2, depth=1)
        super().__init__(static, config, shaper, extras * static.channels)
        self.classical = Classical(static, config.classical)
        self.register_buffer("ceilings", torch.full((2, *static.block[:2], 1, 1), torch.inf))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (max(self.classical.shape.frames, self.classical.shape.errors),)

    def stages(self) -> list[Stage]:
        matching, tuning, *distilling = super().stages()
        last = replace(tuning, name="every frame", share=0.08, rate=tuning.rate / 2, brief=True)
        closing = [replace(stage, every_frame=True) for stage in (last, *distilling)]
        return [matching, tuning, *closing]

    def conclude(self, batches: Iterable[Batch]) -> None:
        starts = (batch.start.to(self.ceilings.device) for batch in batches)
        scales = (self.first_guess(self.tuned, start).scale for start in starts)
        seen = torch.cat([extremes(self.static, scale) for scale in scales], 1)
        self.ceilings.copy_(HEADROOM * seen.amax(1).clamp(min=1e-12))

    def origin(self, start: StepInputs) -> Origin:
        static, clock = self.static, start.clock[:, : self.static.history]
        anomalies = (start.past - static.normal(clock)) * static.active
        return Origin.of(anomalies, start.known, clock[:, -1])

    def view(self, start: StepInputs) -> NetworkInputs:
        static, seen = self.static, features.view(self.static, start)
        extras = []
        if static.is_bounded:
            to_lower, to_upper = (
                (start.last - bound) / static.change[0] for bound in static.bounds
            )
            extras.append(
                ((-2 * to_lower.relu()).exp() - (-2 * (-to_upper).relu()).exp()) * static.active
            )
        if self.classical.shape.advects:
            extras.append(advected(static, start)[:, None] / static.change[0])
        anomaly = self.classical.regression.from_own_past(self.origin(start), slice(static.horizon))
        return replace(seen, fields=features.stack(seen.fields, *extras), anomaly=anomaly)

    def source(self, noise: Noise) -> Tensor:
        draws = torch.stack([noise(n) for n in range(self.static.horizon)], 1)
        return self.classical.step_error(draws).float()

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        guess, error = self.sample(start, self.source(noise), solver)
        if self.training:
            return guess.frames + guess.scale * error, ()
        zero = torch.zeros_like(start.last)
        strain, power = start.memory or (torch.cat([zero, zero], 1), zero)
        error, power = restrain(error, power)
        pull, strain = relax(self.static, guess.anomaly, strain)
        # The first step starts from a real state, however rare.
        scale = limit(self.static, guess.scale, self.ceilings) if start.memory else guess.scale
        return guess.frames + scale * error - pull, (strain, power)


def advected(static: StaticFields, start: StepInputs) -> Tensor:
    """Return (batch, *state) of the change that the motion of the last two frames brings."""
    # What moves is the rain itself, but only the departure from normal of a temperature.
    lower = static.bounds[0]
    still = lower.where(lower.isfinite(), features.normals(static, start, 0)[0][:, -2:])
    before, now = (start.past[:, -2:] - still).unbind(1)
    return motion_change(static, before, now) * start.known[:, -2, None, None, None]
