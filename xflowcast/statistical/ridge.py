"""The one regression: ridge, from sums that add up over chunks, folds and places."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xflowcast.statistical.folds import FOLDS, blocked_folds

TINY = 1e-12
# In units of the largest predictor's sum of squares. The last leaves nothing of a fit.
PENALTIES = np.r_[1e-8, np.logspace(-5.5, 1, 14), 1e6]
CAUTION = 1.0  # standard errors that are taken off a gain, since the best of many is flattered


@dataclass(frozen=True)
class Sums:
    """Many regressions at once, on any leading axes.

    Attributes
    ----------
    gram
        (..., predictor, predictor) of the predictors' products.
    cross
        (..., predictor, target) of their products with the targets.
    seen
        (..., 1, target): the first predictor's squares, over the cases that have each target.
    """

    gram: np.ndarray
    cross: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, predictors: np.ndarray, targets: np.ndarray, seen: np.ndarray) -> Sums:
        """Sum over the cases of (..., case, column). Targets are 0 where `seen` is."""
        rows = predictors.mT
        return cls(rows @ predictors, rows @ targets, rows[..., :1, :] ** 2 @ seen)

    @classmethod
    def stack(cls, parts: list[Sums]) -> Sums:
        return cls(*map(np.stack, zip(*(vars(part).values() for part in parts), strict=True)))

    def __add__(self, other: Sums) -> Sums:
        return Sums(self.gram + other.gram, self.cross + other.cross, self.seen + other.seen)

    def apply(self, function: Callable[[np.ndarray], np.ndarray]) -> Sums:
        return Sums(function(self.gram), function(self.cross), function(self.seen))

    def of_targets(self, targets: np.ndarray) -> Sums:
        return Sums(self.gram, self.cross[..., targets], self.seen[..., targets])

    @property
    def share_seen(self) -> np.ndarray:
        return np.asarray((self.seen + TINY) / (self.gram[..., :1, :1] + TINY))


def pooled(sums: Sums, strength: float) -> Sums:
    """Add to each place, on the last leading axis, `strength` times the mean place's sums.

    That draws its coefficients toward those of all places. Every place counts alike, however
    much it varies.
    """
    size = sums.gram[..., :1, :1] + TINY
    return sums.apply(lambda x: x / size + strength * (x / size).mean(-3, keepdims=True))


def solve(sums: Sums, penalty: float | np.ndarray) -> np.ndarray:
    """Return (..., predictor, target). `penalty` is one of `PENALTIES`, or one for each target."""
    size = sums.gram.diagonal(0, -2, -1).max(-1)[..., None, None] + TINY
    # Targets share one Gram matrix, so each is scaled up for the cases that lack it.
    gram, cross = sums.gram.astype("f8") / size, sums.cross / (sums.share_seen * size)
    for value in np.unique(penalty):
        targets = np.flatnonzero(penalty == value) if np.ndim(penalty) else slice(None)
        inverse = np.linalg.inv(gram + value * np.eye(gram.shape[-1]))
        cross[..., targets] = inverse.astype(cross.dtype) @ cross[..., targets]
    return np.asarray(cross)


def gain(sums: Sums, coefficients: np.ndarray, share_seen: np.ndarray) -> np.ndarray:
    """Return (..., target) of how far some coefficients lower the squared error."""
    shared, fitted = (
        np.einsum("...pt,...pt->...t", coefficients, x)
        for x in (sums.cross, sums.gram @ coefficients)
    )
    return np.asarray(2 * shared - fitted * share_seen[..., 0, :])


def surest(gains: np.ndarray, caution: float | np.ndarray = CAUTION) -> np.ndarray:
    """Return the choice that most surely gains out of fold, given (choice, fold, ...)."""
    error = gains.std(1, ddof=1) / gains.shape[1] ** 0.5
    return np.asarray((gains.mean(1) - caution * error).argmax(0))


@dataclass(frozen=True)
class CrossValidation:
    """The sums of each fold, and the `rests`: those without each fold, and then those of all."""

    by_fold: Sums
    rests: Sums

    @classmethod
    def of(
        cls,
        predictors: np.ndarray,
        targets: np.ndarray,
        seen: np.ndarray,
        clock: np.ndarray,
        gap: int,
    ) -> CrossValidation:
        """Take (case, column) in order of time.

        Cases within `gap` of a fold share its weather, and are left out with it. Anomalies sum to 0
        over all Januaries, so those of the other folds would give its own away. Removing what the
        `clock` explains of the predictors prevents that.
        """
        folds, by_fold, rests = blocked_folds(len(targets)), [], []
        for fold in range(FOLDS + 1):
            held, kept = (
                folds == fold,
                np.convolve(folds == fold, np.ones(2 * gap + 1), "same") == 0,
            )
            free = predictors[kept] - clock[kept] @ (
                np.linalg.pinv(clock[kept], rtol=1e-3) @ predictors[kept]
            )
            by_fold.append(Sums.of(predictors[held], targets[held], seen[held]))
            rests.append(Sums.of(free, targets[kept], seen[kept]))
        return cls(Sums.stack(by_fold[:-1]), Sums.stack(rests))

    def penalties(
        self, targets: np.ndarray, groups: np.ndarray, caution: float | np.ndarray = CAUTION
    ) -> np.ndarray:
        """Return a penalty for each group that some targets are in."""
        tested, rests = (sums.of_targets(targets) for sums in (self.by_fold, self.rests))
        members, gains = np.eye(groups.max() + 1)[groups], []
        for fold in range(FOLDS):
            # In the eigenvectors of the Gram matrix, each penalty costs a division.
            variances, axes = np.linalg.eigh(rests.gram[fold])
            cross = axes.T @ (rests.cross[fold] / rests.share_seen[fold])
            turned = Sums(
                axes.T @ tested.gram[fold] @ axes, axes.T @ tested.cross[fold], tested.seen[fold]
            )
            ridges = (PENALTIES * (rests.gram[fold].max() + TINY)).astype(cross.dtype)
            fits = (cross / (variances.clip(min=0) + ridge)[:, None] for ridge in ridges)
            seen = tested.share_seen[fold]
            gains.append([gain(turned, fit, seen) @ members for fit in fits])
        return np.asarray(PENALTIES[surest(np.swapaxes(gains, 0, 1), caution)])
