"""Fit the law of the classical forecast's errors, on errors from folds that it has not seen."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xflowcast.methods.flow.error_law import PLAIN_CUES, ErrorLaw, Law
from xflowcast.methods.parts.step_inputs import per_example
from xflowcast.packing.clock import Term
from xflowcast.training.classical.cycles import fit_cycles
from xflowcast.training.classical.excerpt import Excerpt, Stretches
from xflowcast.training.data.thinning import evenly
from xflowcast.training.postprocessing import Points, lead_basis, minimise

# Yields positions among the starts, their stretches, and the errors at some leads.
Errors = Callable[[np.ndarray, slice], Iterator[tuple[np.ndarray, Stretches, Tensor]]]

DOUBT = 8.0  # errors' worth of belief that a point's error keeps in proportion to its variability
LEAST_SIZE = 1e-4
LEAST_SAMPLES, VALUES_FOR_A_SAMPLE = 2**10, 64  # for a channel; in the fields that they come from
KNOTS, LEVELS = 4, 6
PRIORS = (0.5, 0.3, 0.2, 0.5)  # standard deviations of a weight of the shift, scale, skew and tail


@dataclass(frozen=True)
class Cued(Points):
    mean: Tensor
    size: Tensor
    cues: Tensor


def set_sizes(
    law: ErrorLaw, excerpt: Excerpt, rows: np.ndarray, errors: Errors, terms: list[Term]
) -> Tensor:
    """Measure errors by lead, place and season. Return those of one step, with NaN in holes."""
    static, squares, counts = excerpt.static, torch.zeros_like(law.size), torch.zeros_like(law.size)
    first, anomalies = torch.empty(2, len(rows), *static.active.shape)
    for at, piece, error in errors(np.arange(len(rows)), slice(None)):
        squares += torch.tensordot(excerpt.recency[rows[at]], error.square(), 1)
        counts += torch.tensordot(excerpt.recency[rows[at]], piece.seen, 1)
        seen = piece.seen[:, 0] > 0
        first[at], anomalies[at] = (
            x.where(seen, torch.nan) for x in (error[:, 0], piece.origin.anomaly)
        )

    variance = anomalies.square().nanmean(0)
    variance = variance.where(variance > 0, variance.nanmean((1, 2), keepdim=True)).nan_to_num(1.0)
    share = squares.sum((2, 3), True) / ((counts * variance).sum((2, 3), True))
    expected = share.nan_to_num(1.0, 1.0) * variance
    law.variability.copy_(variance.sqrt().clamp(min=LEAST_SIZE))
    law.size.copy_(((squares + DOUBT * expected) / (counts + DOUBT)).sqrt().clamp(min=LEAST_SIZE))
    for season, values in zip(law.seasons, (first, anomalies), strict=True):
        relative = values.abs()
        relative.div_(relative.nanmean(0) + 1e-12).sub_(1)
        for channel in torch.arange(static.channels)[:, None]:  # each has a fit for every fold
            season[:, channel] = fit_cycles(
                relative[:, channel],
                excerpt.clock[rows],
                terms,
                static.area[channel],
                lambda term: False if term.trend else None,
            ).whole
        season[0] += 1
    return first


def set_weights(
    law: ErrorLaw,
    excerpt: Excerpt,
    rows: np.ndarray,
    errors: Errors,
    independent: Tensor,
    samples: int,
    iterations: int,
) -> None:
    """Minimise the CRPS, as the pinball loss at a few random levels of each sample."""
    static, leads = excerpt.static, excerpt.leads
    points, basis = _sample(law, excerpt, rows, errors, samples), lead_basis(leads, KNOTS)
    levels = (torch.arange(LEVELS)[:, None, None] + torch.rand(points.truth.shape)) / LEVELS
    standard = torch.special.ndtri(levels.clamp(1e-3, 1 - 1e-3))
    truth, by_knot = points.as_fitted(points.truth, static), basis[points.lead[0]].T
    cues = (by_knot[:, None, None] * points.cues).flatten(0, 1).transpose(0, 1).contiguous()
    # Away from bounds, the regression has already made the best of the mean.
    free = torch.ones(4, 1, len(points.cues))
    free[0, :, :PLAIN_CUES] = 0
    weights, priors = (
        torch.zeros(static.channels, 4, basis.shape[1], len(points.cues)),
        torch.tensor(PRIORS),
    )

    def scores() -> Tensor:
        adjustments = ((weights * free).flatten(2) @ cues).transpose(0, 1)
        fitted = Law.adjusting(points.mean, points.size, adjustments)
        misses = truth - points.as_fitted(fitted.centre + fitted.departure(standard), static)
        return (misses * (levels - (misses < 0).float())).mean(0)

    usual = points.mean_by_lead(scores(), leads, empty=1).gather(1, points.lead) + 1e-12
    share = points.seen / usual / points.seen.sum(1, keepdim=True).clamp(min=1)
    evidence = (len(rows) * independent).minimum(points.seen.sum(1)).clamp(min=1)

    def loss() -> Tensor:
        steps = (weights.diff(dim=2), weights / basis.shape[1] ** 0.5)
        doubt = sum((step / priors[:, None, None]).square().sum((1, 2, 3)) for step in steps)
        return (scores() * share).sum() + (doubt / (2 * evidence)).sum()

    minimise(loss, [weights], iterations)
    law.weights.copy_(torch.einsum("lk,caku->lauc", basis, weights * free))


def _sample(
    law: ErrorLaw, excerpt: Excerpt, rows: np.ndarray, errors: Errors, samples: int
) -> Cued:
    """Give each octave of leads the same number of samples."""
    static, leads, parts = excerpt.static, excerpt.leads, []
    wanted = max(samples // static.channels, LEAST_SAMPLES)
    fields = min(max(VALUES_FOR_A_SAMPLE * samples // static.active.numel(), leads), wanted)
    shares = 1 / np.arange(1, leads + 1) / np.sum(1 / np.arange(1, leads + 1))
    for lead, share in enumerate(shares):
        chosen = evenly(np.roll(np.arange(len(rows)), 7 * lead), int(np.ceil(fields * share)))
        each = int(np.ceil(wanted * share / len(chosen)))
        for at, piece, error in errors(chosen, slice(lead, lead + 1)):
            valid = excerpt.around[rows[chosen[at]], static.history + lead, None]
            truth, size = excerpt.values[valid].nan_to_num(), law.size[lead].expand_as(error)
            anomaly = piece.origin.anomaly[:, None] + piece.change - error
            cues = law.cues(
                piece.origin, anomaly, truth - error - anomaly, excerpt.clock[valid], size
            )
            weight = piece.seen * per_example(excerpt.recency[rows[chosen[at]]], size)
            given = (truth, weight, truth - error, size, cues)
            parts.append(Cued.draw(static, each, lead, *(x.squeeze(-4) for x in given)))
    return Cued.join(parts)
