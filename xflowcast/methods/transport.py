"""Straight paths from the last frames to the next ones, followed as a deterministic ODE."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig, MethodOptions
from xflowcast.methods.parts.losses import weighted_mean
from xflowcast.methods.parts.method import Advance, Method, Noise, Stage
from xflowcast.methods.parts.noise_flow import TIME_FEATURES, spread_times, with_flow_time
from xflowcast.methods.parts.solvers import Solver, Solvers, Velocity
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs, per_example

CROWDING, MOST_CROWDING = 2.0, 8.0
MIDPOINT_STEPS = (4, 8, 16, 32, 64)
TOLERANCE = 0.02  # of a typical change


@dataclass
class TransportOptions(MethodOptions):
    """Flow times are even fractions to the power `crowding`, in training and in solvers.

    A later point of a path already shows much of its end, so only the first teach forecasting.
    They are also where paths from a narrow law fan out. None is format 1: even times, and eight
    Euler steps.
    """

    crowding: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.crowding is not None:
            self.crowding = limits.check_number(
                "crowding", self.crowding, most=MOST_CROWDING, positive=True
            )

    def for_new_model(self) -> Self:
        return replace(self, crowding=self.crowding or CROWDING)


class Transport(Method):
    """`steps` is how many midpoint steps follow its paths closely enough. `usual` takes them."""

    takes = TransportOptions
    solvers = Solvers()
    needs_history = True
    vector_dropout = False  # it blurs the velocity, and paths then fan out too little
    steps: Tensor | None

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        moved = static.horizon * static.channels
        seen = moved + features.place_and_season_size(static) + features.drivers_size(static)
        context = features.context_size(static) + TIME_FEATURES
        self.network = config.build(static.sizes(seen, moved, context, range(static.horizon)))
        self.crowding: float = config.options.crowding or 1.0
        is_format_1 = config.options.crowding is None
        self.register_buffer("steps", None if is_format_1 else torch.tensor(MIDPOINT_STEPS[0]))
        self.usual = Solver() if is_format_1 else Solver("midpoint", MIDPOINT_STEPS[0])
        self.register_load_state_dict_post_hook(Transport._read_steps)

    def _read_steps(self, *_: object) -> None:
        """Keep the count on the host, so that a forecast never waits for a device to give it."""
        if self.steps is not None:
            steps = limits.check_count("steps", int(self.steps), limits.SOLVER_STEPS)
            self.usual = Solver("midpoint", steps)

    @classmethod
    def choose_history(cls, asked: int | None, horizon: int, options: Any) -> int:
        if asked not in (None, horizon):
            raise InputError(
                "'transport' moves the last frames onto as many next ones, so it expects history "
                f"to equal horizon={horizon}, but got history={asked}. Leave history out."
            )
        return horizon

    @property
    def cheap_cost(self) -> int:
        return 1 if self.steps is None else self.usual.steps // MIDPOINT_STEPS[0]

    def stages(self) -> list[Stage]:
        return [Stage("transport", self, self._loss, 0.85, self.static.horizon)]

    def conclude(self, batches: Iterable[Batch]) -> None:
        """Double the steps until doubling them again hardly moves the ends of the paths."""
        if self.steps is None:
            return
        batch = next(iter(batches)).to(self.steps.device)
        ends = self._follow(batch.start, Solver("midpoint", MIDPOINT_STEPS[0]))
        self.steps.fill_(MIDPOINT_STEPS[0])
        for steps in MIDPOINT_STEPS[1:]:
            coarse, ends = ends, self._follow(batch.start, Solver("midpoint", steps))
            if weighted_mean((ends - coarse).abs() / self.static.change, batch.weights) < TOLERANCE:
                break
            self.steps.fill_(steps)
        self._read_steps()

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        return self._follow(start, solver or self.usual), ()

    def _follow(self, start: StepInputs, solver: Solver) -> Tensor:
        before, coming = features.normals(self.static, start)
        solver = replace(solver, crowding=self.crowding)
        return coming + solver.integrate(self._velocity(start, before), start.past - before)

    def _velocity(self, start: StepInputs, before: Tensor) -> Velocity:
        """The start of the path is never shown: with the point on it, that gives away the end."""
        static = self.static
        given = [
            *features.place_and_season(static, before[:, -1]),
            *features.drivers(static, start),
        ]
        context = features.context(static, start)

        def velocity(flow_time: Tensor, x: Tensor) -> Tensor:
            fields = features.stack(x * static.active, *given)
            even = flow_time ** (1 / self.crowding)
            output: Tensor = self.network(fields, with_flow_time(context, even))
            return output.float().reshape(x.shape) * static.change[-1] * static.active

        return velocity

    def _loss(self, batch: Batch) -> Tensor:
        before, coming = features.normals(self.static, batch.start)
        origin = batch.start.past - before
        path = (batch.future - coming - origin) * (batch.weights > 0)
        flow_time = spread_times(len(path), path.device) ** self.crowding
        on_path = torch.addcmul(origin, per_example(flow_time, path), path)
        error = self._velocity(batch.start, before)(flow_time, on_path) - path
        return weighted_mean((error / self.static.change[-1]).square(), batch.weights)
