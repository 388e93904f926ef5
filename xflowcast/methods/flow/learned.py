"""A learned step: conditional flow matching, then a two-call sampler tuned on CRPS."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.methods.flow.networks import Guess, Networks
from xflowcast.methods.parts.config import MethodConfig, NormalOptions
from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.losses import (
    Normal,
    fair_crps,
    gaussian_crps,
    mass_beyond,
    mean_log,
    neighbour_differences,
    weighted_mean,
)
from xflowcast.methods.parts.method import Noise, Stage, fresh_noise, trajectories
from xflowcast.methods.parts.noise_flow import spread_times
from xflowcast.methods.parts.regulariser import Regularisable, Regularisation
from xflowcast.methods.parts.solvers import Solver, Solvers
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs
from xflowcast.networks.config import NetworkConfig

TUNED_STEPS = 2
TEXTURE_WEIGHT = 0.5  # pointwise CRPS alone would let members grow grid-scale noise
PENALTY_MEMBERS = 4
DISTILLED = Solver("distilled", 1)
MOST_MODES = 1024
AT_BOUND = 1e-4  # in scaled units, to allow for rounding


@dataclass
class FlowOptions(Regularisation, NormalOptions):
    distil: bool = False
    advect: bool | None = None
    modes: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.distil = limits.check_flag("distil", self.distil)
        if self.advect is not None:
            self.advect = limits.check_flag("advect", self.advect)
        if self.modes is not None:
            self.modes = limits.check_count("modes", self.modes, MOST_MODES)


class LearnedStep(Regularisable):
    """The networks, their samplers and their losses. A subclass says what they start from."""

    takes = FlowOptions
    options: FlowOptions
    solvers = Solvers()
    default_history = 2
    sampler_gain = 1.0

    def __init__(
        self,
        static: StaticFields,
        config: MethodConfig,
        shaper: NetworkConfig,
        extra_inputs: int = 0,
    ) -> None:
        super().__init__(static, config)
        self.matched = Networks(static, config, shaper, extra_inputs)  # a true flow, for any solver
        self.tuned = deepcopy(self.matched)
        if self.options.distil:
            self.distilled = deepcopy(self.matched)
            del self.distilled.flow

    def view(self, start: StepInputs) -> NetworkInputs:
        """Return what the networks read, with the anomalies that they are to correct."""
        raise NotImplementedError

    def source(self, noise: Noise) -> Tensor:
        """Return (batch, horizon, *state) from the flow's starting law, of variance 1."""
        raise NotImplementedError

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

    def keep_only(self, solver: Solver | None) -> None:
        used = {None: "tuned", DISTILLED: "distilled"}.get(solver, "matched")
        for name in {"matched", "tuned", "distilled"} - {used}:
            setattr(self, name, None)

    def first_guess(
        self, networks: Networks, start: StepInputs, noise: Tensor | None = None
    ) -> Guess:
        return networks.first_guess(self.static, self.view(start), start.known, noise)

    def sample(
        self, start: StepInputs, source: Tensor, solver: Solver | None
    ) -> tuple[Guess, Tensor]:
        """Return a guess, and its error in units of the guess's scale."""
        if solver == DISTILLED:
            guess = self.first_guess(self.distilled, start, source)
            return guess, self.sampler_gain * source + guess.correction
        networks = self.tuned if solver is None else self.matched
        guess = start.shared(lambda distinct: self.first_guess(networks, distinct))
        if solver is None:
            return guess, self.sampler_gain * networks.error_in_one_step(guess, source)

        def velocity(flow_time: Tensor, x: Tensor) -> Tensor:
            free = networks.flow.velocity(x, flow_time, guess.given, guess.context)
            return free * self.static.active

        return guess, solver.integrate(velocity, source)

    def _hand_over(self) -> None:
        self.tuned.load_state_dict(self.matched.state_dict())

    def _hand_on(self) -> None:
        if self.options.distil:
            self.distilled.load_state_dict(self.tuned.state_dict(), strict=False)

    def _fresh_source(self, start: StepInputs) -> Tensor:
        return self.source(fresh_noise(self, start))

    def _matching_loss(self, batch: Batch) -> Tensor:
        static, seen = self.static, batch.weights > 0
        guess = self.first_guess(self.matched, batch.start.hide_history())
        error = (batch.future - guess.frames) / guess.scale * seen
        crps = gaussian_crps(error)
        if static.is_bounded:
            # A value at a bound stands for any value past it, as a dry day does for all drier ones.
            for side, bound in zip((1, -1), static.bounds.clamp(-1e3, 1e3), strict=True):
                limit = side * (bound - guess.frames) / guess.scale
                crps = crps - mass_beyond(limit) * seen
                past = side * _drawn_below(limit.detach(), self._fresh_source(batch.start))
                error = error.where(~seen | (side * (batch.future - bound) > AT_BOUND), past)
        crps = crps.relu() * guess.scale / static.change

        half = slice(-(-len(error) // 2))  # the flow learns fast enough from half the batch
        data = error[half].detach()
        flow_time, source = (
            spread_times(len(data), data.device),
            self._fresh_source(batch.take(half).start),
        )
        mismatch = self.matched.flow.errors(
            data, source, flow_time, guess.given[half], guess.context[half]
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
        noise = self._fresh_source(start)
        self.tuned.eval()
        with torch.no_grad():
            taught, wanted = self.sample(start, noise, None)
        guess, error = self.sample(start, noise, DISTILLED)
        misses = [
            (guess.frames - taught.frames) / taught.scale,
            (guess.scale / taught.scale).log(),
            error - wanted,
        ]
        return weighted_mean(torch.stack(misses).square().sum(0), static.area)


def _drawn_below(limit: Tensor, noise: Tensor) -> Tensor:
    """Turn standard normal noise into draws that lie below a limit."""
    share = torch.special.ndtr(limit) * torch.special.ndtr(noise)
    return torch.special.ndtri(share.clamp(1e-6, 1 - 1e-6)).minimum(limit)
