"""A covariance as a factor F of (rank, value).

For white noise n, the draw n @ F has covariance F'F. That never takes a matrix of values by
values, so it suits a field of any size.
"""

from __future__ import annotations

import numpy as np

OVERSAMPLING, POWER_STEPS = 16, 3  # Halko et al. (2011)


def eofs(samples: np.ndarray, count: int) -> np.ndarray:
    """Return the leading EOFs of (sample, value) as rows. Those past half the samples are 0."""
    kept = min(count, max(len(samples) // 2, 1), samples.shape[1])
    mixing = np.random.default_rng(0).standard_normal((len(samples), kept + OVERSAMPLING), "f4")
    for _ in range(POWER_STEPS):
        mixing = np.linalg.qr(samples @ (samples.T @ mixing))[0]
    reduced = mixing.T @ samples
    variances, directions = np.linalg.eigh(reduced.astype("f8") @ reduced.T)
    leading = directions[:, ::-1] * (variances[::-1] > 1e-10 * variances[-1])
    return np.pad(normalised(leading.T[:kept] @ reduced, 1), ((0, count - kept), (0, 0)))


def exact_factor(samples: np.ndarray) -> np.ndarray:
    """Return the square factor of the covariance of (sample, value), about 0."""
    factor = np.linalg.qr(samples, mode="r") / len(samples) ** 0.5
    return np.pad(factor, ((0, samples.shape[1] - len(factor)), (0, 0)))


def add_to_factor(factor: np.ndarray, samples: np.ndarray, first: int) -> None:
    """Add samples, numbered from `first`, to a factor of low rank: a count sketch.

    Each goes into one row, with a random sign. So on average F'F is their sum of products.
    """
    signs = np.random.default_rng(first).choice(np.array([-1, 1], "f4"), len(samples))
    for number, (sign, sample) in enumerate(zip(signs, samples, strict=True), first):
        factor[number % len(factor)] += sign * sample


def correlation_factor(factor: np.ndarray) -> np.ndarray:
    """Give each value a variance of 1, in place. One that had no variance gets white noise."""
    flat = factor.reshape(len(factor), -1)
    still = ~flat.any(0)
    flat[:, still] = np.random.default_rng(0).standard_normal((len(flat), still.sum()), "f4")
    return normalised(flat, 0).reshape(factor.shape)


def normalised(values: np.ndarray, axis: int) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ij,ij->" + "ji"[axis], values, values))
    values /= np.expand_dims(lengths + 1e-30, axis)
    return values
