"""Folds for cross-validation, and how sure a figure from them is."""

from __future__ import annotations

import numpy as np

FOLDS = 5
MOST_FRAMES = 256


def blocked_folds(count: int, folds: int = FOLDS) -> np.ndarray:
    """Return the fold of each of `count` cases in order of time. Neighbours share their weather."""
    return np.arange(count) * folds // max(count, 1)


def leaving_out(by_fold: np.ndarray) -> np.ndarray:
    """Turn sums on (fold, ...) into the total without each fold, and then the whole total."""
    total = by_fold.sum(0, keepdims=True)
    return np.concatenate([total - by_fold, total])


def jackknife_variance(left_out: np.ndarray) -> np.ndarray:
    """Return the variance of an estimate, given its values on (fold, ...) without each fold."""
    return np.asarray((len(left_out) - 1) * left_out.var(0))


def independent_points(fields: np.ndarray) -> np.ndarray:
    """Return how many independent values a field is worth, from (frame, channel, point).

    These are the spatial degrees of freedom of Bretherton et al. (1999), for each channel.
    """
    some = fields[:: -(-len(fields) // MOST_FRAMES)].swapaxes(0, 1)
    gram = (some @ some.mT).astype("f8")
    return np.asarray((np.trace(gram, 0, 1, 2) ** 2 / ((gram**2).sum((1, 2)) + 1e-30)).clip(min=1))
