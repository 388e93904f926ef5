"""A Gaussian for each lead, straight from the start. With no feedback, nothing accumulates."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.lead_gaussian import LeadGaussian
from xflowcast.methods.parts.losses import Normal, weighted_mean
from xflowcast.methods.parts.method import Advance, Method, Noise, Sampler, Stage
from xflowcast.methods.parts.noise_flow import spread_times
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs

SAMPLE_VALUES, SAMPLE_EXAMPLES = 2**24, (8, 8192)
LEADS_OF_A_VECTOR = 4  # in each example; they cost less than reading its frames does
VALUES_AT_ONCE = 2**14


class Direct(Method):
    default_history = 2
    is_gaussian = True

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        self.leads = LeadGaussian(static, static.horizon, config.build)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.static.block

    @property
    def cheap_cost(self) -> int:
        return self.static.horizon

    def prepare(self, sample: Sampler) -> None:
        static, (fewest, most) = self.static, SAMPLE_EXAMPLES
        room = min(max(SAMPLE_VALUES // (static.horizon * static.active.numel()), fewest), most)
        self.leads.fit_persistence(static, sample(min(room, len(sample)), static.horizon))

    def stages(self) -> list[Stage]:
        return [Stage("likelihood", self, self._loss, 0.85, self.static.horizon)]

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        if start.memory:  # chained: the drawn frames are independent, so only the last one counts
            latest = start.known.cumsum(1) == start.known.sum(1, True)
            start = replace(start, known=start.known * latest)
        law = start.shared(self.all_leads)
        return law.mean + law.deviation * noise(0), (start.known,)

    def all_leads(self, start: StepInputs) -> Normal:
        static, device = self.static, start.past.device
        pairs = torch.arange(len(start) * static.horizon, device=device)
        laws = [
            self.leads.at(static, start, 1 + some % static.horizon, some // static.horizon)
            for some in pairs.split(max(VALUES_AT_ONCE // static.active[0].numel(), 1))
        ]
        joined = Normal(
            torch.cat([x.mean for x in laws]), torch.cat([x.log_deviation for x in laws])
        )
        return joined.apply(lambda tensor: tensor.view(len(start), *static.block))

    def _loss(self, batch: Batch) -> Tensor:
        static, device = self.static, batch.future.device
        count = 1 if static.is_grid else LEADS_OF_A_VECTOR
        rows = torch.arange(len(batch.start), device=device).repeat(count)
        # The first leads differ most from each other, so they are drawn more often.
        lead = (spread_times(len(rows), device) ** 1.5 * static.horizon).long() + 1
        lead = lead.clamp(max=static.horizon)
        law = self.leads.at(static, batch.start.hide_history(), lead, rows)
        truth, weights = (x[rows, lead - 1][:, None] for x in (batch.future, batch.weights))
        return weighted_mean(law.surprise(truth), weights)
