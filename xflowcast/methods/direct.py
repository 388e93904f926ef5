"""A Gaussian for each lead, straight from the start. With no feedback, nothing accumulates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from xflowcast.methods import features
from xflowcast.methods.base import Advance, Method, Noise, Sampler, Stage
from xflowcast.methods.domain import Domain
from xflowcast.methods.features import View
from xflowcast.methods.losses import Normal, softly_within, weighted_mean
from xflowcast.methods.noise_flow import spread_times
from xflowcast.methods.recipe import Recipe
from xflowcast.methods.situation import Batch, Situation
from xflowcast.methods.solvers import Solver
from xflowcast.networks.ports import Ports

OCTAVES = 4
LEAD_FEATURES = 2 + 2 * OCTAVES
LOG_RANGE = 6.0
LEAST_SIZE = 1e-3
SAMPLE_VALUES, SAMPLE_EXAMPLES = 2**24, (8, 8192)
LEADS_OF_A_VECTOR = 4  # in each example; they cost less than reading its frames does
VALUES_AT_ONCE = 2**14


class LeadGaussian(nn.Module):
    """Damped persistence and the size of its error at each lead, corrected by a network.

    The network sees the lead, and the hour and normal state at both ends. So the deviation varies
    with place, lead, hour, season and the state itself.
    """

    damping: Tensor
    size: Tensor

    def __init__(self, domain: Domain, leads: int, build: Callable[[Ports], nn.Module]) -> None:
        super().__init__()
        self.leads = leads
        self.network = build(
            features.view_ports(
                domain,
                2 * domain.channels,
                inputs=domain.channels + domain.forcings,
                context=LEAD_FEATURES + domain.daily_features,
                ahead=0,
            )
        )
        self.register_buffer("damping", torch.zeros(leads, *domain.change.shape[1:]))
        self.register_buffer("size", torch.ones(leads, *domain.change.shape[1:]))

    def fit_persistence(self, domain: Domain, batch: Batch) -> None:
        seen = features.view(domain, batch.start)
        first, later = seen.anomaly, batch.future - seen.coming

        def mean(values: Tensor) -> Tensor:
            dims = (0, -2, -1) if domain.is_grid else (0,)
            return weighted_mean(values.expand_as(later), batch.weights, dims).view_as(self.size)

        self.damping.copy_(mean(first * later) / (mean(first.square()) + LEAST_SIZE**2))
        size = mean((later - self.damping * first).square()).sqrt()
        self.size.copy_(size.clamp(min=LEAST_SIZE).where(size > 0, 1.0))

    def forward(
        self, domain: Domain, origin: View, lead: Tensor, clock: Tensor, forcings: Tensor
    ) -> Normal:
        """Return each example's frame at `lead`, from 1, given that frame's clock and forcings."""
        normal, share = domain.normal(clock), lead[:, None] / self.leads
        angles = torch.pi * share * 2 ** torch.arange(OCTAVES, device=lead.device)
        when = [
            share,
            share.log() / 4,
            angles.sin(),
            angles.cos(),
            clock[:, : domain.daily_features],
        ]
        fields = torch.cat([origin.fields, features.stack(normal, forcings)], 1)
        output = self.network(fields, torch.cat([origin.context, *when], 1))
        shift, log_ratio = output.float().chunk(2, 1)
        size = self.size[lead - 1]
        mean = normal + self.damping[lead - 1] * origin.anomaly[:, 0] + size * shift
        return Normal(mean[:, None], (size.log() + softly_within(log_ratio, LOG_RANGE))[:, None])

    def at(
        self, domain: Domain, start: Situation, lead: Tensor, rows: Tensor | None = None
    ) -> Normal:
        """Return the frame at each lead, for the start in the same place of `rows`."""
        rows = torch.arange(len(lead), device=lead.device) if rows is None else rows
        origin = features.view(domain, start, 0).apply(lambda tensor: tensor[rows])
        clock = start.clock[rows, domain.history - 1 + lead]
        return self(domain, origin, lead, clock, start.forcings[rows, lead])


class Direct(Method):
    default_history = 2
    is_gaussian = True

    def __init__(self, domain: Domain, recipe: Recipe) -> None:
        super().__init__(domain, recipe)
        self.leads = LeadGaussian(domain, domain.horizon, recipe.build)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.domain.block

    @property
    def trial_cost(self) -> int:
        return self.domain.horizon

    def prepare(self, sample: Sampler) -> None:
        domain, (fewest, most) = self.domain, SAMPLE_EXAMPLES
        room = min(max(SAMPLE_VALUES // (domain.horizon * domain.active.numel()), fewest), most)
        self.leads.fit_persistence(domain, sample(min(room, len(sample)), domain.horizon))

    def stages(self) -> list[Stage]:
        return [Stage("likelihood", self, self._loss, 0.85, self.domain.horizon)]

    def step(self, start: Situation, noise: Noise, solver: Solver | None) -> Advance:
        if start.memory:  # chained: the drawn frames are independent, so only the last one counts
            latest = start.known.cumsum(1) == start.known.sum(1, True)
            start = replace(start, known=start.known * latest)
        law = start.shared(self.all_leads)
        return law.mean + law.deviation * noise(0), (start.known,)

    def all_leads(self, start: Situation) -> Normal:
        domain, device = self.domain, start.past.device
        pairs = torch.arange(len(start) * domain.horizon, device=device)
        laws = [
            self.leads.at(domain, start, 1 + some % domain.horizon, some // domain.horizon)
            for some in pairs.split(max(VALUES_AT_ONCE // domain.active[0].numel(), 1))
        ]
        joined = Normal(
            torch.cat([x.mean for x in laws]), torch.cat([x.log_deviation for x in laws])
        )
        return joined.apply(lambda tensor: tensor.view(len(start), *domain.block))

    def _loss(self, batch: Batch) -> Tensor:
        domain, device = self.domain, batch.future.device
        count = 1 if domain.is_grid else LEADS_OF_A_VECTOR
        rows = torch.arange(len(batch.start), device=device).repeat(count)
        # The first leads differ most from each other, so they are drawn more often.
        lead = (spread_times(len(rows), device) ** 1.5 * domain.horizon).long() + 1
        lead = lead.clamp(max=domain.horizon)
        law = self.leads.at(domain, batch.start.hide_history(), lead, rows)
        truth, weights = (x[rows, lead - 1][:, None] for x in (batch.future, batch.weights))
        return weighted_mean(law.surprise(truth), weights)
