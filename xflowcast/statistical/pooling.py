"""Ridge regressions that pool leads and places as far as held-out folds support.

A coefficient is built in steps: what all leads and places share, then what each lead adds, then
each place. Every step has its own penalty, which may leave nothing of it. All is done in `LANES`:
once without each fold, which gives honest errors, and last with every fold.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xflowcast.statistical.error_model import lead_basis
from xflowcast.statistical.folds import FOLDS, leaving_out
from xflowcast.statistical.geography import Geography
from xflowcast.statistical.ridge import CAUTION, PENALTIES, TINY, Sums, solve, surest

LANES = FOLDS + 1
KNOTS = 4
SHRINKAGES = (
    30,
    10,
    4,
    2,
    1,
    0.5,
    0.25,
    0.1,
    0.03,
    0.01,
    1e-3,
    1e-5,
)  # of the usual sum of squares
SHARES = (0.25, 0.5, 0.75, 1.0)
REWEIGHTINGS = 2


@dataclass(frozen=True)
class Lanes:
    """The sums that each lane learns from, and those of the fold that it leaves out.

    Grams end in (predictor, predictor) and crosses in (predictor,).
    """

    gram: np.ndarray
    cross: np.ndarray
    held_gram: np.ndarray
    held_cross: np.ndarray

    @classmethod
    def of(cls, predictors: np.ndarray, targets: np.ndarray, folds: np.ndarray) -> Lanes:
        """Sum (..., case, predictor) and (lane, ..., case), which are 0 where a case is missing.

        `folds` is the fold of each case, in rising order.
        """
        edges, grams, crosses = np.searchsorted(folds, np.arange(LANES)), [], []
        for first, last in pairwise(edges):
            some = predictors[..., first:last, :]
            grams.append(some.mT @ some)
            crosses.append(np.moveaxis(np.moveaxis(targets[..., first:last], 0, -2) @ some, -2, 0))
        return cls.from_folds(np.stack(grams), np.stack(crosses, 1))

    @classmethod
    def from_folds(cls, gram: np.ndarray, cross: np.ndarray) -> Lanes:
        """Take (fold, ...) and (lane, fold, ...)."""
        gram, held = gram.astype("f8"), cross[np.arange(FOLDS), np.arange(FOLDS)].astype("f8")
        rest = cross.sum(1, dtype="f8")
        rest[:FOLDS] -= held
        return cls(leaving_out(gram), rest, gram, held)

    def less(self, coefficients: np.ndarray) -> Lanes:
        """Return the sums of what some coefficients leave unexplained."""
        cross = self.cross - _times(self.gram, coefficients)
        held = self.held_cross - _times(self.held_gram, coefficients[:FOLDS])
        return Lanes(self.gram, cross, self.held_gram, held)

    def summed(self, *axes: int) -> Lanes:
        return Lanes(*(x.sum(axes, keepdims=True) for x in vars(self).values()))

    def smoothed(self) -> Lanes:
        """Let each lead, on the second axis, learn from those near it."""
        basis = lead_basis(self.gram.shape[1], KNOTS)
        gram, cross = (
            np.moveaxis(np.moveaxis(x, 1, -1) @ basis @ basis.T, -1, 1)
            for x in (self.gram, self.cross)
        )
        return Lanes(gram, cross, self.held_gram, self.held_cross)

    def gains(self, coefficients: np.ndarray) -> np.ndarray:
        """Return how far the squared error of each fold falls."""
        held = coefficients[:FOLDS]
        falls = held * (2 * self.held_cross - _times(self.held_gram, held))
        return np.asarray(falls.reshape(FOLDS, -1).sum(1))

    def best(self, candidates: Iterable[np.ndarray]) -> np.ndarray:
        """Return the coefficients that gain most if that is sure, or else the surest, or zeros."""
        fits = [np.zeros_like(self.cross), *candidates]
        gains = np.array([self.gains(fit) for fit in fits])
        most = int(gains.mean(1).argmax())
        is_sure = gains[most].mean() > CAUTION * gains[most].std(ddof=1) / FOLDS**0.5
        return fits[most if is_sure else int(surest(gains))]

    def shrunk(self, penalties: Iterable[float] = SHRINKAGES) -> np.ndarray:
        """Solve regressions that share one penalty, so that those with few cases shrink most."""
        usual = self.gram[-1].diagonal(0, -2, -1).mean(-1)
        usual = usual[usual > 0].mean() if (usual > 0).any() else 1.0
        if self.cross.shape[-1] == 1:
            return self.best(self.cross / (self.gram[..., 0] + x * usual) for x in penalties)
        variances, axes = np.linalg.eigh(self.gram)
        turned = _times(axes.mT, self.cross)
        return self.best(_times(axes, turned / (variances + x * usual)) for x in penalties)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if vectors.shape[-1] == 1:
        return np.asarray(matrices[..., 0] * vectors)
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def selected(sums: Lanes) -> np.ndarray:
    """Return (lane, ..., predictor) for one regression, whether few predictors matter or many.

    Weighing each predictor by its last coefficient takes a ridge toward a lasso (Grandvalet 1998).
    """
    weights, candidates = np.ones_like(sums.cross), []
    for _ in range(1 + REWEIGHTINGS * (weights.shape[-1] > 1)):
        gram = sums.gram * weights[..., None] * weights[..., None, :]
        weighted = Sums(gram, (sums.cross * weights)[..., None], gram[..., :1, :1])
        path = [weights * solve(weighted, penalty)[..., 0] for penalty in PENALTIES[:-1]]
        candidates += path
        weights = np.abs(max(path, key=lambda fit: sums.gains(fit).mean()))
        weights /= weights.max(-1, keepdims=True) + TINY
    return sums.best(candidates)


def by_lead(sums: Lanes) -> np.ndarray:
    """Return (lane, lead, 1, predictor) that all places share, given (lane, lead, place, ...)."""
    sums = sums.summed(2)
    leads = sums.cross.shape[1]
    total = np.zeros_like(sums.cross) + selected(sums.summed(1))
    if leads > KNOTS:
        total += sums.less(total).smoothed().shrunk()
    if leads > 1:
        total += sums.less(total).shrunk()
    return total


def by_place(sums: Lanes, geography: Geography) -> tuple[np.ndarray, np.ndarray]:
    """Return (lane, lead, place) of one coefficient, and the part that only its own cases tell."""
    total, own = np.zeros_like(sums.cross) + by_lead(sums), np.zeros_like(sums.cross)
    leads, places = total.shape[1:3]
    steps = [lambda x: x.summed(1)] + [Lanes.smoothed] * (leads > KNOTS)
    for step in (steps + [lambda x: x] * (leads > 1)) * (places > 1):
        left = step(sums.less(total))
        estimates = left.cross[..., 0] / (left.gram[..., 0, 0] + TINY)
        told = geography.from_others(estimates)[..., None]
        total += left.best(share * told for share in SHARES)
        added = step(sums.less(total)).shrunk()
        total, own = total + added, own + added
    return total[..., 0], own[..., 0]
