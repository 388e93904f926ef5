"""Each point regressed on its own past, drawn toward the fit of its whole channel."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from xflowcast.methods.flow.regression import Regression
from xflowcast.methods.parts.static_fields import Tensors
from xflowcast.training.classical.excerpt import FOLDS, Excerpt

PULLS = (50.0, 500.0, None)  # examples' worth of the channel's fit; None is that fit alone


@dataclass(frozen=True)
class Sums(Tensors):
    """On (..., channel, point): products of predictors, and of predictors and changes by lead.

    `energy` is the anomaly's square, summed over the starts at which each lead was seen.
    """

    gram: Tensor
    cross: Tensor
    energy: Tensor

    @property
    def seen_share(self) -> Tensor:
        return (self.energy + 1e-12)[..., None, :] / (self.gram[..., :1, :1] + 1e-12)


def fit_own_past(
    regression: Regression, excerpt: Excerpt, rows: np.ndarray, folds: np.ndarray
) -> Tensor:
    """Return values for `Regression.own` without each fold, and then from all."""
    sums, phases = _sums(regression, excerpt, rows, folds), len(excerpt.static.phases)
    rests = sums.apply(lambda x: torch.cat([x.sum(0) - x, x.sum(0, keepdim=True)]))
    area = excerpt.static.area.flatten(1)[..., None] if sums.gram.shape[2] > 1 else 1.0
    pulls = PULLS if sums.gram.shape[2] > 1 else PULLS[-1:]
    best, lowest = torch.zeros(()), torch.tensor(torch.inf)
    for pull, ignored in product(pulls, {phases, 0}):
        fits = _solve(rests, pull and pull / len(rows), ignored, len(rows))
        if excerpt.static.is_grid:
            _limit_smoothing(fits, fits.shape[3] - phases - 1)
        tested = fits[:FOLDS]
        errors = (tested * (sums.gram @ tested * sums.seen_share - 2 * sums.cross)).sum((0, 3))
        error = (errors * area).sum(1)[:, None, None]
        best, lowest = fits.where(error < lowest, best), lowest.minimum(error)
    by_point = best.expand(-1, -1, sums.gram.shape[2], -1, -1)
    return by_point.permute(0, 4, 3, 1, 2).reshape(-1, *regression.own.shape).float()


def _limit_smoothing(fits: Tensor, index: int) -> None:
    """Let the finest waves be damped, but never grown or overturned.

    They hold too little of a smooth field's variance for least squares to mind.
    """
    gain = 1 + fits[..., :index, :].sum(-2)
    fits[..., index, :].clamp_(torch.zeros_like(gain), gain.relu())


def _sums(regression: Regression, excerpt: Excerpt, rows: np.ndarray, folds: np.ndarray) -> Sums:
    leads, size, channels, *plane = regression.own.shape
    places = (FOLDS, channels, plane[0] * plane[1])
    sums = Sums(*(torch.zeros(*places, *last) for last in ((size, size), (size, leads), (leads,))))
    by_point = "p" * (places[2] > 1)
    for at, piece in excerpt.pieces(rows, folds, slice(None)):
        predictors = regression.local_predictors(piece.origin) * piece.seen.amax(1, keepdim=True)
        x, change, seen = (values.flatten(3) for values in (predictors, piece.change, piece.seen))
        parts = (
            torch.einsum(f"bfcp,bgcp->c{by_point}fg", x, x),
            torch.einsum(f"bfcp,blcp->c{by_point}fl", x, change),
            torch.einsum(f"bcp,blcp->c{by_point}l", x[:, 0].square(), seen),
        )
        for total, part in zip(vars(sums).values(), parts, strict=True):
            total[folds[at[0]]] += part.view(total.shape[1:])
    return sums


def _solve(sums: Sums, pull: float | None, ignored: int, examples: int) -> Tensor:
    """Return (fit, channel, point, predictor, lead), leaving out the last `ignored` predictors."""
    size = sums.gram[..., :1, :1] + 1e-12
    # Leads share one matrix of products, so each is scaled up for the starts that it lacks.
    gram, cross = sums.gram / size, sums.cross / size
    pooled_gram = gram.mean(2, keepdim=True)
    pooled_share = (sums.seen_share * gram[..., :1, :1]).mean(2, keepdim=True)
    pooled_cross = cross.mean(2, keepdim=True) * pooled_gram[..., :1, :1] / (pooled_share + 1e-12)
    if pull is None:
        gram, cross = pooled_gram, pooled_cross
    else:
        gram, cross = gram + pull * pooled_gram, cross / sums.seen_share + pull * pooled_cross
    used = gram.shape[-1] - ignored
    gram = gram[..., :used, :used]
    doubt = torch.where(torch.arange(used) > 0, 0.2 / examples, 0) + 1e-5
    gram = gram + torch.diag_embed(doubt * gram.diagonal(0, -2, -1) + 1e-10)
    fits = torch.linalg.inv(gram) @ cross[..., :used, :]
    return torch.nn.functional.pad(fits, (0, 0, 0, ignored))
