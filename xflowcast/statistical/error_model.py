"""The one error model: a censored, skewed normal whose four parameters are linear in predictors.

A value past a bound stands for the bound, so an amount is exactly 0 with some probability. The
formulas take arrays or tensors, with `xp` as NumPy or torch. The fit is NumPy's alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

Values = Any  # an array or a tensor

PARAMETERS = 4  # shift, log of the scale, skew and tail
PRIORS = np.array([0.5, 0.3, 0.2, 0.5])  # the standard deviation of a weight of each
CURVATURES = np.array([1.0, 0.5, 0.15, 0.02])  # roughly, of a relative CRPS in each
TOLERANCE = 1e-5
MEAN_RADIUS = 1.3545  # of sqrt(1 + z * z), for a standard normal z
LEVELS, FURTHEST_LEVEL = 10, 3.4  # normal values that the CRPS is summed over; rare rain is far out
DRY_WIDTH = 0.3  # in standard deviations of the root
# A normal that is cut off at a bound must be wider, and lie further out, to keep its moments.
CUT_SHIFT = -0.77


@dataclass(frozen=True)
class Support:
    """The bounds of scaled values, and `rooted`: 1 where they are square roots, or else 0."""

    lower: Values
    upper: Values
    rooted: Values
    dry_width: float = DRY_WIDTH
    power: float = 2

    def physical(self, values: Values) -> Values:
        """Apply the bounds and undo roots, so that errors count as they will for the user."""
        values = values.clip(self.lower, self.upper)
        return values * (1 - self.rooted) + self._root(values) ** self.power

    def scored(self, values: Values) -> Values:
        """Add a step just above dry. A plain CRPS cannot tell drizzle from no rain; this can."""
        root = self._root(values)
        return self.physical(values) + root / (root + self.dry_width)

    def slope(self, values: Values) -> Values:
        """Return the derivative of `scored`."""
        root, is_inside = self._root(values), (values > self.lower) & (values < self.upper)
        step = self.dry_width / (root + self.dry_width) ** 2
        return is_inside * (1 + self.rooted * (self.power * root ** (self.power - 1) + step - 1))

    def _root(self, values: Values) -> Values:
        return (values - self.lower.clip(min=-1e6)).clip(min=0) * self.rooted


def crowding(room: Values, xp: Any) -> Values:
    """Return the log of the widening that a bound calls for, `room` deviations from the mean."""
    return xp.log1p(1.6 * xp.exp(-1.7 * room) / room)


def shaped(parameters: Values, xp: Any) -> tuple[Values, Values, Values, Values]:
    """Keep (parameter, ...) to the range in which quantiles rise. Zeros give a standard normal."""
    shift, log_scale, skew, tail = parameters
    scale = xp.exp(6 * xp.tanh(log_scale / 6))
    return shift, scale, 0.9 * xp.tanh(skew / 0.9), 0.2 + 0.3 * xp.tanh(tail / 2 - 0.8047)


def quantile(normal: Values, skew: Values, tail: Values) -> Values:
    """Turn standard normal values into skewed ones with heavier tails."""
    return normal + ((1 + normal * normal) ** 0.5 - MEAN_RADIUS) * (skew + tail * normal)


@dataclass(frozen=True)
class Cases:
    """Forecasts and what happened. `predictors` is (case, predictor), and the rest are (case,).

    `group` numbers sets of cases whose CRPS counts in proportion, such as those of one lead.
    """

    predictors: np.ndarray
    mean: np.ndarray
    size: np.ndarray
    truth: np.ndarray
    weight: np.ndarray
    group: np.ndarray
    support: Support


def fit_errors(
    cases: Cases,
    prior: np.ndarray,
    precision: np.ndarray,
    evidence: float,
    iterations: int,
    tolerance: float = TOLERANCE,
) -> np.ndarray:
    """Return (parameter, predictor) of the weights with the least CRPS, given a Gaussian prior.

    `precision` has the shape of the weights, then another axis of predictors. A parameter with none
    stays at its prior. The cases are worth `evidence` independent ones.
    """
    offsets = np.random.default_rng(0).random(len(cases.mean), "f4")
    normal = (np.arange(LEVELS, dtype="f4")[:, None] + offsets) * 2 / LEVELS - 1
    levels = Levels.at(normal * FURTHEST_LEVEL)
    usual = crps_and_gradient(prior, cases, levels, cases.weight)[0]
    totals = [np.bincount(cases.group, x) for x in (cases.weight * usual, cases.weight)]
    share = cases.weight / ((totals[0] / (totals[1] + 1e-30))[cases.group] + 1e-12)
    share = (share / (cases.weight.sum() + 1e-30)).astype("f4")
    # Searching in units of each weight's own uncertainty takes far fewer iterations.
    information = (cases.predictors.T * (share * usual)) @ cases.predictors
    curvature = CURVATURES[:, None, None] * information + precision / evidence
    is_free = np.reshape(precision.any((1, 2)), (-1, 1, 1))
    strides = (
        np.linalg.inv(np.linalg.cholesky(curvature + ~is_free * np.eye(prior.shape[1]))) * is_free
    )

    def change(moves: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("aq,aqp->ap", moves.reshape(prior.shape), strides))

    def loss(moves: np.ndarray) -> tuple[float, np.ndarray]:
        crps, gradient = crps_and_gradient(prior + change(moves), cases, levels, share)
        pull = np.einsum("apq,aq->ap", precision, change(moves)) / evidence
        total = share @ crps + (pull * change(moves)).sum() / 2
        return float(total), np.einsum("aqp,ap->aq", strides, gradient + pull).ravel()

    options = {"maxiter": iterations, "ftol": tolerance}
    found = minimize(loss, np.zeros(prior.size), jac=True, method="L-BFGS-B", options=options)
    return np.asarray(prior + change(found.x))


@dataclass(frozen=True)
class Levels:
    """(level, case) of normal values, their probabilities, and their weights in an integral."""

    normal: np.ndarray
    probability: np.ndarray
    weight: np.ndarray

    @classmethod
    def at(cls, normal: np.ndarray) -> Levels:
        density = np.exp(-normal * normal / 2)
        return cls(normal, ndtr(normal), 2 * density / density.sum(0))


def crps_and_gradient(
    weights: np.ndarray, cases: Cases, levels: Levels, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each case's CRPS, as pinball losses, and the gradient of its sum by `share`."""
    parameters, normal = weights.astype("f4") @ cases.predictors.T, levels.normal
    shift, scale, skew, tail = shaped(parameters, np)
    standard = shift + quantile(normal, skew, tail)
    values = cases.mean + cases.size * scale * standard
    misses = cases.support.scored(values) - cases.support.scored(cases.truth)
    sides = ((misses > 0) - levels.probability) * levels.weight
    slopes = sides * cases.support.slope(values)
    bent = slopes * quantile(normal, 1, 0) - slopes * normal
    by_parameter = [
        slopes.sum(0),
        (slopes * standard).sum(0) * (1 - (np.log(scale) / 6) ** 2),
        bent.sum(0) * (1 - (skew / 0.9) ** 2),
        (bent * normal).sum(0) * 0.15 * (1 - ((tail - 0.2) / 0.3) ** 2),
    ]
    return (misses * sides).sum(0), by_parameter * (share * cases.size * scale) @ cases.predictors


def lead_basis(leads: int, knots: int) -> np.ndarray:
    """Return (lead, knot) that interpolates between knots spread evenly in the log of the lead."""
    knots = min(knots, leads)
    place = np.log(np.arange(1, leads + 1)) / np.log(max(leads, 2)) * (knots - 1)
    return np.asarray((1 - np.abs(place[:, None] - np.arange(knots))).clip(min=0), "f4")


def smoothness(knots: int, size: float = 1.0) -> np.ndarray:
    """Return the precision of values at knots that are about 1 apart, and of about this size."""
    steps = np.diff(np.eye(knots), axis=0)
    return np.asarray(steps.T @ steps + np.eye(knots) / (knots * size**2))
