"""After training: match the spread to the error, and choose sigma, on the validation data."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import prod

import numpy as np
import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from xflowcast import device as hardware
from xflowcast.core import LEAST_SIGMA, Core
from xflowcast.methods.base import Dials, trajectories
from xflowcast.methods.losses import fair_crps, neighbour_differences
from xflowcast.methods.perturber import Encoded
from xflowcast.methods.situation import Batch
from xflowcast.training.budget import Budget
from xflowcast.training.examples import Examples

SIGMAS = (LEAST_SIGMA, 0.03, 0.1, 0.2, 0.35, 0.5, 0.8, 1.2)
MEMBERS = 2  # the truth is what is scarce, so more starts beat more members
LEADS, SIGMA_LEADS = 24, 4
STARTS = (2, 1024)
STARTS_BEFORE_LEADS = 8
LEAST_VALUES = 2**13  # a small state needs many starts, which cost little in one batch
TRIALS = 10  # roughly, in all
WORTHWHILE_GAIN = 0.03
PROBE = 0.25
ITERATIONS = 3
# Standard deviations: of a dial before any evidence, and of a log ratio from one value of truth.
# Neighbours on a grid repeat each other, so each says less.
PRIOR, POINT_SCATTER, GRID_SCATTER = 0.5, 1.5, 3.0
CHANNEL_PRIOR = 0.2
BEST_PRECISION = 0.03  # however many values there are, other seasons and years will differ


@dataclass(frozen=True)
class Trial:
    """Short ensemble forecasts of held-out windows, always with the same noise."""

    core: Core
    batches: list[Batch]
    device: torch.device
    seed: int

    @classmethod
    def sized(
        cls, core: Core, examples: Examples, steps: float, device: torch.device, seed: int
    ) -> Trial:
        """Choose windows so that calibration takes about `steps` steps of one member in all."""
        part, layout = examples.validation or examples.training, core.layout
        each = steps / (TRIALS * MEMBERS)
        calls = int(np.clip(each / STARTS_BEFORE_LEADS, 2, max(LEADS // layout.horizon, 2)))
        room = examples.memory / (8 * calls * layout.horizon * examples.archive.frame_bytes)
        wanted = max(each / calls, LEAST_VALUES / prod(layout.state_shape))
        starts = min(int(np.clip(min(wanted, room), *STARTS)), len(part.starts))
        size = max(hardware.BATCH_POINTS[device.type] // (MEMBERS * prod(layout.plane)), 1)
        return cls(
            core, examples.sample(part, starts, calls * layout.horizon).split(size), device, seed
        )

    def log_ratios(self) -> tuple[Tensor, np.ndarray]:
        """Return (row, channel) of log ratios that should be 0, and each row's sampling error.

        The rows are spread over skill for bands of leads, then the members' fine-scale amplitude
        over the truth's. Errors at longer leads are larger in scale, and so less well sampled.
        """
        hardware.reseed(self.device, self.seed)
        parts = [self._sums(batch.to(self.device)) for batch in self.batches]
        sums = torch.stack(parts).sum(0).cpu()
        leads = sums.shape[1]
        edges = sorted({0, leads, *(2**n - 1 for n in range(leads.bit_length()))})
        pairs = [sums[:2, first:last].sum(1) for first, last in pairwise(edges)]
        pairs.append(sums[2:, leads // 2 :].sum(1))
        ratios = torch.stack([0.5 * (made / real).log() for made, real in pairs])
        errors = self.precision() * np.array([*edges[1:], leads]) ** 0.125
        return ratios.where(ratios.isfinite(), torch.nan), errors

    def crps(self, sigma: float) -> np.ndarray:
        """Return the fair CRPS of perturbed forecasts, as (lead, channel)."""
        hardware.reseed(self.device, self.seed)
        perturber, totals = self.core.perturber, []
        assert perturber is not None
        for batch, encoded in zip(
            (batch.to(self.device) for batch in self.batches), self._encoded, strict=True
        ):
            start = batch.start.repeat(MEMBERS)
            rows = torch.arange(len(start), device=self.device) // MEMBERS
            offsets = sigma * torch.randn_like(start.past)
            past = perturber.perturb(encoded, rows, offsets, anchored=True)
            future, weights = batch.future[:, :SIGMA_LEADS], batch.weights[:, :SIGMA_LEADS]
            members = trajectories(self.core.propagator, replace(start, past=past), future.shape[1])
            totals.append(
                _total(fair_crps(members.unflatten(0, (-1, MEMBERS)) - future[:, None]), weights)
            )
        return np.asarray(torch.stack(totals).sum(0).cpu())

    def precision(self, share: float = 1.0) -> float:
        """Return how well a share of the values gives a log ratio at the first lead."""
        values = sum(int((batch.weights[:, 0] > 0).sum()) for batch in self.batches)
        scatter = GRID_SCATTER if self.core.layout.is_grid else POINT_SCATTER
        return math.hypot(BEST_PRECISION, scatter / math.sqrt(max(share * values, 1)))

    @cached_property
    def _encoded(self) -> list[Encoded]:
        assert self.core.perturber is not None
        return [self.core.perturber.encode(batch.start.to(self.device)) for batch in self.batches]

    def _sums(self, batch: Batch) -> Tensor:
        """Return (4, lead, channel): variance, squared error, members' and truth's roughness."""
        method, future, weights = self.core.propagator, batch.future, batch.weights
        members = trajectories(method, batch.start.repeat(MEMBERS), future.shape[1]).unflatten(
            0, (-1, MEMBERS)
        )
        mean = members.mean(1)
        variance = (members - mean[:, None]).square().sum(1) / (MEMBERS - 1) * (1 + 1 / MEMBERS)
        sums = [_total(variance, weights), _total((mean - future).square(), weights)]
        for values in (members, future[:, None]):
            rough = neighbour_differences(method.domain, values, weights, 2)
            sums.append(
                sum((_total(d.square().mean(1), w) for d, w in rough), torch.zeros_like(sums[0]))
            )
        return torch.stack(sums)


def _total(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((0, -2, -1))


@torch.no_grad()
def turn_dials(trial: Trial, dials: Dials, budget: Budget) -> None:
    """Set shared dials by regularised least squares, then even out what is left by channel."""

    def attempt(setting: np.ndarray) -> tuple[np.ndarray, Tensor]:
        dials.shared.copy_(torch.from_numpy(setting))
        ratios, errors = trial.log_ratios()
        return np.concatenate(
            [ratios.nanmean(1).nan_to_num().numpy() / errors, setting / PRIOR]
        ), ratios

    if budget.left <= 0:
        return
    setting, before = np.zeros(len(dials.shared)), budget.spent
    dials.by_channel.zero_()
    try:
        residual, ratios = attempt(setting)
        seconds = budget.spent - before
        if budget.left < (len(setting) + 1) * seconds:
            return
        probes = PROBE * np.eye(len(setting))
        slopes = np.stack([attempt(probe)[0] - residual for probe in probes], 1) / PROBE
        reach, (lowest, highest) = 1.0, np.transpose(dials.ranges)
        for _ in range(ITERATIONS):
            move = reach * lsq_linear(slopes, -residual, (lowest - setting, highest - setting)).x
            if budget.left < seconds or np.abs(move).max() < 0.01:
                break
            outcome, their_ratios = attempt(setting + move)
            if outcome @ outcome < residual @ residual:
                setting, residual, ratios = setting + move, outcome, their_ratios
            else:
                reach /= 2
    finally:
        dials.shared.copy_(torch.from_numpy(setting))
    excess = ratios[:-1].nanmean(0)
    trust = 1 / (1 + (trial.precision(1 / len(excess)) / CHANNEL_PRIOR) ** 2)
    dials.by_channel.copy_((trust * (excess.nanmean() - excess)).nan_to_num().clamp(-1, 1))


@torch.no_grad()
def choose_sigma(trial: Trial, budget: Budget) -> float:
    """Raise sigma until the CRPS, with every lead and channel counting alike, stops falling.

    Perturbing a method that is already calibrated widens its first leads too much, which CRPS
    barely notices. So there a gain must be a clear one.
    """
    if trial.core.perturber is None or budget.left <= 0:
        return LEAST_SIGMA
    before = budget.spent
    reference = trial.crps(LEAST_SIGMA)
    seconds, scored = budget.spent - before, reference > 0
    best, lowest = LEAST_SIGMA, 1.0
    for sigma in SIGMAS[1:]:
        if budget.left < seconds or not scored.any():
            break
        relative = float(np.mean(trial.crps(sigma)[scored] / reference[scored]))
        if not relative < lowest:
            break
        best, lowest = sigma, relative
    is_calibrated = trial.core.propagator.dials is not None
    return LEAST_SIGMA if is_calibrated and lowest > 1 - WORTHWHILE_GAIN else best
