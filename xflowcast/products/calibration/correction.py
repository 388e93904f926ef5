"""One variable's calibration, in plain arrays of (lead, place, start, ...).

A `table` has the ensemble's summaries on its last axis, and then any other predictors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from xflowcast.products.calibration import location as regression
from xflowcast.products.calibration.location import Anomalies, Location, fit_location
from xflowcast.products.calibration.reliability import Verdict, judge
from xflowcast.products.calibration.seasons import Seasons
from xflowcast.products.calibration.spread import (
    SCORED_LEVELS,
    Situation,
    Spread,
    fit_sizes,
    independent_cases,
)
from xflowcast.products.calibration.summaries import SUMMARIES, Scale
from xflowcast.statistical.error_model import lead_basis
from xflowcast.statistical.folds import blocked_folds
from xflowcast.statistical.geography import Geography
from xflowcast.statistical.pooling import KNOTS
from xflowcast.statistical.ridge import TINY

MOST_CASES = 2**15  # that the error model is fitted to
WET_PREFERENCE = 3.0
LEAST_CONSTANT = 8  # truths that show a place never to change


@dataclass(frozen=True)
class Reading:
    """How a table becomes the predictors of the regression.

    Attributes
    ----------
    alike
        How many columns after the summaries are forecasts of the same quantity.
    rooted
        For each column after those, whether its root is taken.
    """

    scale: Scale
    alike: int
    rooted: tuple[bool, ...]

    @property
    def own(self) -> int:
        """How many predictors are summaries of the ensemble."""
        return 4 if self.scale.is_root else 2

    @property
    def kinds(self) -> np.ndarray:
        kinds = regression.MEAN, regression.SUMMARY, regression.SAME_QUANTITY, regression.OTHER
        return np.repeat(kinds, [1, self.own - 1, self.alike, len(self.rooted)])

    def predictors(self, table: np.ndarray) -> np.ndarray:
        columns = list(np.moveaxis(table, -1, 0))
        mean, spread, root, root_spread, at_bound = columns[: len(SUMMARIES)]
        found, rest = [mean, spread], columns[len(SUMMARIES) :]
        if self.scale.is_root:
            found = [root, root_spread, self.scale.forward(mean) - root, at_bound]
        found += [self.scale.forward(x) - found[0] for x in rest[: self.alike]]
        others = zip(rest[self.alike :], self.rooted, strict=True)
        found += [np.sqrt(x.clip(min=0)) if is_root else x for x, is_root in others]
        return np.moveaxis(np.stack(found), 0, -1)


@dataclass(frozen=True)
class Correction:
    """The law of the truth, given a table.

    Attributes
    ----------
    sizes
        (lead, place) of the usual size of errors, in the regression's unit.
    leads
        (lead, knot) that places each lead among the others.
    counts, constants
        (place,) of the starts with truth, and of the truth where that never changes.
    gains
        Each predictor's part in the fall of the held-out squared error.
    """

    reading: Reading
    seasons: Seasons
    location: Location
    spread: Spread
    sizes: np.ndarray
    leads: np.ndarray
    counts: np.ndarray
    constants: np.ndarray
    gains: np.ndarray
    verdict: Verdict

    def quantiles(self, centre: np.ndarray, situation: Situation, levels: np.ndarray) -> np.ndarray:
        """Return (lead, place, start, level), in the variable's units."""
        errors = self.spread.quantiles(situation, levels)
        unit = self.location.anomalies.unit[..., None]
        found = self.reading.scale.inverse(centre[..., None] + unit * errors)
        found[errors <= -situation.below[..., None]] = self.reading.scale.bounds[0]  # exactly
        constants = self.constants[:, None, None]
        return np.where(np.isnan(constants), found, constants + 0 * found)

    def situation(self, table: np.ndarray, ticks: np.ndarray) -> tuple[np.ndarray, Situation]:
        """Return the centre of each forecast's law, and what else that law depends on."""
        predictors, terms = self.reading.predictors(table), self.seasons.at(ticks)
        anomalies = self.location.anomalies.of(predictors, terms)
        unit = self.location.anomalies.unit
        centre = predictors[..., 0] + unit * self.location.shift(anomalies, terms, self.leads)
        rooms = _rooms(centre, *self.reading.scale.ends)
        below, above = (np.nan_to_num(room, posinf=np.inf) / unit for room in rooms)
        size, spread = self.sizes[..., None], predictors[..., 1] / unit
        leads, cycles = self.leads[:, None, None], terms[:, : self.seasons.cycles]
        return centre, Situation(size, spread, below, above, anomalies, leads, cycles)

    def at(self, leads: np.ndarray, places: np.ndarray) -> Correction:
        """Return the correction of some leads and places."""

        def cut(values: np.ndarray) -> np.ndarray:
            return np.asarray(values[..., leads[:, None], places])

        old, fitted = self.location.anomalies, self.location
        anomalies = Anomalies(cut(old.normals), old.sizes[..., places], old.overlaps[:, leads])
        return replace(
            self,
            location=Location(
                anomalies,
                cut(fitted.biases),
                cut(fitted.slopes),
                fitted.networks,
                fitted.traits[..., places],
            ),
            sizes=cut(self.sizes),
            leads=self.leads[leads],
            counts=self.counts[places],
            constants=self.constants[places],
        )

    def extended(self, positions: np.ndarray, traits: np.ndarray) -> Correction:
        """Add the places that follow its own in `positions`, by what the others tell of them.

        Their errors are larger by as much as that fails at places whose own fit is known.
        """
        added = len(positions) - len(self.counts)
        counts = np.r_[self.counts, np.zeros(added)]
        geography, old = Geography.of(positions, traits, counts), self.location

        def told(values: np.ndarray) -> np.ndarray:
            padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, added)])
            rows = padded.reshape(prod(padded.shape[:-2]), *padded.shape[-2:])
            return np.reshape([geography.from_others(row) for row in rows], padded.shape)

        def joined(own: np.ndarray, others: np.ndarray) -> np.ndarray:
            return np.concatenate([own, others[..., -added:].astype(own.dtype)], -1)

        normals, units = told(old.anomalies.normals), np.exp(told(np.log(old.anomalies.sizes)))
        biases, slopes = told(old.biases), told(old.slopes)
        # The miss at a place's usual predictors, where its own fit adds only its bias.
        anomalies = (old.anomalies.normals - normals[..., :-added]) / units[:, None, :, :-added]
        anomalies -= old.anomalies.overlaps[:, None] * anomalies[:1]
        misses = biases[..., :-added] + (slopes[:, None, :, :-added] * anomalies).sum(0)
        misses -= old.biases * old.anomalies.sizes[0] / units[0, :, :-added]
        doubt = np.average((misses**2).sum(0), 1, self.counts)[:, None]
        sizes = np.sqrt(np.exp(2 * told(np.log(self.sizes))) + doubt)
        standardise = replace(
            old.anomalies,
            normals=joined(old.anomalies.normals, normals),
            sizes=joined(old.anomalies.sizes, units),
        )
        return replace(
            self,
            location=Location(
                standardise,
                joined(old.biases, biases),
                joined(old.slopes, slopes),
                old.networks,
                joined(old.traits, told(old.traits)),
            ),
            sizes=joined(self.sizes, sizes),
            counts=counts,
            constants=np.r_[self.constants, np.full(added, np.nan)],
        )


