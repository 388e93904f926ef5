"""What a point's own past leaves, regressed on the leading EOFs by ridge."""

from __future__ import annotations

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
CAUTION = 1.5  # standard errors taken off a gain
BAND_GROWTH = 4  # modes 0 to 3 share a penalty, then 4 to 15, and so on
JUDGED_GROWTH = 1.5  # the penalties of leads between those that are judged are the nearest's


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


def fit_modes(
    predictors: Tensor, targets: Tensor, seen: Tensor, frames: np.ndarray, folds: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Regress (start, lead, mode) on (start, predictor), given (start, lead) of what was seen.

    Return values for `Regression.remote` without the last fold and from all, and the prediction
    of each start by a fit that has not seen its fold.
    """
    leads, modes = targets.shape[1:]
    largest = float(predictors.square().mean(0).max()) + 1e-12
    # A start just outside a fold has a future inside it.
    gap = min(leads // 2, len(frames) // (4 * FOLDS))
    fits = [
        Ridge(predictors, targets, seen, ~_near(frames, frames[folds == fold], gap), largest)
        for fold in range(FOLDS)
    ]
    held = [torch.from_numpy(folds == fold) for fold in range(FOLDS)]
    judged = (
        np.unique(
            np.geomspace(1, leads, 2 + int(np.log(leads) / np.log(JUDGED_GROWTH))).round()
        ).astype(int)
        - 1
    )
    errors = torch.zeros(FOLDS, len(PENALTIES), len(judged), modes)
    for fold, (fit, rows) in enumerate(zip(fits, held, strict=True)):
        rotated, projected = predictors[rows] @ fit.directions, fit.projected(judged)
        truth, is_seen = targets[rows][:, judged], seen[rows][:, judged, None]
        for error, penalty in zip(errors[fold], PENALTIES, strict=True):
            made = torch.tensordot(rotated / (fit.variances + penalty), projected, 1)
            error += ((made - truth) * is_seen).square().sum(0)
    bands = (torch.arange(modes).clamp(min=1).log() / np.log(BAND_GROWTH) + 1e-6).long()
    gains = (errors[:, -1:] - errors) @ (bands[:, None] == bands).float()
    # A gain that comes from one or two folds is likely their luck, and the best of many more so.
    best = (gains.mean(0) - CAUTION * gains.std(0) / FOLDS**0.5).argmax(0)
    nearest = np.abs(np.log((np.arange(leads)[:, None] + 1) / (judged + 1))).argmin(1)
    penalties = PENALTIES[best][nearest]

    predicted = torch.empty_like(targets)
    for fit, rows in zip(fits, held, strict=True):
        coefficients = fit.coefficients(penalties)
        predicted[rows] = torch.tensordot(predictors[rows], coefficients, 1)
    whole = Ridge(predictors, targets, seen, np.ones(len(frames), bool), largest)
    return torch.stack([coefficients, whole.coefficients(penalties)]).transpose(1, 2), predicted


class Ridge:
    """Ridge regressions on some rows, for any penalty, from one decomposition."""

    def __init__(
        self, predictors: Tensor, targets: Tensor, seen: Tensor, rows: np.ndarray, unit: float
    ) -> None:
        self.targets, weights = targets, torch.from_numpy(rows).float()[:, None]
        self.counts = (seen * weights).sum(0).clamp(min=1) * unit
        chosen = predictors * weights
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
