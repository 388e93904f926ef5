"""A neural ODE on a state of which only a part is seen (Ayed et al., 2019)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.methods.hidden_ode.observation import Observation
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig, MethodOptions
from xflowcast.methods.parts.losses import rollout_error, weighted_mean
from xflowcast.methods.parts.method import Advance, Method, Noise, Stage, require_single_frames
from xflowcast.methods.parts.solvers import FIXED_STEP, Solver, Solvers
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs, per_example
from xflowcast.networks.config import NetworkConfig
from xflowcast.packing.layout import Layout

FIRST_STATES = ("encoder", "given", "corrected")
NO_SOLVER = "none"
FORCING_DECAY = 10.0  # the chance of being handed the truth falls by this many e-folds in a stage
CONSISTENCY, LEAST_MISS = 0.3, 1e-4
EVEN = 0.05  # steps


@dataclass
class HiddenOptions(MethodOptions):
    first_state: str = "encoder"
    hidden: int | None = None
    rollout: int = 6
    integrator: str = "euler"
    substeps: int = 3
    adjoint: bool = False

    def __post_init__(self) -> None:
        limits.check_choice("first_state", self.first_state, FIRST_STATES)
        limits.check_choice("integrator", self.integrator, (*FIXED_STEP, NO_SOLVER))
        if self.hidden is not None:
            self.hidden = limits.check_count("hidden", self.hidden, limits.WIDTH, least=0)
        self.rollout = limits.check_count("rollout", self.rollout, limits.FRAMES)
        self.substeps = limits.check_count("substeps", self.substeps, limits.SOLVER_STEPS)
        self.adjoint = limits.check_flag("adjoint", self.adjoint)


class HiddenODE(Method):
    """The state is what is seen, then any inputs that it starts from, then unnamed channels.

    With the user's own operator, nothing of it is seen directly. Time is counted in steps. The
    memory is the state's path through the last step, as (batch, point, channel, row, column).
    """

    takes = HiddenOptions
    solvers = Solvers()
    is_continuous = True
    carries_inputs = True
    vector_network = "feedforward"  # the residual MLP starts nearly linear, and is slow to bend

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        options: HiddenOptions = config.options
        self.options, self.reads_inputs = options, options.first_state != "encoder"
        default = 0 if options.first_state == "given" else 2 * static.channels
        self.hidden_channels = default if options.hidden is None else options.hidden
        self.observation = Observation(config.operator, static.inputs * self.reads_inputs)
        self.seen = static.channels * (config.operator is None)
        size = self.seen + self.observation.named + self.hidden_channels
        self.observation.check(static, size)

        around = (
            features.place_and_season_size(static)
            + static.forcings
            + static.conditions
            - static.inputs
        )
        sizes = replace(static.sizes(size + around, size, static.daily_features), channels=0)
        # A solver must meet the same function at every call, so it has no dropout.
        network = replace(config.network, dropout=0.0)
        self.dynamics = network.build(sizes, config.module)
        helper = NetworkConfig("unet" if network.family.on_grid else "mlp", network.width)
        self.encoder = self.regression = None
        if options.first_state != "given":
            unread = static.inputs * (not self.reads_inputs)
            self.encoder = helper.build(
                features.inputs_shape(static, size, inputs=-unread, ahead=0)
            )
            if unread:
                self.regression = helper.build(static.sizes(size, static.inputs, 1))

    @classmethod
    def choose_history(cls, asked: int | None, horizon: int, options: Any) -> int:
        return asked or (1 if options.first_state == "given" else 4)

    @classmethod
    def check(cls, config: MethodConfig, layout: Layout) -> None:
        super().check(replace(config, operator=None), layout)
        require_single_frames("'hidden_ode'", layout)
        first_state = config.options.first_state
        if first_state != "encoder" and not layout.inputs:
            raise InputError(
                f"first_state={first_state!r} starts from hidden variables, but got none. Name "
                "them in inputs=."
            )
        if config.operator is not None and layout.has_transforms:
            raise InputError("Got observe= and transforms=. Put the transform in your function.")

    def choose_solver(self, name: str | None, steps: int | None) -> Solver | None:
        offered = Solvers(()) if self.options.integrator == NO_SOLVER else self.solvers
        return offered.parse(name, steps)

    def stages(self) -> list[Stage]:
        frames = self.options.rollout
        stages = [Stage("dynamics", self, self._loss, 0.8, frames, cost=min(frames, 2))]
        if self.regression is not None:
            stages.append(Stage("regression", self.regression, self._regression_loss, 0.1, frames))
        return stages

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        state = start.memory[0][:, -1] if start.memory else self._first(start)
        path = self._path(start, state, solver)
        return self._frame(path[:, -1], start.clock[:, self.static.history])[:, None], (path,)

    def between(self, end: StepInputs, fraction: float, clock: Tensor) -> Tensor:
        return self._frame(_along(end.memory[0], fraction), clock)

    def reveal(self, end: StepInputs, fraction: float) -> Tensor:
        state = _along(end.memory[0], fraction)
        mapped = [] if self.regression is None else [self._physical(state)]
        return torch.cat([*mapped, state[:, self.seen :]], 1)

    def _first(self, start: StepInputs) -> Tensor:
        static = self.static
        statics, inputs = start.conditions.tensor_split([static.conditions - static.inputs], 1)
        seen = features.view(
            static, start if self.reads_inputs else replace(start, conditions=statics), 0
        )
        blank = inputs.new_zeros(len(start), self.hidden_channels, *inputs.shape[-2:])
        known = [
            (seen.anomaly[:, 0] * static.active)[:, : self.seen],
            inputs[:, : self.observation.named],
        ]
        state = torch.cat([*known, blank], 1)
        if self.encoder is None:
            return state
        correction = self.encoder(seen.fields, seen.context).float()
        return state + correction * self._rates(hidden=correction.new_ones(()))

    def _rates(self, hidden: Tensor) -> Tensor:
        """Return each channel's unit of output, which is a typical change where it is seen."""
        seen = (self.static.change[0] * self.static.active)[: self.seen]
        return torch.cat(
            [seen, hidden.expand(self.observation.named + self.hidden_channels, *seen.shape[1:])]
        )

    def _path(self, start: StepInputs, state: Tensor, solver: Solver | None) -> Tensor:
        static, options = self.static, self.options
        clocks = start.clock[:, static.history - 1 : static.history + 1]
        statistics = features.place_and_season(static, static.normal(clocks[:, 0]))
        hours = clocks[..., : static.daily_features]
        statics = start.conditions[:, : static.conditions - static.inputs]
        rates = self._rates(hidden=static.change.mean())
        if start.gaps is not None:
            rates = rates * per_example(start.gaps[:, 0], state)

        def output(share: Tensor, x: Tensor) -> Tensor:
            forcings = torch.lerp(start.forcings[:, 0], start.forcings[:, 1], per_example(share, x))
            hour = torch.lerp(hours[:, 0], hours[:, 1], share[:, None])
            return self.dynamics(features.stack(x, *statistics, forcings, statics), hour).float()

        if options.integrator == NO_SOLVER:
            return torch.stack([state, output(state.new_zeros(len(state)), state)], 1)
        solver = solver or Solver(options.integrator, options.substeps)
        adjoint = list(self.dynamics.parameters()) if options.adjoint and self.training else None
        path = solver.path(lambda share, x: rates * output(share, x), state, adjoint)
        return path.transpose(0, 1)

    def _frame(self, state: Tensor, clock: Tensor) -> Tensor:
        return self.observation(self.static, state, clock)

    def _physical(self, state: Tensor) -> Tensor:
        assert self.regression is not None
        return self.regression(features.stack(state), state.new_ones(len(state), 1)).float()

    def _states(self, batch: Batch, forcing: float) -> list[Tensor]:
        """Return the states from the start on. With chance `forcing`, go on from the truth."""
        static, start = self.static, batch.start
        states = [state := self._first(start)]
        for truth, weights in zip(batch.future.unbind(1), batch.weights.unbind(1), strict=True):
            states.append(state := self._path(start, state, None)[:, -1])
            start = start.after(truth[:, None], ())
            if forcing and self.seen:
                forced = (torch.rand_like(weights[:, :1, :1, :1]) < forcing) & (weights > 0)
                true = truth - static.normal(start.clock[:, static.history - 1])
                state = torch.cat(
                    [true.where(forced, state[:, : self.seen]), state[:, self.seen :]], 1
                )
        return states

    def _loss(self, batch: Batch) -> Tensor:
        static, batch = self.static, batch.hide_history()
        forcing = math.exp(-FORCING_DECAY * batch.progress) if self.training else 0.0
        clocks = batch.start.clock[:, static.history - 1 :].unbind(1)
        states = self._states(batch, forcing)
        frames = torch.stack(list(map(self._frame, states, clocks)), 1)
        loss = rollout_error(static, frames[:, 1:], batch)
        if self.options.first_state == "encoder" and self.hidden_channels:
            loss = loss + CONSISTENCY * self._inconsistency(batch, states[-1])
        if self.seen or self.encoder is None:
            return loss
        # Nothing else ties an encoded state to the frame that it stands for.
        now = Batch(batch.start, batch.start.last, batch.weights[:, :1])
        return loss + rollout_error(static, frames[:, :1], now) / self.options.rollout

    def _inconsistency(self, batch: Batch, end: Tensor) -> Tensor:
        """Compare the last hidden state with what the encoder makes of the true frames up to it.

        Otherwise the state need only serve for `rollout` steps, and means nothing after them.
        """
        later = batch.start.after(batch.future, ())
        encoded, evolved = self._first(later)[:, self.seen :], end[:, self.seen :]
        present = batch.weights.amin(1).amax(1, keepdim=True) > 0
        weights = present * per_example(batch.start.known.amin(1), present)
        if batch.start.gaps is not None:  # the encoder expects frames a step apart
            uneven = (batch.start.gaps[:, -self.static.history :] - 1).abs().amax(1) > EVEN
            weights = weights * ~per_example(uneven, weights)
        miss = weighted_mean((encoded - evolved).square(), weights)
        return (miss / (encoded.var(0, correction=0).mean() + LEAST_MISS) + LEAST_MISS).log()

    def _regression_loss(self, batch: Batch) -> Tensor:
        assert batch.future_inputs is not None
        with torch.no_grad():
            states = torch.stack(self._states(batch, 0.0)[1:], 1)
        wanted = batch.future_inputs.flatten(0, 1)
        errors = self._physical(states.flatten(0, 1)) - wanted.nan_to_num()
        whole = batch.start.known.amin(1).repeat_interleave(states.shape[1])
        return weighted_mean(errors.square(), per_example(whole, wanted) * ~wanted.isnan())


def _along(path: Tensor, fraction: float) -> Tensor:
    """Interpolate linearly between the points of a path, which is exact for Euler steps."""
    position = fraction * (path.shape[1] - 1)
    before = min(int(position), path.shape[1] - 2)
    return torch.lerp(path[:, before], path[:, before + 1], position - before)
