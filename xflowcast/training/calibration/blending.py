"""Forecast the held-out blocks, blend the flow with the classical forecast, and judge it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xflowcast.hardware import devices
from xflowcast.methods.flow.method import Flow, blended
from xflowcast.methods.parts.losses import fair_crps
from xflowcast.methods.parts.method import fresh_noise
from xflowcast.methods.parts.step_inputs import Batch
from xflowcast.model.parts import Skill
from xflowcast.packing.layout import Fields, channel_slices
from xflowcast.training.budget import Budget
from xflowcast.training.data.examples import Examples
from xflowcast.training.data.thinning import scattered
from xflowcast.training.postprocessing import (
    ITERATIONS,
    Points,
    independent_points,
    lead_basis,
    minimise,
    spread_and_skill,
    spread_penalty,
)

MEMBERS = (3, 8)  # the truth is what is scarce, so more starts come before more members
SAMPLES, SAMPLES_A_SECOND, LEAST_STARTS = (2**16, 2**19), 2**16, 2
MOST_VALUES = 2**22  # in the members of one start
STATES_IN_A_STEP = 64  # roughly, that are held at once for each member
LEAST_VALUES = 2**13  # a small state needs many starts, which cost little in one batch
CLIMATE_VALUES, CLIMATE_FRAMES, SIMILAR_SHARE = 2**21, (8, 1024), 1 / 12
KNOTS = 6
ALL_STARTS_UNTIL = 3  # later, starts a few steps apart repeat each other, so ever fewer go on
# Of the logit of the trust before any evidence: its mean, its standard deviation, and that of its
# change from one knot to the next. Also that of a channel's own part, as a share.
DISTRUST, TRUST_PRIOR, STEP_PRIOR, CHANNEL_PRIOR = -2.0, 2.5, 1.0, 0.5
CURVATURE = 0.02  # roughly, of the log of a CRPS in the logit of the trust
# Networks that were tuned through two steps lack some variance later. The same priors serve it.
USUALLY_LACKING, WIDENING = 0.1, 0.2


@dataclass(frozen=True)
class HeldOut(Points):
    """All but `centre` are (member, channel, sample)."""

    centre: Tensor
    error: Tensor
    learned: Tensor
    climatology: Tensor

    def errors_of(self, members: Tensor, flow: Flow) -> Tensor:
        return self.physical(members, flow.static) - self.physical(self.truth, flow.static)

    def blend(self, trust: Tensor, error_share: Tensor) -> Tensor:
        """Return members, given (channel, lead) of each."""
        shares = (values.gather(1, self.lead) for values in (trust, error_share))
        return blended(self.centre, self.error, self.learned, *shares)


@torch.no_grad()
def blend(
    flow: Flow, examples: Examples, steps: float, budget: Budget, iterations: int
) -> tuple[Skill, ...]:
    """Set the blend from about `steps` steps of one member, and return its held-out skill."""
    part, static, leads = examples.validation, flow.static, len(flow.trust)
    assert part is not None
    going_on, values = _going_on(leads), static.active.numel()
    calls = going_on.sum() / static.horizon
    wanted = max(steps / (calls * MEMBERS[0]), LEAST_VALUES / values, LEAST_STARTS)
    starts = scattered(part.starts)[: int(wanted)]
    members = int(np.clip(MEMBERS[0] * wanted / len(starts), *MEMBERS))
    members = min(members, max(MOST_VALUES // values, 2))
    most = np.clip(SAMPLES_A_SECOND * budget.left, *SAMPLES) if budget.is_timed else SAMPLES[1]
    each = max(int(most / (members * len(starts) * going_on.sum() * static.channels)), 1)
    room = examples.memory // (16 * values * max(2 * leads, STATES_IN_A_STEP * members))
    fastest = devices.BATCH_POINTS[flow.trust.device.type] // (members * static.active[0].numel())
    size = max(min(2 * fastest, room), 1)
    climate, done = Climate.of(flow, examples), 0
    samples: list[HeldOut] = []
    while done < len(starts) and (not done or budget.left > budget.spent * size / done):
        batch = examples.at(part, starts[done : done + size], leads).to(flow.trust.device)
        samples += _forecast(flow, batch, members, each, climate)
        done += len(batch.start)

    held_out = HeldOut.join(samples)
    # Forecasts a few steps apart repeat each other, and so do neighbouring leads.
    lead, counts = torch.arange(1, leads + 1), held_out.count_by_lead(leads)
    cases = (done * counts / counts[:, :1].clamp(min=1)).minimum(len(part.starts) / lead) / lead
    evidence = cases * independent_points(static, flow.classical.anomalies).clamp(max=each)[:, None]
    trust, error_share = _best_blend(flow, held_out, evidence, iterations)
    flow.trust.copy_(trust.T[..., None, None])
    flow.error_share.copy_(error_share.T[..., None, None])
    return _verdict(flow, held_out, held_out.blend(trust, error_share), examples.layout.state)


@dataclass(frozen=True)
class Climate:
    """Training frames, from which to draw the climatological forecast."""

    anomalies: Tensor
    clock: Tensor

    @classmethod
    def of(cls, flow: Flow, examples: Examples) -> Climate:
        count = int(np.clip(CLIMATE_VALUES // flow.static.active.numel(), *CLIMATE_FRAMES))
        start = examples.sample(examples.training, count, 0).start.to(flow.trust.device)
        origin = flow.learned.origin(start)
        return cls(origin.anomaly, origin.clock)

    def draw(self, flow: Flow, clock: Tensor, members: int) -> Tensor:
        """Return (member, start, *state) from about the same hour and season."""
        phases = list(flow.static.phases)
        near = max(int(len(self.clock) * SIMILAR_SHARE), members) if phases else len(self.clock)
        distance = (clock[:, None, phases] - self.clock[:, phases]).square().sum(2)
        nearest = distance.topk(near, largest=False).indices
        # Each point draws apart, which averages out faster. A repeat would spoil the fair CRPS.
        offsets = torch.randint(near, (len(clock), 1, self.anomalies[0].numel()))
        picks = (offsets + near * torch.arange(members)[:, None] // members) % near
        frames = nearest.gather(1, picks.flatten(1).to(clock.device))
        drawn = self.anomalies.flatten(1).gather(0, frames.view(len(clock) * members, -1))
        return flow.static.normal(clock) + drawn.view(
            len(clock), members, *self.anomalies.shape[1:]
        ).transpose(0, 1)


def _going_on(leads: int) -> np.ndarray:
    """Return the share of the starts that is forecast to each lead."""
    return (ALL_STARTS_UNTIL / np.arange(1, leads + 1)).clip(max=1) ** 0.7


def _forecast(
    flow: Flow, batch: Batch, members: int, each: int, climate: Climate
) -> Iterator[HeldOut]:
    static, going_on = flow.static, _going_on(len(flow.trust)) * len(batch.start)
    furthest_first = (
        (batch.weights.flatten(2).amax(2) > 0).sum(1).argsort(descending=True, stable=True)
    )
    batch = batch.take(furthest_first)
    start = replace(batch.start.repeat(members), copies=(members,) * len(batch.start))
    for first in range(0, len(flow.trust), static.horizon):
        count = int(np.ceil(going_on[first]))
        batch, start = batch.take(slice(count)), start.take(slice(count * members))
        if not batch.weights[:, first:].any():
            return
        made, memory = flow.ingredients(start, fresh_noise(flow, start), None)
        start = start.after(made.learned, memory)
        paths = (made.law.centre, made.law.departure(torch.randn_like(made.standard)), made.learned)
        for n, lead in enumerate(range(first, first + static.horizon)):
            centre, error, learned = (
                x[:, n].unflatten(0, (-1, members)).transpose(0, 1) for x in paths
            )
            truth, seen = static.near(batch.future[:, lead], centre[0]), batch.weights[:, lead] > 0
            usual = climate.draw(flow, batch.start.clock[:, static.history + lead], members)
            fields = (centre[0], error, learned, static.near(usual, truth))
            yield HeldOut.draw(static, each, lead, truth, seen, *fields)


def _crps(errors: Tensor) -> Tensor:
    return fair_crps(errors[None])[0]


def _best_blend(
    flow: Flow, held_out: HeldOut, evidence: Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    """Return (channel, lead) of the most probable blend. The log of a CRPS acts as a likelihood."""
    channels, leads = evidence.shape
    basis, truth = lead_basis(leads, KNOTS).T, held_out.as_fitted(held_out.truth, flow.static)
    spreads = (
        held_out.mean_by_lead(x.var(0), leads, 1) for x in (held_out.learned, held_out.error)
    )
    sharpness = (next(spreads) / (next(spreads) + 1e-12)).clamp(1e-4, 1)
    # The first leads have far more evidence, so each knot is searched in units of its own doubt.
    strides = [(1 + CURVATURE * x @ basis.T).rsqrt() for x in (evidence.sum(0), evidence)]
    moves = [torch.zeros(2, count, len(basis)) for count in (1, channels)]
    # From no trust, a large gain is too far off to be felt. But a short search cannot come back.
    first = torch.tensor([-DISTRUST * iterations / ITERATIONS, 0]).view(2, 1, 1)

    def knots() -> tuple[Tensor, Tensor]:
        return first + moves[0] * strides[0], moves[1] * strides[1]

    def shares() -> tuple[Tensor, Tensor]:
        shared, own = knots()
        logit, widening = (shared + CHANNEL_PRIOR * own) @ basis
        trust = (logit + DISTRUST).sigmoid()
        # What two calibrated forecasts lack when blended, in units of the sharper one's variance.
        lacking = (1 - trust).square() / sharpness + 2 * trust * (1 - trust)
        narrow = USUALLY_LACKING + WIDENING * widening
        lacking = functional.softplus(lacking + trust.square() * narrow, beta=10)
        return trust, (sharpness * lacking + 1e-12).sqrt()

    def loss() -> Tensor:
        members = held_out.blend(*shares())
        misses = held_out.as_fitted(members, flow.static) - truth
        terms = (_crps(misses), *spread_and_skill(held_out.errors_of(members, flow), 0))
        crps, variance, error = (held_out.mean_by_lead(x, leads, empty=1) + 1e-9 for x in terms)
        doubt = sum(
            (x.diff() / STEP_PRIOR).square().sum() + (x / TRUST_PRIOR).square().mean(2).sum()
            for x in knots()
        )
        return (evidence * (crps.log() + spread_penalty(variance, error))).sum() + doubt / 2

    minimise(loss, moves, iterations)
    return shares()


def _verdict(
    flow: Flow, held_out: HeldOut, members: Tensor, variables: Fields
) -> tuple[Skill, ...]:
    leads = int(held_out.lead.max()) + 1
    ours, *rivals = (
        held_out.errors_of(values, flow)
        for values in (members, held_out.climatology, held_out.centre + held_out.error)
    )
    terms = (*map(_crps, (ours, *rivals)), *spread_and_skill(ours, 0))
    crps, climatology, classical, variance, error = (held_out.mean_by_lead(x, leads) for x in terms)
    ratios = torch.stack([crps / climatology, crps / classical, (variance / error).sqrt()])
    ratios = ratios.where(ratios.isfinite(), torch.nan)
    skills = []
    for field, channels in channel_slices(variables):
        means = ratios[:, channels].nanmean(1)
        known = int(means.isfinite().all(0).cumprod(0).sum())
        skills.append(
            Skill(field.name, *(tuple(np.round(row[:known].tolist(), 4).tolist()) for row in means))
        )
    return tuple(skills)
