"""Forecasts of the held-out blocks by the flow, the classical forecast and climatology."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from xflowcast.hardware import devices
from xflowcast.methods.flow.method import Flow, blended
from xflowcast.methods.parts.method import fresh_noise
from xflowcast.methods.parts.step_inputs import Batch
from xflowcast.training.budget import Budget
from xflowcast.training.data.examples import Examples
from xflowcast.training.data.thinning import scattered
from xflowcast.training.postprocessing import (
    Points,
    independent_points,
)

MEMBERS = (3, 8)  # the truth is what is scarce, so more starts come before more members
SAMPLES, SAMPLES_A_SECOND, LEAST_STARTS = (2**16, 2**19), 2**16, 2
MOST_VALUES = 2**22  # in the members of one start
STATES_IN_A_STEP = 64  # roughly, that are held at once for each member
LEAST_VALUES = 2**13  # a small state needs many starts, which cost little in one batch
CLIMATE_VALUES, CLIMATE_FRAMES, SIMILAR_SHARE = 2**21, (8, 1024), 1 / 12
ALL_STARTS_UNTIL = 3  # later, starts a few steps apart repeat each other, so ever fewer go on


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


def forecast_held_out(
    flow: Flow, examples: Examples, steps: float, budget: Budget
) -> tuple[HeldOut, Tensor]:
    """Take about `steps` steps of one member. Also count independent cases, by (channel, lead)."""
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
    points = independent_points(static, flow.classical.anomalies).clamp(max=each)
    return held_out, cases * points[:, None]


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
