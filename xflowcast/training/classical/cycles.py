"""Cycles and a trend by least squares, each kept as far as the blocks of a record agree on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xflowcast.packing.clock import Term
from xflowcast.training.classical.excerpt import FOLDS, contiguous_folds

RIDGE = 1e-4  # a harmonic that the data never samples must not blow up
# A term is kept if its variance is so many times its error's. In a few years, one swing such as
# El Nino looks like a trend, so it needs more. Over decades, the climate is expected to change,
# and a false trend costs little.
CYCLE_EVIDENCE, TREND_EVIDENCE, TREND_YEARS = 2.5, (5.0, 1.0), (10.0, 30.0)
FILLING_RIDGE = 2.0  # frames' worth of doubt in the cycle of a point with holes


@dataclass(frozen=True)
class Cycles:
    """Coefficients as (feature, *state), from all frames and without each fold.

    `shrinkage` is (channel, feature, feature). It turns a plain fit into what was kept of it.
    """

    whole: Tensor
    by_fold: Tensor
    shrinkage: Tensor


def fit_cycles(
    values: Tensor,
    clock: Tensor,
    terms: Sequence[Term],
    area: Tensor,
    forced: Callable[[Term], bool | None],
    years: float = 0.0,
) -> Cycles:
    """Fit (frame, *state), with NaN in holes. `forced` keeps or drops a term, or leaves it open."""
    groups = [_group(term) for term in terms]
    order = [
        n
        for n in sorted(range(len(terms)), key=groups.__getitem__)
        if forced(terms[n]) is not False
    ]
    folds = torch.from_numpy(contiguous_folds(len(values)))
    by_fold = (folds == torch.arange(FOLDS)[:, None])[..., None] * clock.double()
    grams = _rests(by_fold.mT @ by_fold)
    fitted = torch.zeros(1 + FOLDS, len(terms), *values.shape[1:])
    shares, shrinkage = torch.zeros(len(terms)), torch.zeros(values.shape[1], *grams.shape[1:])
    for channel, weights in enumerate(area.flatten(1)):
        filled = _filled(values[:, channel].flatten(1), clock, terms)
        sums = _rests((by_fold.mT.float() @ filled).double())
        ordered = grams[:, order][:, :, order], sums[:, order]
        kept = _supported(*ordered, weights, [terms[n] for n in order], forced, years)
        shares[order] = kept.float()
        used = [n for n in order if shares[n] > 0]
        basis = _orthonormal(grams[:, used][:, :, used])
        solution = basis @ (shares[used, None] * basis.mT)
        fitted[:, used, channel] = (solution @ sums[:, used]).float().unflatten(2, values.shape[2:])
        shrinkage[channel, used] = (solution[0] @ grams[0, used]).float()
    return Cycles(fitted[0], fitted[1:], shrinkage)


def _group(term: Term) -> tuple[int, bool, int, int]:
    """Terms stand or fall in groups, and simpler groups are judged first."""
    if term.trend:
        return 2, True, term.yearly, 0
    return term.yearly + term.daily, False, term.yearly, term.daily


def _rests(by_fold: Tensor) -> Tensor:
    """Return the total, and the total without each fold."""
    total = by_fold.sum(0, keepdim=True)
    return torch.cat([total, total - by_fold])


def _orthonormal(grams: Tensor) -> Tensor:
    """Return the changes of basis that make each feature orthogonal to those before it."""
    identity = torch.eye(grams.shape[1], dtype=grams.dtype)
    ridge = identity * (RIDGE * grams[:, :1, :1] * (torch.arange(len(identity)) > 0) + 1e-9)
    factor = torch.linalg.cholesky(grams + ridge)
    return torch.linalg.solve_triangular(factor, identity, upper=False).mT


def _supported(
    grams: Tensor,
    sums: Tensor,
    weights: Tensor,
    terms: list[Term],
    forced: Callable[[Term], bool | None],
    years: float,
) -> Tensor:
    """Return the share of each term to keep. Its error comes from a jackknife over the folds."""
    basis, kept = _orthonormal(grams), torch.zeros(len(terms))
    trend_evidence = float(np.interp(years, TREND_YEARS, TREND_EVIDENCE))
    fits = basis.mT @ sums * weights.sqrt()
    for group, term in {_group(term): term for term in terms}.items():
        members = torch.tensor([_group(other) == group for other in terms])
        own = basis[:, members][:, :, members]
        # Each fold's coefficients of these terms, sized by what they add over the whole record.
        added = torch.linalg.solve_triangular(own[0], own @ fits[:, members], upper=True)
        added[1:] -= added[1:].mean(0)
        signal, *scatter = added.square().sum((1, 2)).tolist()
        error = sum(scatter) * (FOLDS - 1) / FOLDS
        needed = trend_evidence if term.trend and not term.yearly else CYCLE_EVIDENCE
        if forced(term) or term == Term(0, 0):
            kept[members] = 1
        elif term.trend and term.yearly and not kept[[other.trend for other in terms]].any():
            continue  # no trend, so none that varies by season
        elif signal > needed * error:
            kept[members] = 1 - needed / 2 * error / signal
    return kept


def _filled(values: Tensor, clock: Tensor, terms: Sequence[Term]) -> Tensor:
    """Fill the holes of (frame, point) from a plain cycle of the point's own values."""
    seen = values == values
    filled, holed = values.nan_to_num(), seen.any(0) & ~seen.all(0)
    if not holed.any():
        return filled
    plain = clock[:, [term.yearly + term.daily + 2 * term.trend <= 2 for term in terms]]
    size = plain.shape[1]
    gram = seen[:, holed].T.float() @ (plain[:, :, None] * plain[:, None]).flatten(1)
    ridge = torch.diag(FILLING_RIDGE * (torch.arange(size) > 0))
    fit = torch.linalg.solve(gram.view(-1, size, size) + ridge, filled[:, holed].T @ plain)
    filled[:, holed] += plain @ fit.T * ~seen[:, holed]
    return filled
