"""What the diffusion-like methods share: a network that shapes the next change, given the past."""

from __future__ import annotations

import torch
from torch import Tensor

from xflowcast.methods import features
from xflowcast.methods.base import Advance, Method, Noise, Stage
from xflowcast.methods.domain import Domain
from xflowcast.methods.features import View
from xflowcast.methods.losses import weighted_mean
from xflowcast.methods.noise_flow import TIME_FEATURES, spread_times, with_flow_time
from xflowcast.methods.recipe import Recipe
from xflowcast.methods.situation import Batch, Situation, per_example
from xflowcast.methods.solvers import Solver

PUBLISHED_STEPS = 200
TRIAL_STEPS = 8


class Generator(Method):
    """Draws the change of the departure from normal, in units of its typical size.

    A subclass gives `lesson` and `sample`. In both, flow time 0 is noise and 1 is data.
    """

    default_history = 2

    def __init__(self, domain: Domain, recipe: Recipe) -> None:
        super().__init__(domain, recipe)
        made = domain.horizon * domain.channels
        ports = features.view_ports(domain, made, inputs=made, context=TIME_FEATURES)
        self.network = recipe.build(ports)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.domain.block

    def stages(self) -> list[Stage]:
        return [Stage("denoising", self, self._loss, 0.85, self.domain.horizon)]

    def step(self, start: Situation, noise: Noise, solver: Solver | None) -> Advance:
        seen, active = features.view(self.domain, start), self.domain.active
        change = self.sample(seen, lambda n: noise(n) * active, solver or self.solvers.default)
        return seen.persisted + self.domain.change * change, ()

    def lesson(self, data: Tensor, noise: Tensor, flow_time: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the network is shown and what it should answer, each of unit size."""
        raise NotImplementedError

    def sample(self, seen: View, noise: Noise, solver: Solver) -> Tensor:
        raise NotImplementedError

    def answer(self, seen: View, shown: Tensor, flow_time: Tensor | float) -> Tensor:
        if isinstance(flow_time, float):
            flow_time = shown.new_full((len(shown),), flow_time)
        fields = torch.cat([seen.fields, features.stack(shown)], 1)
        output = self.network(fields, with_flow_time(seen.context, flow_time))
        return output.float().reshape(shown.shape) * self.domain.active

    def _loss(self, batch: Batch) -> Tensor:
        seen = features.view(self.domain, batch.start.hide_history())
        data = (batch.future - seen.persisted) / self.domain.change * (batch.weights > 0)
        flow_time = spread_times(len(data), data.device)
        noise = torch.randn_like(data) * self.domain.active
        shown, wanted = self.lesson(data, noise, per_example(flow_time, data))
        return weighted_mean((self.answer(seen, shown, flow_time) - wanted).square(), batch.weights)
