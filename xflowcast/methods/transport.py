"""Straight paths from the last frames to the next ones, followed as a deterministic ODE."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from xflowcast.errors import InputError
from xflowcast.methods import features
from xflowcast.methods.base import Advance, Method, Noise, Stage
from xflowcast.methods.domain import Domain
from xflowcast.methods.losses import weighted_mean
from xflowcast.methods.noise_flow import TIME_FEATURES, spread_times, with_flow_time
from xflowcast.methods.recipe import Recipe
from xflowcast.methods.situation import Batch, Situation, per_example
from xflowcast.methods.solvers import Solver, Solvers, Velocity


class Transport(Method):
    solvers = Solvers()
    needs_history = True

    def __init__(self, domain: Domain, recipe: Recipe) -> None:
        super().__init__(domain, recipe)
        moved = domain.horizon * domain.channels
        seen = moved + features.climate_size(domain) + features.drivers_size(domain)
        context = features.context_size(domain) + TIME_FEATURES
        self.network = recipe.build(domain.ports(seen, moved, context, range(domain.horizon)))

    @classmethod
    def choose_history(cls, asked: int | None, horizon: int, options: Any) -> int:
        if asked not in (None, horizon):
            raise InputError(
                "'transport' moves the last frames onto as many next ones, so it expects history "
                f"to equal horizon={horizon}, but got history={asked}. Leave history out."
            )
        return horizon

    def stages(self) -> list[Stage]:
        return [Stage("transport", self, self._loss, 0.85, self.domain.horizon)]

    def step(self, start: Situation, noise: Noise, solver: Solver | None) -> Advance:
        before, coming = features.normals(self.domain, start)
        velocity = self._velocity(start, before)
        return coming + (solver or Solver()).integrate(velocity, start.past - before), ()

    def _velocity(self, start: Situation, before: Tensor) -> Velocity:
        """The start of the path is never shown: with the point on it, that gives away the end."""
        domain = self.domain
        given = [*features.climate(domain, before[:, -1]), *features.drivers(domain, start)]
        context = features.context(domain, start)

        def velocity(flow_time: Tensor, x: Tensor) -> Tensor:
            fields = features.stack(x * domain.active, *given)
            output: Tensor = self.network(fields, with_flow_time(context, flow_time))
            return output.float().reshape(x.shape) * domain.change[-1] * domain.active

        return velocity

    def _loss(self, batch: Batch) -> Tensor:
        before, coming = features.normals(self.domain, batch.start)
        origin = batch.start.past - before
        path = (batch.future - coming - origin) * (batch.weights > 0)
        flow_time = spread_times(len(path), path.device)
        on_path = torch.addcmul(origin, per_example(flow_time, path), path)
        error = self._velocity(batch.start, before)(flow_time, on_path) - path
        return weighted_mean((error / self.domain.change[-1]).square(), batch.weights)
