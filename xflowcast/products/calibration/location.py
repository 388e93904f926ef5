"""The centre of a calibrated forecast: a regression that pools leads, places and seasons.

    centre = x + unit * (bias(hour, season, year) + sum of slope * anomaly + networks)

Here x is the ensemble's mean. The anomalies are those of x and of the other predictors, from
their usual values at that lead, place and season. Arrays are (lead, place, start, ...).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xflowcast.statistical.folds import FOLDS
from xflowcast.statistical.geography import Geography
from xflowcast.statistical.perceptron import Perceptrons, fit_perceptrons
from xflowcast.statistical.pooling import LANES, Lanes, by_lead, by_place
from xflowcast.statistical.ridge import TINY
from xflowcast.statistical.sampling import evenly

ALIKE = 2.0  # places whose sizes are within this factor of the usual one share a unit
FURTHEST = 8.0  # standard deviations, past which a predictor is not believed
CHANCE = 2.0  # a cycle must do this much better than noise, since starts share their weather
MOST_LOCAL = 16  # predictors that get slopes of their own at each place
UNALIKE = 0.01  # of the squared error
LEAST_FOR_SIZE = 4
LEAST_FOR_NETWORKS, MOST_FOR_NETWORKS = 2000, 2**18  # cases
MEAN, SUMMARY, SAME_QUANTITY, OTHER = range(4)


@dataclass(frozen=True)
class Anomalies:
    """Turns predictors into standardised anomalies. The first is the ensemble's mean.

    Attributes
    ----------
    normals
        (predictor, term, lead, place) of their usual values.
    sizes
        (predictor, 1, place) that they are divided by. The first is the regression's unit.
    overlaps
        (predictor, lead, 1) of how each follows the first. That part is removed, so a predictor
        that is missing counts as agreeing with the ensemble.
    """

    normals: np.ndarray
    sizes: np.ndarray
    overlaps: np.ndarray

    @classmethod
    def fit(
        cls, predictors: np.ndarray, kinds: np.ndarray, errors: np.ndarray, terms: np.ndarray
    ) -> Anomalies:
        """`errors` are the anomalies of the ensemble's errors."""
        normals, sizes, overlaps = [], [], []
        for kind, values in zip(kinds, np.moveaxis(predictors, -1, 0), strict=True):
            normals.append(normal(values, terms))
            anomaly = values - _evaluated(normals[-1], terms)
            if kind == MEAN:
                unit = _sizes(errors, anomaly)
                first = np.nan_to_num(anomaly) / unit[:, None]
            relative = unit if kind in (MEAN, SAME_QUANTITY) else _sizes(anomaly, anomaly)
            anomaly = anomaly / relative[:, None]
            seen, anomaly = ~np.isnan(anomaly), np.nan_to_num(anomaly)
            overlap = (anomaly * first).sum((1, 2)) / ((seen * first**2).sum((1, 2)) + TINY)
            overlap *= kind != MEAN
            left = anomaly - seen * first * overlap[:, None, None]
            size = 1.0 if kind == MEAN else np.sqrt((left**2).sum() / max(seen.sum(), 1))
            size = size if size > 1e-4 else np.inf  # it is constant, or a copy of the first
            sizes.append((relative * size).clip(max=1e30))
            overlaps.append(overlap / size)
        return cls(np.stack(normals), np.stack(sizes)[:, None], np.stack(overlaps)[..., None])

    def of(self, predictors: np.ndarray, terms: np.ndarray) -> np.ndarray:
        found = np.empty(predictors.shape, "f4")
        for n, values in enumerate(np.moveaxis(predictors, -1, 0)):
            anomaly = (values - _evaluated(self.normals[n], terms)) / self.sizes[n, ..., None]
            if n:
                anomaly -= self.overlaps[n, ..., None] * found[..., 0]
            found[..., n] = np.nan_to_num(anomaly.clip(-FURTHEST, FURTHEST) if n else anomaly)
        return found

    @property
    def unit(self) -> np.ndarray:
        return self.sizes[0, 0, :, None]


