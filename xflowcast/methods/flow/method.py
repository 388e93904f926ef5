"""The default method: conditional flow matching, then a two-call sampler tuned on CRPS."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.methods.flow.networks import Guess, Networks
from xflowcast.methods.flow.relaxation import relax, restrain
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.losses import (
    Normal,
    fair_crps,
    gaussian_crps,
    mean_log,
    neighbour_differences,
    weighted_mean,
)
from xflowcast.methods.parts.method import Advance, Noise, SpreadParameters, Stage, trajectories
from xflowcast.methods.parts.noise_flow import spread_times
from xflowcast.methods.parts.regulariser import Regularisable, Regularisation
from xflowcast.methods.parts.solvers import Solver, Solvers
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, Memory, StepInputs

TUNED_STEPS = 2
TEXTURE_WEIGHT = 0.5  # pointwise CRPS alone would let members grow grid-scale noise
SPREAD_RANGES = ((-1.0, 1.0), (0.0, 1.2), (-1.5, 1.0), (0.0, 1.0))  # see Flow._calibrate
DAMPING_GAIN = 0.3  # so that this parameter moves the spread about as much as the others
PENALTY_MEMBERS = 4
DISTILLED = Solver("distilled", 1)


@dataclass
class FlowOptions(Regularisation):
    distil: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.distil = limits.check_flag("distil", self.distil)


class Flow(Regularisable):
    takes = FlowOptions
    options: FlowOptions
    solvers = Solvers()
    default_history = 2
    calibration: Tensor
    channel_calibration: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        self.matched = Networks(static, config)  # a true flow, for any solver
        self.tuned = deepcopy(self.matched)
        if self.options.distil:
            self.distilled = deepcopy(self.matched)
            del self.distilled.flow
        self.register_buffer("calibration", torch.zeros(4))
        self.register_buffer("channel_calibration", torch.zeros(static.channels))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.static.block

    @property
    def spread_parameters(self) -> SpreadParameters:
        return SpreadParameters(self.calibration, SPREAD_RANGES, self.channel_calibration)

    def choose_solver(self, name: str | None, steps: int | None) -> Solver | None:
        if name != DISTILLED.name:
            return super().choose_solver(name, steps)
        if not self.options.distil or steps is not None:
            raise InputError(
                "solver='distilled' needs a model from fit(distil=True), and takes no solver_steps."
            )
        return DISTILLED

    def stages(self) -> list[Stage]:
        horizon, tuned = self.static.horizon, TUNED_STEPS * self.static.horizon
        ahead = max(tuned, self.leads) if self.options.is_regularised else tuned
        stages = [
            Stage(
                "flow matching",
                self.matched,
                self._matching_loss,
                0.6,
                horizon,
                finish=self._hand_over,
            ),
            Stage(
                "CRPS tuning", self.tuned, self._tuning_loss, 0.25, ahead, 1e-3, 2, self._hand_on
            ),
        ]
        if self.options.distil:
            stages.append(
                Stage("distilling", self.distilled, self._distilling_loss, 0.25, horizon, 2e-3)
            )
        return stages

    def conclude(self, batches: list[Batch]) -> None:
        for networks in self.children():
            if isinstance(networks, Networks):
                networks.conclude(self.static, batches)

    def keep_only(self, solver: Solver | None) -> None:
        used = {None: "tuned", DISTILLED: "distilled"}.get(solver, "matched")
        for name in dict(self.named_children()).keys() - {used}:
            setattr(self, name, None)

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        static, drawn = self.static, noise(0) * self.static.active
        if solver is None:
            guess, error = self.tuned.in_two_calls(static, start, drawn)
        elif solver == DISTILLED:
            guess, error = self.distilled.in_one_call(static, start, drawn)
        else:
            return self._solve(start, drawn, solver), ()
        memory: Memory = ()
        if not self.training:
            error, memory = self._calibrate(error, start.memory, guess)
        return guess.frames + guess.scale * error, memory

    def _solve(self, start: StepInputs, noise: Tensor, solver: Solver) -> Tensor:
        guess = self.matched.first_guess(self.static, start)

        def velocity(flow_time: Tensor, x: Tensor) -> Tensor:
            free = self.matched.flow.velocity(x, flow_time, guess.given, guess.context)
            return free * self.static.active

        return guess.frames + guess.scale * solver.integrate(velocity, noise)

    def _calibrate(self, error: Tensor, memory: Memory, guess: Guess) -> tuple[Tensor, Memory]:
        """Resize the broad and the fine part of the error, and let the broad part persist.

        A model's real errors repeat from step to step. Fresh noise at every step would match
        them at the first lead only. Lasting noise adds variance, which a pull toward the normal
        state takes away again.
        """
        size, persistence, texture, damping = self.calibration
        zero = torch.zeros_like(error[:, :1])
        earlier, strain, power = memory or (zero, torch.cat([zero, zero], 1), zero)
        error, power = restrain(error, power)
        broad = self.static.smooth(error)
        fine, pull = error - broad, torch.zeros_like(error)
        if memory:
            correlation = persistence.tanh()
            broad = correlation * earlier + (1 - correlation**2).sqrt() * broad
            held, strain = relax(self.static, guess.anomaly, strain)
            pull = DAMPING_GAIN * damping * guess.anomaly + held / guess.scale
        size = size + self.channel_calibration[:, None, None]
        return size.exp() * (broad + texture.exp() * fine) - pull, (broad, strain, power)

    def _hand_over(self) -> None:
        self.tuned.load_state_dict(self.matched.state_dict())

    def _hand_on(self) -> None:
        if self.options.distil:
            self.distilled.load_state_dict(self.tuned.state_dict(), strict=False)

    def _matching_loss(self, batch: Batch) -> Tensor:
        active = self.static.active
        guess = self.matched.first_guess(self.static, batch.start.hide_history())
        error = (batch.future - guess.frames) / guess.scale * (batch.weights > 0)
        crps = gaussian_crps(error) * guess.scale / self.static.change

        half = slice(-(-len(error) // 2))  # the flow learns fast enough from half the batch
        data = error[half].detach()
        flow_time = spread_times(len(data), data.device)
        mismatch = self.matched.flow.errors(
            data, torch.randn_like(data) * active, flow_time, guess.given[half], guess.context[half]
        )
        return mean_log(crps, batch.weights) + 0.5 * weighted_mean(mismatch, batch.weights[half])

    def _tuning_loss(self, batch: Batch) -> Tensor:
        frames = TUNED_STEPS * self.static.horizon
        start = batch.start.hide_history()
        members = trajectories(self, start.repeat(2), frames).unflatten(0, (-1, 2))
        loss = self._crps(members, batch.future[:, :frames], batch.weights[:, :frames])
        if not self.options.is_regularised:
            return loss
        batch = batch.take(slice(-(-len(start) // 2)))
        lead = self.draw_leads(batch)
        later = self.at_leads(batch, lead, noisy=self.options.is_noisy)
        members = trajectories(self, later.start.repeat(PENALTY_MEMBERS), 1)
        members = members.unflatten(0, (-1, PENALTY_MEMBERS))
        law = Normal.of_mixture(members, variances=1e-8)
        regularised = self._crps(members, later.future, later.weights)
        return (loss + regularised) / 2 + self.penalty(law, batch, lead, later.weights)

    def _crps(self, members: Tensor, truth: Tensor, weights: Tensor) -> Tensor:
        change = self.static.change.repeat(truth.shape[1] // self.static.horizon, 1, 1, 1)
        errors = (members - truth[:, None]) / change
        loss = mean_log(fair_crps(errors), weights)
        for differences, least in neighbour_differences(self.static, errors, weights, 1):
            loss = loss + TEXTURE_WEIGHT / 2 * mean_log(fair_crps(differences), least)
        return loss

    def _distilling_loss(self, batch: Batch) -> Tensor:
        """Match each part of the tuned sampler, so that its calibration holds for this one too."""
        static, start = self.static, batch.start.hide_history()
        noise = torch.randn_like(batch.future) * static.active
        self.tuned.eval()
        with torch.no_grad():
            taught, wanted = self.tuned.in_two_calls(static, start, noise)
        guess, error = self.distilled.in_one_call(static, start, noise)
        misses = [
            (guess.frames - taught.frames) / taught.scale,
            (guess.scale / taught.scale).log(),
            error - wanted,
        ]
        return weighted_mean(torch.stack(misses).square().sum(0), static.area)