def _rooms(centre: np.ndarray, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
    endless = np.full(centre.shape, np.inf, "f4")
    below = centre - lower if np.isfinite(lower) else endless
    return below, upper - centre if np.isfinite(upper) else endless


def fit_correction(
    table: np.ndarray,
    outcomes: np.ndarray,
    reading: Reading,
    seasons: Seasons,
    ticks: np.ndarray,
    positions: np.ndarray,
    traits: np.ndarray,
) -> tuple[Correction, np.ndarray]:
    """Fit starts that are in order of time. Also return their standardised errors, held out."""
    scale, predictors, terms = reading.scale, reading.predictors(table), seasons.at(ticks)
    truth = scale.forward(outcomes[..., 0]).clip(*scale.ends)
    known = ~np.isnan(truth + predictors[..., 0])
    counts, has_truth = known.any(0).sum(-1), known.any((0, 1))
    folds = blocked_folds(int(has_truth.sum()))[(has_truth.cumsum() - 1).clip(min=0)]
    climate = regression.normal(predictors[..., 0], terms[:, :1])[0].mean(0)
    geography = Geography.of(positions, np.c_[traits, climate], counts)
    leads = lead_basis(len(table), KNOTS)
    location, held = fit_location(predictors, reading.kinds, truth, terms, leads, folds, geography)
    sizes = fit_sizes(held.errors, known, folds, geography)
    standard = held.errors / np.moveaxis(sizes[folds], 0, -1)

    amounts = predictors[..., 0] / location.anomalies.unit if scale.is_root else None
    start, lead, place, weight = _sample(known, amounts)
    unit, errors = location.anomalies.unit[place, 0], held.errors[lead, place, start]
    centre = truth[lead, place, start] - unit * errors
    below, above = (room / unit for room in _rooms(centre, *scale.ends))
    cases = Situation(
        size=sizes[folds[start], lead, place],
        spread=predictors[lead, place, start, 1] / unit,
        below=below,
        above=above,
        anomalies=held.anomalies[lead, place, start],
        leads=leads[lead],
        terms=terms[start, : seasons.cycles],
    )
    evidence = min(independent_cases(standard, known), len(errors))
    spread = Spread.fit(cases, errors, weight, folds[start], reading.own, scale.is_root, evidence)

    members = centre[:, None] + unit[:, None] * spread.quantiles(cases, SCORED_LEVELS)
    is_aided = bool((held.gains[reading.own :] > 0.01 * (held.errors**2).sum()).any())
    mean, happened = table[lead, place, start, 0], outcomes[lead, place, start]
    verdict = judge(scale.inverse(members), mean, happened, start, weight, is_aided)
    correction = Correction(
        reading=reading,
        seasons=seasons,
        location=location,
        spread=spread,
        sizes=_with_doubt(sizes[-1], held.local, counts),
        leads=leads,
        counts=counts.astype("f8"),
        constants=_constants(np.where(known, outcomes[..., 0], np.nan), counts, scale),
        gains=held.gains,
        verdict=verdict,
    )
    return correction, np.where(known, standard, np.nan)


def _sample(known: np.ndarray, amounts: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """Return the start, lead, place and weight of some cases, in order of their starts.

    Of `amounts`, the large ones make most of the error, and so are chosen more often.
    """
    by_start = np.moveaxis(known, -1, 0)
    cases = np.flatnonzero(by_start)
    chance = np.ones(len(cases), "f4")
    if amounts is not None and len(cases) > MOST_CASES:
        amounts = np.moveaxis(amounts, -1, 0)[by_start].clip(min=0)
        chance += WET_PREFERENCE * amounts / (amounts.mean() + TINY)
    chance = (chance * (MOST_CASES / chance.sum())).clip(max=1)
    chosen = np.random.default_rng(0).random(len(cases), "f4") < chance
    return *np.unravel_index(cases[chosen], by_start.shape), 1 / chance[chosen]


def _with_doubt(sizes: np.ndarray, local: float, counts: np.ndarray) -> np.ndarray:
    """Widen the errors at places with less history than most, whose own bias is less well known."""
    doubt = local / (1 + counts * local / (sizes**2).mean(0))
    excess = (doubt - np.average(doubt, weights=counts)).clip(min=0)
    return np.asarray(np.sqrt(sizes**2 + excess), "f4")


def _constants(truth: np.ndarray, counts: np.ndarray, scale: Scale) -> np.ndarray:
    """A gauge that has stayed dry may yet be wet, so a value at a bound is no constant."""
    least, greatest = (x.reduce(truth, (0, 2)).astype("f8") for x in (np.fmin, np.fmax))
    is_inside = (least > scale.bounds[0]) & (least < scale.bounds[1])
    return np.where((least == greatest) & (counts >= LEAST_CONSTANT) & is_inside, least, np.nan)
