"""Move and stretch members until the truth is statistically like one more of them.

A member becomes ``mean' + spread' * (member - mean) / spread``, so the order is kept. A regression
would give the best mean, but then members would not be independent draws, and fair scores would
find skill in noise. So the mean and the spread each keep the scatter that so few members have:

    mean'    = normal + b * (mean - normal of the mean)
    spread'  = level * spread ** power

`b` and `power` are those at which two members covary as a member and the truth do. Both are 1
for an ensemble that is already calibrated, and every correction is shrunk toward no change.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaln, ndtri, polygamma

from xflowcast.products.calibration.blocks import LEAST_STARTS, Block
from xflowcast.products.calibration.regression import Sample, beyond_bounds, credence, ratio
from xflowcast.products.calibration.scales import Scale

LEAST_VARIANCE = 1e-4  # of the usual one, so that members which agree have a logarithm
AT_BOUND = 0.02  # of the usual spread: packed files hold zeros that are slightly negative
CACHED_VALUES = 2**20


@dataclass(frozen=True)
class Members:
    """An ensemble as (point, start) of mean and variance, and (point, start, member) about them."""

    mean: np.ndarray
    variance: np.ndarray
    standardised: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, scale: Scale, draws: np.ndarray) -> Self:
        """`draws` is (start, member) of uniform numbers, which part members that are equal."""
        values = scale.forward(values)
        mean, variance = _moments(values)
        for side, end in zip((-1, 1), scale.ends, strict=True):
            if np.isfinite(end) and _part_ties(values, variance, side, end, draws):
                mean, variance = _moments(values)
        values -= mean[..., None]
        values *= ratio(1.0, np.sqrt(variance))[..., None]
        point, start = np.nonzero(~(variance > (1e-12 * mean) ** 2))
        if point.size:
            normal = ndtri(draws[start])
            normal -= normal.mean(-1, keepdims=True)
            normal = ratio(normal, np.sqrt(_moments(normal)[1])[:, None])
            values[point, start] = normal + 0 * values[point, start]
            variance[point, start] = 0
        return cls(mean, variance, values)

    @property
    def size(self) -> int:
        return int(self.standardised.shape[-1])


def correct(
    forecast: np.ndarray,
    hindcast: np.ndarray | None,
    truth: np.ndarray,
    blocks: Sequence[Block],
    scales: Sequence[Scale],
    draws: Sequence[np.ndarray],
) -> tuple[np.ndarray, bool]:
    """Correct (point, start, member), given the truth of its own starts or of the hindcast's.

    Also say whether every point had enough to learn from. The others are only kept in bounds.
    """
    corrected, is_complete = np.empty(forecast.shape, forecast.dtype), True
    largest = max(x[0].size for x in (forecast, hindcast) if x is not None)
    together = max(CACHED_VALUES // largest, 1)
    for scale in dict.fromkeys(scales):
        for first in range(0, len(forecast), together):
            points = slice(first, first + together)
            ours = Members.of(forecast[points], scale, draws[0])
            past = ours if hindcast is None else Members.of(hindcast[points], scale, draws[1])
            observed = scale.forward(truth[points]).clip(*scale.ends)
            for block in (b for b, own in zip(blocks, scales, strict=True) if own == scale):
                mean, variance = _fitted(ours, past, observed, block, scale)
                members = ours.standardised[:, block.corrected] * np.sqrt(variance)[..., None]
                members = scale.inverse(members + mean[..., None])
                cases = ~np.isnan(past.mean[:, block.past] + observed[:, block.past])
                if (lacking := cases.sum(1) < LEAST_STARTS).any():
                    raw = forecast[points][lacking][:, block.corrected]
                    members[lacking] = raw.clip(scale.lower, scale.upper)
                    is_complete &= bool(np.isnan(raw).all())
                corrected[points, block.corrected] = members
    return corrected, is_complete


def _part_ties(
    values: np.ndarray, variance: np.ndarray, side: int, end: float, draws: np.ndarray
) -> bool:
    """Let members at a bound, such as dry ones, stand for the tail beyond it. Say if any do."""
    tied = values <= end if side < 0 else values >= end
    if not tied.any():
        return False
    spread = np.sqrt(ratio(variance.sum(1), (variance > 0).sum(1)))[:, None, None]
    tied &= ~(side * (values - end) > AT_BOUND * spread).any(-1, keepdims=True)
    share = tied.sum(-1, keepdims=True) / (tied.shape[-1] + 1)
    share, draw, size = (np.broadcast_to(x, tied.shape)[tied] for x in (share, draws, spread))
    values[tied] = end + side * size * (ndtri(share) - ndtri(share * draw))
    return True


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of the members that are there."""
    mean, count = values.mean(-1), np.array(values.shape[-1])
    if np.isnan(mean).any():
        count = (~np.isnan(values)).sum(-1)
        mean = ratio(np.nansum(values, -1), count, np.nan)
        values = np.where(np.isnan(values), mean[..., None], values)
    centred = values - mean[..., None]
    return mean, ratio(np.einsum("...m,...m", centred, centred), count - 1)