def normal(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return (term, lead, place) of a mean and cycles, each shrunk as James and Stein would."""
    seen = ~np.isnan(values)
    count = seen.sum(-1, keepdims=True)
    total = np.where(seen, values, 0).sum(-1, keepdims=True, dtype="f8")
    mean = np.where(count, total / count.clip(min=1), total.sum() / max(count.sum(), 1))
    centred = np.where(seen, values - mean, 0)
    # Dividing by every start damps the cycles of a place with gaps, where terms overlap.
    cycles = centred @ terms[:, 1:] / len(terms)
    variance = (centred**2).sum(-1, keepdims=True) / len(terms) + 1e-60
    explained = (cycles**2 / variance).sum((0, 1)) / max((variance > 1e-60).sum(), 1)
    chance = CHANCE * max(1 - explained.sum(), 0) / max(len(terms) - terms.shape[1], 1)
    cycles *= (1 - chance / (explained + TINY)).clip(min=0)
    return np.moveaxis(np.concatenate([mean, cycles], -1), -1, 0)


def _evaluated(coefficients: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.asarray(np.moveaxis(coefficients, 0, -1).astype("f8") @ terms.T)


def _sizes(anomalies: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """Return a unit for each place. One with too few anomalies goes by those of the `guide`."""
    logs = []
    for values in (anomalies, guide):
        count = (~np.isnan(values)).any(0).sum(-1)
        squares = np.nansum(values**2, (0, 2)) / (~np.isnan(values)).sum((0, 2)).clip(min=1)
        is_told = (count >= LEAST_FOR_SIZE) & (squares > 1e-16 * squares.max())
        logs.append(np.log(np.where(is_told, squares, np.nan)) / 2)
    usual = [np.nanmedian(x) if np.isfinite(x).any() else np.nan for x in logs]
    apart = np.nan_to_num(np.where(np.isnan(logs[0]), logs[1] - usual[1], logs[0] - usual[0]))
    middle = next((x for x in usual if np.isfinite(x)), 0.0)
    return np.asarray(np.exp(middle + apart - apart.clip(-np.log(ALIKE), np.log(ALIKE))))


@dataclass(frozen=True)
class Location:
    """The fitted regression.

    Attributes
    ----------
    biases, slopes
        (term, lead, place) and (predictor, lead, place), in the unit of the `anomalies`.
    networks
        What the regression leaves, if it is more than noise.
    traits
        (trait, 1, place) that the networks know of each place.
    """

    anomalies: Anomalies
    biases: np.ndarray
    slopes: np.ndarray
    networks: Perceptrons | None
    traits: np.ndarray

    def shift(self, anomalies: np.ndarray, terms: np.ndarray, leads: np.ndarray) -> np.ndarray:
        """Return what is added to the ensemble's mean, in the regression's unit."""
        followed = np.einsum("lpsf,flp->lps", anomalies, self.slopes, dtype="f8")
        if self.networks:
            cases = np.indices(followed.shape).reshape(3, -1)
            inputs = _inputs(anomalies, terms, leads, self.traits, cases).astype("f8")
            followed += self.networks.each(inputs).mean(0).reshape(followed.shape)
        return np.asarray(_evaluated(self.biases, terms) + followed)


def _inputs(
    anomalies: np.ndarray,
    terms: np.ndarray,
    leads: np.ndarray,
    traits: np.ndarray,
    cases: np.ndarray,
) -> np.ndarray:
    """Return (case, input) of the networks, given (3, case) of leads, places and starts."""
    lead, place, start = cases
    own = anomalies[lead, place, start]
    own[:, 0] = np.arcsinh(own[:, 0])  # the others are standardised
    return np.concatenate(
        [own, terms[start, 1:5], leads[lead], traits[:, 0, place].T], 1, dtype="f4"
    )


@dataclass(frozen=True)
class HeldOut:
    """What a fit leaves, in its unit, with each fold's errors from a fit without that fold.

    Attributes
    ----------
    anomalies, errors
        The predictors and errors, which are 0 where a case is missing.
    local
        The variance of the biases that neither position nor neighbours tell.
    gains
        (predictor,) of each one's part in the fall of the squared error.
    """

    anomalies: np.ndarray
    errors: np.ndarray
    local: float
    gains: np.ndarray


def fit_location(
    predictors: np.ndarray,
    kinds: np.ndarray,
    truth: np.ndarray,
    terms: np.ndarray,
    leads: np.ndarray,
    folds: np.ndarray,
    geography: Geography,
) -> tuple[Location, HeldOut]:
    """Fit (lead, place, start, predictor) to the truth. `kinds` says what each predictor is."""
    raw = truth - predictors[..., 0]
    known, usual = ~np.isnan(raw), _evaluated(normal(raw, terms), terms)
    standardise = Anomalies.fit(predictors, kinds, raw - usual, terms)
    anomalies = standardise.of(predictors, terms)
    anomalies *= known[..., None]
    left = np.repeat(np.nan_to_num((raw - usual) / standardise.unit).astype("f4")[None], LANES, 0)
    slopes, gains = _fit_slopes(anomalies, kinds, left, folds, geography)
    # The slopes are fitted to anomalies, so that no bias disturbs them. Now the biases return.
    left += (known * usual / standardise.unit).astype("f4")
    biases, local, weights = [], 0.0, known.astype("f4")
    for term in terms.T:
        by_fold = np.eye(FOLDS, dtype="f4")[folds] * term[:, None]
        gram = np.moveaxis(weights @ by_fold**2, -1, 0)[..., None, None]
        sums = Lanes.from_folds(gram, np.moveaxis(left @ by_fold, -1, 1)[..., None])
        bias, own = by_place(sums, geography)
        for lane, values in zip(left, bias.astype("f4"), strict=True):
            lane -= values[..., None] * term * weights
        biases.append(bias[-1])
        local += float(np.average(own[-1] ** 2, weights=known.sum(-1)))
    errors = np.take_along_axis(left, folds[None, None, None], 0)[0]
    networks, traits = None, geography.traits.T[1:, None].astype("f4")
    if known.sum() >= LEAST_FOR_NETWORKS and (kinds == OTHER).any():
        cases = np.array(np.nonzero(known))
        some = cases[:, evenly(np.arange(cases.shape[1]), MOST_FOR_NETWORKS)]
        inputs = _inputs(anomalies, terms, leads, traits, some)
        networks = fit_perceptrons(inputs, left[:FOLDS, *some], folds[some[2]])
        for part in np.array_split(cases, cases.shape[1] // MOST_FOR_NETWORKS + 1, 1):
            if networks:
                each = networks.each(_inputs(anomalies, terms, leads, traits, part))
                errors[*part] -= each[folds[part[2]], np.arange(part.shape[1])]
    location = Location(
        standardise, np.stack(biases).astype("f4"), slopes.astype("f4"), networks, traits
    )
    return location, HeldOut(anomalies, errors, local, gains)


def _fit_slopes(
    anomalies: np.ndarray,
    kinds: np.ndarray,
    left: np.ndarray,
    folds: np.ndarray,
    geography: Geography,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (predictor, lead, place) and each predictor's gain, and take the fit from `left`."""
    leads, places, _, count = anomalies.shape
    slopes, gains = np.zeros((leads, places, count)), np.zeros(count)

    def keep(chosen: np.ndarray, some: np.ndarray, sums: Lanes, found: np.ndarray) -> None:
        if not found.any():
            return
        slopes[..., chosen] += found[-1]
        parts = np.abs(found[-1] * sums.cross[-1]).sum((0, 1))
        gains[chosen] += sums.gains(found).sum() * parts / (parts.sum() + TINY)
        for lane, values in zip(left, found.astype("f4"), strict=True):
            lane -= np.einsum("...sf,...f->...s", some, values)

    sums = Lanes.of(anomalies[..., :1], left, folds)
    keep(np.arange(1), anomalies[..., :1], sums, by_place(sums, geography)[0][..., None])
    for kind in (SAME_QUANTITY, OTHER, SUMMARY):
        if (chosen := np.flatnonzero(kinds == kind)).size:
            some = anomalies[..., chosen]
            sums = _over_places(some, left, folds)
            found = by_lead(sums)
            # Members are most often alike, so it takes more to show that they differ.
            if kind != SAME_QUANTITY or sums.gains(found).sum() > UNALIKE * (left[-1] ** 2).sum():
                keep(chosen, some, sums, found)
    if places > 1 and count > 1:
        chosen = np.sort(np.argsort(-gains, kind="stable")[:MOST_LOCAL])
        some = anomalies[..., chosen]
        sums = _over_leads(some, left, folds)
        keep(chosen, some, sums, sums.shrunk())
    return np.moveaxis(slopes, -1, 0), gains


def _over_places(predictors: np.ndarray, targets: np.ndarray, folds: np.ndarray) -> Lanes:
    leads, places, _, count = predictors.shape
    return Lanes.of(
        predictors.swapaxes(1, 2).reshape(leads, 1, -1, count),
        targets.swapaxes(2, 3).reshape(LANES, leads, 1, -1),
        np.repeat(folds, places),
    )


def _over_leads(predictors: np.ndarray, targets: np.ndarray, folds: np.ndarray) -> Lanes:
    swapped = _over_places(predictors.swapaxes(0, 1), targets.swapaxes(1, 2), folds)
    return replace(swapped, **{name: x.swapaxes(1, 2) for name, x in vars(swapped).items()})
