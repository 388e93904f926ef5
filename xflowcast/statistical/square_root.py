"""A local square-root ensemble filter (Hunt et al. 2007), with a covariance that may be borrowed.

Every matrix is as large as the members or the observations nearby, whichever are fewer.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

# Of the radius. One analysis serves the points within BLEND of it, and reads observations within
# the rest. Analyses lie about SPACING apart (Yang et al. 2009).
BLEND, SPACING = 0.2, 0.15
MIXED_AT_ONCE = 64


@dataclass(frozen=True)
class Prior:
    """Departures from the ensemble's mean, as (member, row, point), and some to borrow like them.

    A row is one variable at one level and time. `positions` is (point, axis), or NaN for none.
    """

    members: np.ndarray
    borrowed: np.ndarray
    positions: np.ndarray

    @property
    def is_placed(self) -> bool:
        return bool(np.isfinite(self.positions).all())


@dataclass(frozen=True)
class Evidence:
    """What a `Prior` would give for each observation, in units of that observation's error.

    `innovation` is the observation less the ensemble's mean.
    """

    members: np.ndarray
    borrowed: np.ndarray
    innovation: np.ndarray
    positions: np.ndarray

    def __getitem__(self, some: np.ndarray) -> Evidence:
        return Evidence(
            self.members[:, some],
            self.borrowed[:, some],
            self.innovation[some],
            self.positions[some],
        )

    @cached_property
    def variance(self) -> np.ndarray:
        return np.asarray(np.square(self.members).sum(0) / (len(self.members) - 1))

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(np.nan_to_num(self.positions))

    @cached_property
    def _is_placed(self) -> bool:
        return bool(np.isfinite(self.positions).all())

    def near(self, position: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations that an analysis reads, and their weights."""
        if radius == np.inf:
            return np.arange(len(self.innovation)), np.ones(len(self.innovation))
        reach = (1 - BLEND) * radius
        some = np.array(self.tree.query_ball_point(position, reach, return_sorted=True), int)
        if not self._is_placed:  # one that has no place counts everywhere
            some = np.union1d(some, np.flatnonzero(np.isnan(self.positions[:, 0])))
        distance = np.nan_to_num(np.linalg.norm(self.positions[some] - position, axis=1))
        return some, taper(distance / reach)


@dataclass(frozen=True)
class Settings:
    """`share` of the covariance is borrowed. `inflation` multiplies its variances."""

    radius: float = np.inf
    share: float = 0.0
    inflation: float = 1.0


def taper(distance: np.ndarray) -> np.ndarray:
    """The function of Gaspari and Cohn (1999): like a Gaussian, but 0 from a distance of 1."""
    r = 2 * distance.clip(1e-9, 1)
    inner = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    outer = (2 - r) ** 4 * (r * r + 2 * r - 0.5) / (12 * r)
    return np.where(r < 1, inner, outer)


def factor(members: np.ndarray, borrowed: np.ndarray, share: float) -> np.ndarray:
    """Return (sample, ...) whose sums of products are the blended covariance."""
    own = members * ((1 - share) / (len(members) - 1)) ** 0.5
    return np.concatenate([own, borrowed * (share / len(borrowed)) ** 0.5]) if share else own


@dataclass(frozen=True)
class Gain:
    """For a factor Y of (sample, observation), ``f(Y'Y) Y' = seen * f(variances) @ samples.T``."""

    seen: np.ndarray
    variances: np.ndarray
    samples: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray) -> Gain:
        if observed.shape[1] < len(observed):
            variances, axes = np.linalg.eigh(observed.T @ observed)
            return cls(axes, variances.clip(min=0), observed @ axes)
        variances, axes = np.linalg.eigh(observed @ observed.T)
        return cls(observed.T @ axes, variances.clip(min=0), axes)


def increments(prior: Prior, evidence: Evidence, settings: Settings) -> np.ndarray:
    """Return what the observations add to each of (member, row, point)."""
    radius = settings.radius if prior.is_placed else np.inf
    if radius == np.inf:
        everywhere = evidence.near(prior.positions[0], radius)
        return _local(prior.members, prior.borrowed, evidence, *everywhere, settings)
    total = np.zeros_like(prior.members)
    centres, shares = _analyses(prior.positions, evidence, radius)
    for centre, first, last in zip(centres, shares.indptr, shares.indptr[1:], strict=False):
        some, weights = evidence.near(centre, radius)
        if weights.any():
            points = shares.indices[first:last]
            here = (prior.members[..., points], prior.borrowed[..., points])
            total[..., points] += shares.data[first:last] * _local(
                *here, evidence, some, weights, settings
            )
    return total


def mixed(members: np.ndarray, seed: int) -> np.ndarray:
    """Turn (member, ...) at random, keeping the mean and the covariance (Sakov and Oke 2008).

    Otherwise a square-root filter lets a few members stray, and carry all the spread.
    """
    rng, result = np.random.default_rng(seed), np.empty_like(members)
    for group in np.array_split(rng.permutation(len(members)), -(-len(members) // MIXED_AT_ONCE)):
        drawn = rng.standard_normal((2, len(group), len(group)))
        drawn[..., 0] = 1
        axes, triangles = np.linalg.qr(drawn)
        axes *= np.sign(triangles.diagonal(0, 1, 2))[:, None]
        first = members[group[0]]
        result[group] = first + np.tensordot(axes[0] @ axes[1].T, members[group] - first, 1)
    return result


def _local(
    members: np.ndarray,
    borrowed: np.ndarray,
    evidence: Evidence,
    some: np.ndarray,
    weights: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    # Nothing would take the spread back where no observation reaches, so none is added there.
    widening = float(1 + (settings.inflation - 1) * weights.max()) ** 0.5
    own, lent = (
        x[:, some] * (widening * weights**0.5) for x in (evidence.members, evidence.borrowed)
    )
    gain = Gain.of(factor(own, lent, settings.share))
    root = np.sqrt(1 + gain.variances)
    # The mean moves by the Kalman gain, and departures by the less that leaves the right spread.
    moves = (evidence.innovation[some] * weights**0.5) @ gain.seen / root**2
    moves = widening * (moves - own @ gain.seen / (root * (1 + root)))
    state = factor(members, borrowed, settings.share)
    matrices = (x.astype(state.dtype) for x in (moves, gain.samples.T))
    made = np.linalg.multi_dot([*matrices, state.reshape(len(state), -1)])
    return np.asarray(made.reshape(members.shape) + (widening - 1) * members)


def _analyses(
    positions: np.ndarray, evidence: Evidence, radius: float
) -> tuple[np.ndarray, sparse.csr_array]:
    """Return where to make analyses, and (analysis, point) of their shares in each point."""
    is_open = evidence.tree.query(positions, distance_upper_bound=radius)[0] < radius
    is_open |= np.isnan(evidence.positions).any()
    tree, chosen = KDTree(positions), []
    for point in np.flatnonzero(is_open):
        if is_open[point]:
            chosen.append(point)
            is_open[tree.query_ball_point(positions[point], SPACING * radius)] = False
    centres = positions[chosen]
    pairs = KDTree(centres).sparse_distance_matrix(tree, BLEND * radius, output_type="ndarray")
    weights = (1 - pairs["v"] / (BLEND * radius)) ** 2 + 1e-12
    weights /= np.bincount(pairs["j"], weights)[pairs["j"]]
    shape = (len(centres), len(positions))
    return centres, sparse.csr_array((weights, (pairs["i"], pairs["j"])), shape)
