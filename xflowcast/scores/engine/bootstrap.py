"""Confidence bands from blocks of starts, whose errors are correlated in time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri, stdtrit

LEVEL = 0.95
LARGEST_CORRELATION = 0.97
BATCH_VALUES = 2**22


def bands(
    statistic: Callable[[np.ndarray], np.ndarray], sums: np.ndarray, resamples: int, seed: int
) -> np.ndarray:
    """Return (value, lower, upper) of a statistic, given (start, ..., sum) in order of time.

    A plain block bootstrap is too narrow on the few dozen independent starts that people have.
    The bands are widened for the correlation that blocks cut, and for how few blocks there are.
    """
    count, value = len(sums), statistic(sums.sum(0))
    influence = statistic(sums.sum(0) - sums)  # of each start, by leaving it out
    correlation = _lag_correlation(influence)
    typical = float(np.median(correlation))
    length = int(
        np.clip(
            np.ceil((1.5 * count) ** (1 / 3) * (2 * typical / (1 - typical**2)) ** (2 / 3)),
            1,
            max(count // 4, 1),
        )
    )

    random = np.random.default_rng(seed)
    firsts = random.integers(count, size=(resamples, -(-count // length), 1))
    drawn = ((firsts + np.arange(length)) % count).reshape(resamples, -1)[:, :count]
    repeats = np.stack([np.bincount(row, minlength=count) for row in drawn]).astype("f8")
    batches = np.array_split(repeats, min(-(-resamples * sums[0].size // BATCH_VALUES), resamples))
    resampled = np.concatenate([statistic(np.tensordot(batch, sums, 1)) for batch in batches])
    with np.errstate(divide="ignore", invalid="ignore"):
        departures = np.where(np.isnan(resampled), value, resampled) - value
        ends = np.quantile(departures, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
        # A skewed score's sample most often misses its long tail, and then also looks too certain.
        # So the band reaches further on that side.
        skewness = np.nan_to_num(
            np.mean((departures - departures.mean(0)) ** 3, 0) / departures.std(0) ** 3
        )
        ends *= 1 + np.stack([-skewness, skewness]).clip(0, 2)
        return np.stack([value, *(value + ends * _widening(influence, correlation, length))])


def _lag_correlation(series: np.ndarray) -> np.ndarray:
    """Estimate the correlation of neighbours along the first axis, from 0 up, with little bias."""
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = series - series.mean(0)
        sample = np.nan_to_num((centred[1:] * centred[:-1]).sum(0) / (centred**2).sum(0))
    return np.asarray((sample + (1 + 4 * sample) / len(series)).clip(0, LARGEST_CORRELATION))


def _widening(influence: np.ndarray, correlation: np.ndarray, length: int) -> np.ndarray:
    """Compare the variance of a mean with what blocks see of it, for an AR(1) process."""

    def inflation(n: int) -> np.ndarray:
        r = correlation
        return np.asarray((1 + r) / (1 - r) - 2 * r * (1 - r**n) / (n * (1 - r) ** 2))

    count, centred = len(influence), influence - influence.mean(0)
    seen = inflation(length) - inflation(count) * length / count
    # Heavy tails make a variance less certain, as if there were fewer blocks (Satterthwaite).
    kurtosis = np.fmax(np.mean(centred**4, 0) / np.mean(centred**2, 0) ** 2, 3)
    freedom = np.maximum((count / np.maximum(length, inflation(count)) - 1) * 2 / (kurtosis - 1), 2)
    return np.asarray(
        np.sqrt(inflation(count) / seen)
        * stdtrit(freedom, (1 + LEVEL) / 2)
        / ndtri((1 + LEVEL) / 2)
    )
