"""A Gaussian for each lead, straight from the start. With no feedback, nothing accumulates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.lead_gaussian import LeadGaussian
from xflowcast.methods.parts.losses import Normal, weighted_mean
from xflowcast.methods.parts.method import Advance, Method, Noise, Stage
from xflowcast.methods.parts.noise_flow import spread_times
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs
from xflowcast.methods.parts.training import HeldOut, Review, Training
from xflowcast.statistical.sampling import evenly

SAMPLE_VALUES, SAMPLE_EXAMPLES = 2**24, (8, 8192)
LEADS_OF_A_VECTOR = 4  # in each example; they cost less than reading its frames does
VALUES_AT_ONCE = 2**14
REVIEWED_STARTS, REVIEW_VALUES = (4, 1024), 2**20
NINETY_FIVE = 1.96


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

    def prepare(self, training: Training) -> None:
        static, (fewest, most) = self.static, SAMPLE_EXAMPLES
        room = min(max(SAMPLE_VALUES // (static.horizon * static.active.numel()), fewest), most)
        self.leads.fit_persistence(
            static, training.sample(min(room, len(training)), static.horizon)
        )

    def stages(self) -> list[Stage]:
        return [Stage("likelihood", self, self._loss, 0.85, self.static.horizon)]

    @torch.no_grad()
    def review(self, held_out: HeldOut) -> Review:
        """Say how well the deviations match the errors at each lead."""
        if not held_out.is_unseen:
            return Review()
        horizon, values = self.static.horizon, self.static.active.numel()
        count = int(np.clip(held_out.steps / horizon, *REVIEWED_STARTS))
        starts, size = evenly(np.arange(len(held_out)), count), REVIEW_VALUES // (horizon * values)
        sums = torch.zeros(())
        for some in np.array_split(starts, -(-len(starts) // max(size, 1))):
            batch = held_out.read(some, horizon)
            law = self.all_leads(batch.start)
            errors = (batch.future - law.mean).abs()
            terms = [law.deviation**2, errors**2, errors < NINETY_FIVE * law.deviation, errors**0]
            sums = sums + torch.stack([(x * batch.weights).sum((0, -2, -1)) for x in terms]).cpu()
        variance, error, covered, weight = sums
        return Review(
            spread_skill=tuple((variance / error).sqrt().nanmean(1).tolist()),
            coverage=tuple((covered / weight).nanmean(1).tolist()),
        )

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
