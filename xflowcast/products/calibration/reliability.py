"""What a calibration gains on held-out starts, and whether the ensemble needs one at all."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.statistical.folds import blocked_folds

RUNS = 30  # of starts, which are taken to be independent of each other
FAULT, GAIN = 2.5, 1.0  # standard errors that show a fault of the ensemble, and a gain over it


@dataclass(frozen=True)
class Verdict:
    """The plain CRPS before and after, and whether the truth already behaves like a member."""

    raw: float
    calibrated: float
    is_reliable: bool


def crps_of_quantiles(misses: np.ndarray) -> np.ndarray:
    """Take (case, level) of evenly spaced quantiles, less the truth."""
    levels = (np.arange(misses.shape[1]) + 0.5) / misses.shape[1]
    return np.asarray(2 * (misses * ((misses > 0) - levels)).mean(1))


def judge(
    quantiles: np.ndarray,
    mean: np.ndarray,
    outcomes: np.ndarray,
    starts: np.ndarray,
    weight: np.ndarray,
    is_aided: bool,
) -> Verdict:
    """Compare (case, level) of a calibrated law with the raw ensemble, by its mean and outcomes.

    If the truth is like one more member, it has the same mean as they have, and is as far from
    them as they are from each other. No regression on them then beats their fair CRPS.
    """
    truth, distance, between, raw = outcomes.astype("f8").T
    calibrated = crps_of_quantiles(quantiles - truth[:, None])
    distinct, order = np.unique(starts, return_inverse=True)
    runs = blocked_folds(len(distinct), min(RUNS, len(distinct)))[order]

    def significance(values: np.ndarray) -> float:
        sums = np.bincount(runs, weight * values)
        return float(sums.mean() / (sums.std(ddof=1) / len(sums) ** 0.5 + 1e-300))

    is_faulty = max(abs(significance(x)) for x in (truth - mean, distance - between)) > FAULT
    is_bettered = is_aided or significance(distance - between / 2 - calibrated) > GAIN
    is_reliable = bool(between.any() and not is_faulty and not is_bettered)
    before, after = (float(np.average(x, weights=weight)) for x in (raw, calibrated))
    return Verdict(before, after, is_reliable)
