"""What a point's own past leaves, regressed on the leading EOFs by ridge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xflowcast.methods.flow.regression import Regression
from xflowcast.methods.parts.linear import leading_patterns
from xflowcast.training.classical.excerpt import FOLDS, Excerpt
from xflowcast.training.data.thinning import evenly

PATTERN_VALUES, PATTERN_FRAMES = 2**23, (16, 2048)
with torch.device("cpu"):  # whatever the user's default is on import
    PENALTIES = torch.cat([torch.logspace(-5.5, 1, 14), torch.tensor([1e6])])  # of the top variance
    # Ridge gives up the small modes first. Half of a bold fit keeps them, at less risk.
    SHARES = torch.tensor([0.5, 1.0])
# Standard errors taken off a gain. One cancels what a single fold makes. Folds that are only a few
# leads long share their weather, so they need more.
CAUTION, SHORT_FOLD_LEADS = 1.0, 2.5
BAND_GROWTH = 4  # modes 0 to 3 share a penalty, then 4 to 15, and so on
JUDGED_GROWTH = 1.5  # the penalties of leads between those that are judged are the nearest's


@dataclass(frozen=True)
class Pairs:
    """What is known at each start, and what followed.

    `predictors` is (start, predictor), `targets` (start, lead, mode) and `seen` (start, lead).
    `clock` is (start, feature), for the cycles that the normal state has.
    """

    predictors: Tensor
    targets: Tensor
    seen: Tensor
    clock: Tensor


def set_patterns(regression: Regression, excerpt: Excerpt) -> None:
    """Find EOFs in which every channel counts alike."""
    static = excerpt.static
    count = int(np.clip(PATTERN_VALUES // static.active.numel(), *PATTERN_FRAMES))
    rows = evenly(excerpt.starts, count)
    pair = excerpt.around[rows, max(static.history - 2, 0) : static.history]
    anomalies = excerpt.anomalies(rows, static.cycle).nan_to_num_()
    power = (anomalies.square().mean(0) * static.area).sum((1, 2)) / static.area.sum((1, 2))
    regression.metric.copy_((static.area / (power[:, None, None] + 1e-8)).nan_to_num().sqrt())
    weighted = (anomalies * regression.metric).flatten(1)
    regression.patterns.copy_(leading_patterns(weighted, len(regression.patterns), rotate=True))
    change = anomalies.sub_(excerpt.anomalies(pair[:, 0], static.cycle)).nan_to_num_()
    ratio = weighted.norm() / (change.mul_(regression.metric).norm() + 1e-12)
    regression.tendency_gain.fill_(float(ratio.sqrt().clamp(0.5, 10)))


def fit_modes(pairs: Pairs, frames: np.ndarray, folds: np.ndarray) -> tuple[Tensor, Tensor]:
    """Regress the targets on the predictors, given the frame and the fold of each start.

    Return values for `Regression.remote` without the last fold and from all, and the prediction
    of each start by a fit that has not seen its fold.
    """
    leads = pairs.targets.shape[1]
    # A start just outside a fold has a future inside it.
    gap = min(leads // 2, len(frames) // (4 * FOLDS))
    fits = [Ridge(pairs, ~_near(frames, frames[folds == fold], gap)) for fold in range(FOLDS)]
    held = [torch.from_numpy(folds == fold) for fold in range(FOLDS)]
    penalties, shares = _best_shrinkage(pairs, fits, held)

    predicted = torch.empty_like(pairs.targets)
    for fit, rows in zip(fits, held, strict=True):
        coefficients = shares * fit.coefficients(penalties)
        predicted[rows] = torch.tensordot(pairs.predictors[rows], coefficients, 1)
    whole = shares * Ridge(pairs, np.ones(len(frames), bool)).coefficients(penalties)
    return torch.stack([coefficients, whole]).transpose(1, 2), predicted


def _best_shrinkage(pairs: Pairs, fits: list[Ridge], held: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Return (lead, mode) of the penalties and the shares that most surely gain out of fold."""
    starts, leads, modes = pairs.targets.shape
    count = 2 + int(np.log(leads) / np.log(JUDGED_GROWTH))
    judged = np.unique(np.geomspace(1, leads, count).round()).astype(int)
    gains = torch.zeros(FOLDS, len(PENALTIES), len(SHARES), len(judged), modes)
    for fold, (fit, rows) in enumerate(zip(fits, held, strict=True)):
        rotated, projected = pairs.predictors[rows] @ fit.directions, fit.projected(judged - 1)
        truth, seen = pairs.targets[rows][:, judged - 1], pairs.seen[rows][:, judged - 1, None]
        for gain, penalty in zip(gains[fold], PENALTIES, strict=True):
            made = torch.tensordot(rotated / (fit.variances + penalty), projected, 1) * seen
            share = SHARES[:, None, None]
            gain += 2 * share * (made * truth).sum(0) - share**2 * made.square().sum(0)
    bands = (torch.arange(modes).clamp(min=1).log() / np.log(BAND_GROWTH) + 1e-6).long()
    gains = gains.flatten(1, 2) @ (bands[:, None] == bands).float()
    caution = CAUTION + SHORT_FOLD_LEADS * torch.from_numpy(judged)[:, None] * FOLDS / starts
    best = (gains.mean(0) - caution * gains.std(0) / FOLDS**0.5).argmax(0)
    best = best[np.abs(np.log(np.arange(1, leads + 1)[:, None] / judged)).argmin(1)]
    return PENALTIES[best // len(SHARES)], SHARES[best % len(SHARES)]


class Ridge:
    """Ridge regressions on some rows, for any penalty, from one decomposition."""

    def __init__(self, pairs: Pairs, rows: np.ndarray) -> None:
        self.targets, weights = pairs.targets, torch.from_numpy(rows).float()[:, None]
        unit = float(pairs.predictors.square().mean(0).max()) + 1e-12
        self.counts = (pairs.seen * weights).sum(0).clamp(min=1) * unit
        # The anomalies of all Januaries sum to 0, so those in the rows would give away the others.
        chosen, clock = pairs.predictors * weights, pairs.clock * weights
        chosen -= clock @ (torch.linalg.pinv(clock, rtol=1e-3) @ chosen)
        gram = chosen.double().T @ chosen.double() / (max(rows.sum(), 1) * unit)
        self.variances, self.directions = (x.float() for x in torch.linalg.eigh(gram))
        self.rotated = (chosen @ self.directions).T

    def projected(self, leads: np.ndarray | slice) -> Tensor:
        return torch.tensordot(self.rotated, self.targets[:, leads], 1) / self.counts[leads, None]

    def coefficients(self, penalties: Tensor) -> Tensor:
        """Return (predictor, lead, mode), given a penalty for each lead and mode."""
        shrunk = self.projected(slice(None)) / (self.variances[:, None, None] + penalties)
        return torch.tensordot(self.directions, shrunk, 1)


def _near(frames: np.ndarray, others: np.ndarray, gap: int) -> np.ndarray:
    return np.searchsorted(others, frames + gap, "right") > np.searchsorted(others, frames - gap)
