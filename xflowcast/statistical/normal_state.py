"""The normal state: cycles and a trend, each kept as far as the folds of a record agree on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xflowcast.statistical.clock import Term
from xflowcast.statistical.folds import FOLDS, blocked_folds, jackknife_variance, leaving_out

RIDGE = 1e-4  # a harmonic that the data never samples must not blow up
FILLING_RIDGE = 2.0  # frames' worth of belief that a point with holes has no cycle
# A term is kept if its variance is so many times its error's. In a few years, one swing such as
# El Nino looks like a trend, so it needs more. Over decades, the climate is expected to change,
# and a false trend costs little.
CYCLE_EVIDENCE, TREND_EVIDENCE, TREND_YEARS = 2.5, (5.0, 1.0), (10.0, 30.0)
LEAST_MONTHS, LEAST_SHARED, LEAST_CORRELATION = 10, 10, 0.3  # of a station that borrows its seasons
PIECE_FRAMES = 2048  # an hourly clock has far more features than a single series has values

Features = Callable[[np.ndarray], np.ndarray]  # numbers of frames to (frame, feature)


@dataclass(frozen=True)
class NormalState:
    """Coefficients of the clock's features as (feature, channel, point).

    `by_fold` has them without each fold. `shrinkage` is (channel, feature, feature), and turns a
    plain least-squares fit into what was kept of it.
    """

    whole: np.ndarray
    by_fold: np.ndarray
    shrinkage: np.ndarray


def fit_normal_state(
    values: np.ndarray,
    features: Features,
    terms: Sequence[Term],
    area: np.ndarray,
    forced: Mapping[Term, bool],
    years: float = 0.0,
) -> NormalState:
    """Fit (frame, channel, point), with NaN in holes. Terms in `forced` are kept or dropped."""
    wanted = [n for n, term in enumerate(terms) if forced.get(term, True)]
    order = sorted(wanted, key=lambda n: _group(terms[n]))
    grams, sums = map(leaving_out, _sums(values, features, terms))
    fitted = np.zeros((FOLDS + 1, len(terms), *values.shape[1:]), "f4")
    shares, shrinkage = np.zeros(len(terms)), np.zeros((len(area), *grams.shape[1:]))
    for channel, weights in enumerate(area):
        weighted = sums[:, order, channel] * np.sqrt(weights)
        chosen = [terms[n] for n in order]
        shares[order] = _supported(grams[:, order][..., order], weighted, chosen, forced, years)
        used = [n for n in order if shares[n] > 0]
        basis = _orthonormal(grams[:, used][..., used])
        solution = basis @ (shares[used, None] * basis.mT)
        fitted[:, used, channel] = solution @ sums[:, used, channel]
        shrinkage[channel, used] = solution[-1] @ grams[-1, used]
    return NormalState(fitted[-1], fitted[:-1], shrinkage)


def with_borrowed_seasons(
    fitted: NormalState, values: np.ndarray, features: Features, terms: Sequence[Term]
) -> NormalState:
    """Give a station that has not seen the year round the cycles of the one that it is most like.

    They are scaled to match its mean and deviation over the frames that the two share.
    """
    holed = np.isnan(values).any(0) & ~np.isnan(values).all(0)
    if Term(1, 0) not in terms or not holed.any():
        return fitted
    yearly = [n for n, term in enumerate(terms) if term == Term(1, 0)]
    pieces = np.array_split(np.arange(len(values)), -(-len(values) // PIECE_FRAMES))
    waves = [features(piece)[:, yearly] for piece in pieces]
    months = (np.arctan2(*np.concatenate(waves).T) / (2 * np.pi) % 1 * 12).astype(int)
    seen = np.sum([(~np.isnan(values[months == month])).any(0) for month in range(12)], 0)
    both = np.concatenate([fitted.by_fold, fitted.whole[None]])
    for channel, point in np.argwhere(holed & (seen < LEAST_MONTHS)):
        frames, others = ~np.isnan(values[:, channel, point]), np.flatnonzero(seen[channel] == 12)
        own, theirs = values[frames, channel, point], values[frames, channel][:, others]
        is_shared = np.isnan(theirs).mean(0) < 0.25
        if len(own) < LEAST_SHARED or not is_shared.any():
            continue
        others, theirs = others[is_shared], theirs[:, is_shared]
        centre, spread = np.nanmean(theirs, 0), np.nanstd(theirs, 0) + 1e-6
        likeness = np.nanmean((own - own.mean())[:, None] * (theirs - centre), 0) / spread
        best = likeness.argmax()
        if likeness[best] > LEAST_CORRELATION * own.std():
            slope = own.std() / spread[best]
            both[:, :, channel, point] = slope * both[:, :, channel, others[best]]
            both[:, 0, channel, point] += own.mean() - slope * centre[best]
    return NormalState(both[-1], both[:-1], fitted.shrinkage)


def _group(term: Term) -> tuple[int, bool, int, int]:
    """Terms stand or fall in groups, and simpler groups are judged first."""
    if term.trend:
        return 2, True, term.yearly, 0
    return term.yearly + term.daily, False, term.yearly, term.daily


def _sums(
    values: np.ndarray, features: Features, terms: Sequence[Term]
) -> tuple[np.ndarray, np.ndarray]:
    """Return by fold the products of the features with each other, and with the values.

    A hole counts as a plain cycle through the point's own values.
    """
    flat, folds = values.reshape(len(values), -1), blocked_folds(len(values))
    pieces = np.array_split(np.arange(len(flat)), -(-len(flat) // PIECE_FRAMES))
    plain = [term.yearly + term.daily + 2 * term.trend <= 2 for term in terms]
    holed = np.isnan(flat.sum(0)) & ~np.isnan(np.fmax.reduce(flat))
    gram = np.diag(FILLING_RIDGE * (np.arange(sum(plain)) > 0)) + np.zeros((holed.sum(), 1, 1))
    cross = np.zeros(gram.shape[:2])
    for rows in pieces if holed.any() else ():
        clock, seen = features(rows)[:, plain], flat[rows][:, holed]
        gram += np.tensordot(~np.isnan(seen.T), clock[:, :, None] * clock[:, None], 1)
        cross += np.nan_to_num(seen.T) @ clock
    filling = np.linalg.solve(gram, cross[..., None])[..., 0].T

    grams = np.zeros((FOLDS, len(terms), len(terms)))
    sums = np.zeros((FOLDS, len(terms), flat.shape[1]), "f4")
    for piece in pieces:
        for fold in np.unique(folds[piece]):
            rows = piece[folds[piece] == fold]
            clock, filled = features(rows), flat[rows]
            lacking = np.isnan(filled)
            filled[lacking] = 0
            filled[:, holed] += clock[:, plain] @ filling * lacking[:, holed]
            grams[fold] += clock.T.astype("f8") @ clock
            sums[fold] += clock.T @ filled
    return grams, sums.reshape(FOLDS, len(terms), *values.shape[1:])


def _orthonormal(grams: np.ndarray) -> np.ndarray:
    """Return the changes of basis that make each feature orthogonal to those before it."""
    identity = np.eye(grams.shape[1])
    ridge = identity * (RIDGE * grams[:, :1, :1] * (np.arange(len(identity)) > 0) + 1e-9)
    return np.triu(np.linalg.inv(np.linalg.cholesky(grams + ridge)).mT)


def _supported(
    grams: np.ndarray,
    sums: np.ndarray,
    terms: list[Term],
    forced: Mapping[Term, bool],
    years: float,
) -> np.ndarray:
    """Return the share of each term to keep."""
    basis, kept = _orthonormal(grams), np.zeros(len(terms))
    fits = basis.mT @ sums
    for group, term in {_group(term): term for term in terms}.items():
        members = np.array([_group(other) == group for other in terms])
        own = basis[:, members][:, :, members]
        # Each fold's coefficients of these terms, sized by what they add over the whole record.
        added = np.linalg.inv(own[-1]) @ own @ fits[:, members]
        signal, error = np.square(added[-1]).sum(), jackknife_variance(added[:-1]).sum()
        needed = CYCLE_EVIDENCE
        if term.trend and not term.yearly:
            needed = float(np.interp(years, TREND_YEARS, TREND_EVIDENCE))
        if forced.get(term) or term == Term(0, 0):
            kept[members] = 1
        elif term.trend and term.yearly and not kept[[other.trend for other in terms]].any():
            continue  # no trend, so none that varies by season
        elif signal > needed * error:
            kept[members] = 1 - needed / 2 * error / signal
    return kept