def _fitted(
    ours: Members, past: Members, truth: np.ndarray, block: Block, scale: Scale
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance that a block's members should have."""
    mean, variance, truth = (x[:, block.past] for x in (past.mean, past.variance, truth))
    known = ~np.isnan(mean + truth)
    mean, variance, truth = (np.where(known, x, 0) for x in (mean, variance, truth))
    sample, sizes = Sample(known, block.cycles), (past.size, ours.size)
    truth, unseen = beyond_bounds(truth, mean, sample, scale.ends)

    normal = sample.cycle(mean)[0]
    anomaly = mean - normal @ block.cycles.past.T
    # What the scatter of the mean gains, if the forecast has fewer members than the hindcast.
    gained = sample.mean(variance) * (1 / ours.size - 1 / past.size)
    slope, slope_freedom = _slope(sample, anomaly, truth, unseen, gained, ours.size)
    error = truth - mean - (slope - 1) * anomaly
    bias, freedom = sample.cycle(error)
    left = error - bias @ block.cycles.past.T
    independent = sample.independent(left)
    kept = credence(bias[:, :1] ** 2, sample.mean(left**2 + unseen) / (independent - 1))
    left += (1 - kept) * bias[:, :1]
    bias[:, :1] *= kept

    own = ours.mean[:, block.corrected]
    terms = block.cycles.corrected.T
    new_mean = own + (slope - 1) * (own - normal @ terms) + bias @ terms
    if ours.size == 1:
        return new_mean, np.zeros_like(new_mean)
    # Errors on new starts are larger than on those fitted (Akaike's final prediction error).
    spent = ((freedom - 1 + kept + slope_freedom) / independent).clip(max=0.5)
    squares = (left**2 + unseen) * (1 + spent) / (1 - spent)
    squares *= 1 + ratio(slope**2 * gained, sample.mean(squares)).clip(min=-0.5)
    wanted = squares / (1 + 1 / ours.size)
    return new_mean, _variance(sample, variance, wanted, ours.variance[:, block.corrected], sizes)


def _slope(
    sample: Sample,
    anomaly: np.ndarray,
    truth: np.ndarray,
    unseen: np.ndarray,
    gained: np.ndarray,
    members: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return `b`, and the share of a degree of freedom that it uses."""
    observed, scatter = sample.anomalies(truth), sample.mean(anomaly**2)
    covariance = sample.mean(anomaly * observed)
    left = observed - ratio(covariance, scatter) * anomaly
    scatter = np.maximum(scatter + gained, scatter / members)
    regression = ratio(covariance, scatter).clip(min=0)
    total = ratio(sample.mean(observed**2 + unseen), scatter)
    slope = _root(regression * (1 - 1 / members), total / members)
    chance = ratio(sample.mean(left**2 + unseen), scatter) / sample.independent(anomaly * left)
    kept = credence((slope - 1) ** 2, chance)
    return 1 + kept * (slope - 1), kept


def _variance(
    sample: Sample, past: np.ndarray, wanted: np.ndarray, own: np.ndarray, sizes: tuple[int, int]
) -> np.ndarray:
    """Return the variance for members that have `own`, if `past` should have been `wanted`."""
    usual, needed, cycles = sample.mean(past), sample.mean(wanted), sample.cycles
    past, own = (ratio(x, usual, 1.0).clip(min=LEAST_VARIANCE) for x in (past, own))
    season = sample.log_cycle(wanted)
    relative = wanted * np.exp(-season @ cycles.past.T)
    relative = ratio(relative, sample.mean(relative), 1.0)
    noise = sample.mean((relative - 1) ** 2) / sample.independent(relative)

    # The logarithm of a sample variance has a scatter that depends on the sample's size alone.
    halves = (np.maximum(sizes, 2) - 1) / 2
    by_chance = polygamma(1, halves)
    anomaly = sample.anomalies(np.log(past))
    scatter = sample.mean(anomaly**2) + by_chance[1] - by_chance[0]
    regression = ratio(sample.mean(anomaly * relative), scatter).clip(min=0)
    power = _root(regression, ratio(by_chance[1], scatter, 1.0)).clip(max=1)
    power = 1 - (1 - power) * credence((1 - power) ** 2, ratio(noise, 4 * scatter))

    season -= sample.log_cycle(past**power)
    shape = past**power * np.exp(season @ cycles.past.T)
    expected = [gammaln(half + power) - gammaln(half) - power * np.log(half) for half in halves]
    own = own**power * np.exp(season @ cycles.corrected.T + expected[0] - expected[1])
    change = np.log(ratio(needed, usual, 1.0).clip(min=1e-300))
    level = needed * np.exp((credence(change**2, noise) - 1) * change)
    return np.asarray(own * ratio(level, sample.mean(shape)))


def _root(linear: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """Solve ``x**2 = linear * x + constant`` for its positive root."""
    return np.asarray((linear + np.sqrt(linear**2 + 4 * constant)) / 2)
