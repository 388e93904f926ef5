"""The default method: the linear forecast, and as much of the flow's as held-out frames support."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xflowcast.errors import InputError
from xflowcast.methods.flow.motion import can_advect, motion_matters
from xflowcast.methods.flow.options import FlowOptions
from xflowcast.methods.flow.stages import stages_of
from xflowcast.methods.flow.step import FlowStep
from xflowcast.methods.flow.weights import PRIOR_MEANS, Weighing, blended, error_share
from xflowcast.methods.linear.hindcast import hindcast
from xflowcast.methods.linear.method import LinearForecast
from xflowcast.methods.linear.verdict import skill_of
from xflowcast.methods.parts.config import FlowShape, MethodConfig
from xflowcast.methods.parts.method import Advance, Method, Noise, Stage
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs
from xflowcast.methods.parts.training import HeldOut, Review, Training
from xflowcast.packing.archive import Archive
from xflowcast.packing.layout import Layout

NOISE_VALUES, NOISE_RANKS = 2**20, (16, 256)
SAMPLE_VALUES, SAMPLE_EXAMPLES = 2**19, (2, 2048)
USEFUL_LEVELS = 4


class Blend(Method):
    """A member has a linear path, made straight from the start, and the flow's, made in steps.

    After the last lead that has a regression, their blend is the start of both again.

    Attributes
    ----------
    mixing
        (3, channel, lead): the logit of the flow's weight, the log of the variance that the flow
        lacks, and its sharpness. See `error_share`.
    """

    takes = FlowOptions
    solvers = FlowStep.solvers
    default_history = LinearForecast.default_history
    is_calibrated = shares_points = True
    mixing: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        self.linear, self.stepper = LinearForecast(static, config), FlowStep(static, config)
        mixing = torch.tensor([*PRIOR_MEANS, 1.0]).view(3, 1, 1)
        self.register_buffer("mixing", mixing.repeat(1, static.channels, self.linear.leads))

    @classmethod
    def check(cls, config: MethodConfig, layout: Layout) -> None:
        FlowStep.check(config, layout)
        if config.options.advect and not can_advect(layout):
            raise InputError(
                "advect=True needs a grid of at least 8 by 8 points, and a history of two frames "
                "or more. Leave it out."
            )

    @classmethod
    def plan(cls, config: MethodConfig, archive: Archive) -> MethodConfig:
        layout, linear = archive.layout, LinearForecast.plan(config, archive).shape
        # Coarser levels than these hold most of a U-Net's weights, and few points to learn on.
        levels = max((max(layout.plane) - 1).bit_length() - 3, USEFUL_LEVELS)
        rank = int(np.clip(NOISE_VALUES // np.prod(layout.state_shape), *NOISE_RANKS))
        shape = FlowShape(
            **vars(linear),
            # The noise already has the right large scales, so a shallow network can shape it.
            flow_network=replace(
                config.network.lighter(), levels=2, depth=1 if layout.grid else None
            ),
            noise_rank=min(rank, len(archive)),
        )
        return replace(config, shape=shape, network=replace(config.network, levels=levels))

    @classmethod
    def adapt(cls, config: MethodConfig, static: StaticFields, training: Training) -> MethodConfig:
        advects = config.options.advect
        if advects is None and can_advect(training.layout):
            advects = motion_matters(static, _some(training, 1))
        return replace(config, shape=replace(config.shape, advects=bool(advects)))

    @classmethod
    def least_operations(cls, config: MethodConfig, archive: Archive) -> float:
        return LinearForecast.least_operations(config, archive)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return max(self.linear.noise_shape, self.stepper.noise_shape)

    def summary(self) -> dict[str, str]:
        solver, weights = self.stepper.solver, self.mixing[0].sigmoid().mean(0)
        steps = f"{solver.steps or 'no'} {solver.name} step{'s' * (solver.steps != 1)}"
        weight = f"{weights[0]:.2f} at the first lead and {weights[-1]:.2f} at the last"
        advection = "yes" if self.stepper.shape.advects else "no"
        return {"advection": advection, "flow": f"{steps}; the networks have a weight of {weight}"}

    def first_error(self) -> Tensor:
        return self.linear.first_error()

    def choose_solver(self, name: str | None, steps: int | None) -> Solver | None:
        return self.stepper.choose_solver(name, steps)

    def keep_only(self, solver: Solver | None) -> None:
        self.stepper.keep_only(solver)

    def prepare(self, training: Training) -> None:
        """Networks that have learned keep the regression and the noise that they learned beside."""
        errors, correlation = self.linear.fit(training), self.stepper.correlation
        if len(correlation) and not correlation.any():
            self.stepper.begin(self.linear, errors, _some(training, self.static.horizon))

    def stages(self) -> list[Stage]:
        return stages_of(self.stepper)

    def review(self, held_out: HeldOut) -> Review:
        forecasts = hindcast(
            self.linear, self.stepper, held_out, cost=(1 + self.stepper.solver.steps) / 2
        )
        independent, prior = self.linear.independent.cpu(), self.mixing[:2].cpu()
        weighing = Weighing.of(forecasts, independent, len(held_out), prior)
        parameters, members = weighing.cross_fitted(held_out.training.iterations)
        self.mixing.copy_(torch.cat([parameters, weighing.sharpness[None]]))
        if not held_out.is_unseen:
            return Review()
        return Review(skill_of(forecasts, members, held_out.training.layout.state))

    def gains_from(self, every_frame: Training) -> bool:
        return self.linear.gains_from(every_frame)

    def refit(self, every_frame: Training) -> None:
        self.linear.refit(every_frame)

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        static, leads = self.static, self.linear.leads_of(start)
        past, kept, own = start.memory[:1], start.memory[1:2], start.memory[2:]
        stepping = replace(start, past=past[0] if leads.start else start.past, memory=kept)
        centre, error, own = self.linear.centre_and_error(replace(start, memory=own), noise)
        stepped, kept = self.stepper.step(stepping, noise, solver)
        stepped = static.settle(stepped, start.last)
        past = (torch.cat([stepping.past, stepped], 1)[:, static.horizon :],)
        logit, lacking, sharpness = self.mixing[:, :, leads].mT[..., None, None]
        weight = logit.sigmoid()
        share = error_share(weight, sharpness, lacking.exp())
        return blended(
            centre, error, static.beside(stepped, centre), weight, share
        ), past + kept + own


def _some(training: Training, ahead: int) -> Batch:
    size = np.clip(
        SAMPLE_VALUES // (ahead * np.prod(training.layout.state_shape)), *SAMPLE_EXAMPLES
    )
    return training.sample(min(int(size), len(training)), ahead)
