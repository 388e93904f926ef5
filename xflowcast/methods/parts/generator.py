"""What the diffusion-like methods share: a network that shapes the next change, given the past."""

from __future__ import annotations

import torch
from torch import Tensor

from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.losses import weighted_mean
from xflowcast.methods.parts.method import Advance, Method, Noise, Stage
from xflowcast.methods.parts.noise_flow import TIME_FEATURES, spread_times, with_flow_time
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs, per_example
from xflowcast.networks.priming import primed

PUBLISHED_STEPS = 200
CHEAP_STEPS = 8


class Generator(Method):
    """Draws the change of the departure from normal, in units of its typical size.

    A subclass gives `lesson` and `sample`. In both, flow time 0 is noise and 1 is data.
    """

    default_history = 2

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        made = static.horizon * static.channels
        sizes = features.inputs_shape(static, made, inputs=made, context=TIME_FEATURES)
        self.network = primed(
            config.build(sizes), sizes.inputs, slice(sizes.inputs - made, sizes.inputs)
        )

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.static.block

    def stages(self) -> list[Stage]:
        return [Stage("denoising", self, self._loss, 0.85, self.static.horizon, is_flow=True)]

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        seen, active = features.view(self.static, start), self.static.active
        change = self.sample(seen, lambda n: noise(n) * active, solver or self.solvers.default)
        return seen.persisted + self.static.change * change, ()

    def lesson(self, data: Tensor, noise: Tensor, flow_time: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the network is shown and what it should answer, each of unit size."""
        raise NotImplementedError

    def sample(self, seen: NetworkInputs, noise: Noise, solver: Solver) -> Tensor:
        raise NotImplementedError

    def answer(self, seen: NetworkInputs, shown: Tensor, flow_time: Tensor | float) -> Tensor:
        if isinstance(flow_time, float):
            flow_time = shown.new_full((len(shown),), flow_time)
        fields = torch.cat([seen.fields, features.stack(shown)], 1)
        output = self.network(fields, with_flow_time(seen.context, flow_time))
        return output.float().reshape(shown.shape) * self.static.active

    def _loss(self, batch: Batch) -> Tensor:
        seen = features.view(self.static, batch.start.hide_history())
        data = (batch.future - seen.persisted) / self.static.change * (batch.weights > 0)
        flow_time = spread_times(len(data), data.device)
        noise = torch.randn_like(data) * self.static.active
        shown, wanted = self.lesson(data, noise, per_example(flow_time, data))
        return weighted_mean((self.answer(seen, shown, flow_time) - wanted).square(), batch.weights)
