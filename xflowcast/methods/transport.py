"""Straight paths from the last frames to the next ones, followed as a deterministic ODE."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from xflowcast.errors import InputError
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.losses import weighted_mean
from xflowcast.methods.parts.method import Advance, Method, Noise, Stage
from xflowcast.methods.parts.noise_flow import TIME_FEATURES, spread_times, with_flow_time
from xflowcast.methods.parts.solvers import Solver, Solvers, Velocity
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs, per_example


class Transport(Method):
    solvers = Solvers()
    needs_history = True

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        moved = static.horizon * static.channels
        seen = moved + features.place_and_season_size(static) + features.drivers_size(static)
        context = features.context_size(static) + TIME_FEATURES
        self.network = config.build(static.sizes(seen, moved, context, range(static.horizon)))

    @classmethod
    def choose_history(cls, asked: int | None, horizon: int, options: Any) -> int:
        if asked not in (None, horizon):
            raise InputError(
                "'transport' moves the last frames onto as many next ones, so it expects history "
                f"to equal horizon={horizon}, but got history={asked}. Leave history out."
            )
        return horizon

    def stages(self) -> list[Stage]:
        return [Stage("transport", self, self._loss, 0.85, self.static.horizon)]

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        before, coming = features.normals(self.static, start)
        velocity = self._velocity(start, before)
        return coming + (solver or Solver()).integrate(velocity, start.past - before), ()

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
            output: Tensor = self.network(fields, with_flow_time(context, flow_time))
            return output.float().reshape(x.shape) * static.change[-1] * static.active

        return velocity

    def _loss(self, batch: Batch) -> Tensor:
        before, coming = features.normals(self.static, batch.start)
        origin = batch.start.past - before
        path = (batch.future - coming - origin) * (batch.weights > 0)
        flow_time = spread_times(len(path), path.device)
        on_path = torch.addcmul(origin, per_example(flow_time, path), path)
        error = self._velocity(batch.start, before)(flow_time, on_path) - path
        return weighted_mean((error / self.static.change[-1]).square(), batch.weights)
