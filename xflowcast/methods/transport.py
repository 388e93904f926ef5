"""Straight paths from the last frames to the next ones, followed as a deterministic ODE."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from xflowcast.errors import InputError
from xflowcast.methods import features
from xflowcast.methods.base import Method, Stage
from xflowcast.methods.domain import Domain
from xflowcast.methods.losses import weighted_mean
from xflowcast.methods.noise_flow import TIME_FEATURES, per_example, spread_times, with_flow_time
from xflowcast.methods.situation import Batch, Situation
from xflowcast.methods.solvers import Solver, Velocity
from xflowcast.networks.blueprint import Blueprint


class Transport(Method):
    has_solver = True
    needs_history = True

    def __init__(self, domain: Domain, blueprint: Blueprint, module: nn.Module | None) -> None:
        super().__init__(domain, blueprint, module)
        moved = domain.horizon * domain.channels
        seen = moved + features.climate_size(domain) + features.drivers_size(domain)
        context = features.context_size(domain) + TIME_FEATURES
        self.network = blueprint.build(domain.ports(seen, moved, context), module)

    @classmethod
    def choose_history(cls, asked: int | None, horizon: int) -> int:
        if asked not in (None, horizon):
            raise InputError(
                "'transport' moves the last frames onto as many next ones, so it expects history "
                f"to equal horizon={horizon}, but got history={asked}. Leave history out."
            )
        return horizon

    def stages(self) -> list[Stage]:
        return [Stage("transport", self, self._loss, 0.85, self.domain.horizon, 5e-3)]

    def step(self, start: Situation, noise: Tensor, solver: Solver | None) -> tuple[Tensor, None]:
        before, coming = features.normals(self.domain, start)
        velocity = self._velocity(start, before)
        return coming + (solver or Solver()).integrate(velocity, start.past - before), None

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
