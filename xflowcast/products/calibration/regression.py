"""Regressions along the starts, at many points at once. Arrays are (point, start)."""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx

from xflowcast.products.calibration.blocks import Cycles

RIDGE = 0.1  # in starts. It settles harmonics that the starts cannot tell apart
LARGEST_CORRELATION = 0.95
NEWTON_STEPS = 8


def ratio(above: np.ndarray | float, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.where(below > 0, above / np.where(below > 0, below, 1), otherwise)


def credence(gain: np.ndarray, by_chance: np.ndarray) -> np.ndarray:
    """Return how much of a correction to keep: none if chance explains it (James and Stein)."""
    return (1 - ratio(by_chance, gain, 1.0)).clip(min=0)


class Sample:
    """The past starts that have a forecast and a truth, at each point.

    Attributes
    ----------
    known
        (point, start) of 1 and 0. Values must be finite also where it is 0.
    """

    def __init__(self, known: np.ndarray, cycles: Cycles) -> None:
        self.known, self.cycles = known.astype("f8"), cycles
        self.count = self.known.sum(1, keepdims=True).clip(min=1)
        terms, size = cycles.past, cycles.past.shape[1]
        products = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
        gram = ((self.known[:1] if known.all() else self.known) @ products).reshape(-1, size, size)
        ridge = np.diag(np.r_[1e-12, np.full(size - 1, RIDGE)])
        self._inverses = [np.linalg.inv((gram + ridge)[:, :end, :end]) for end in cycles.ends]
        self._freedoms = [
            np.einsum("pij,pji->p", inverse, gram[:, :end, :end])[:, None]
            for inverse, end in zip(self._inverses, cycles.ends, strict=True)
        ]

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("ps,ps->p", self.known, values)[:, None] / self.count)

    def independent(self, values: np.ndarray) -> np.ndarray:
        """Return the number of independent starts, given how each value follows the one before."""
        centred = self.known * (values - self.mean(values))
        lagged = np.einsum("ps,ps->p", centred[:, 1:], centred[:, :-1])[:, None]
        correlation = ratio(lagged / self.count, self.mean(centred**2))
        correlation = correlation.clip(0, LARGEST_CORRELATION)
        return np.asarray((self.count * (1 - correlation) / (1 + correlation)).clip(min=2))

    def cycle(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit the clock's terms, keeping as much of each group as stands out from chance.

        Returns (point, term) of coefficients, and the degrees of freedom that they use.
        """
        terms, mean = self.cycles.past, self.mean(values)
        moments = (self.known * (values - mean)) @ terms
        fits = np.zeros((len(self._inverses), *moments.shape))
        for fit, inverse, end in zip(fits, self._inverses, self.cycles.ends, strict=True):
            fit[:, :end] = (inverse @ moments[:, :end, None])[..., 0]
        explained = (fits * moments).sum(-1, keepdims=True) / self.count
        left = values - mean - fits[-1] @ terms.T
        unspent = (1 - self._freedoms[-1] / self.count).clip(min=0.1)
        chance = self.mean(left**2) / unspent / self.independent(left)
        coefficients, used = np.zeros_like(moments), np.ones_like(mean)
        coefficients[:, :1] = mean
        for group in range(1, len(fits)):
            freedom = self._freedoms[group] - self._freedoms[group - 1]
            # Each group is one more chance to fit noise, so it must do twice as well as noise does.
            kept = credence(explained[group] - explained[group - 1], 2 * freedom * chance)
            coefficients += kept * (fits[group] - fits[group - 1])
            used += kept * freedom
        return coefficients, used

    def anomalies(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values - self.cycle(values)[0] @ self.cycles.past.T)

    def log_cycle(self, squares: np.ndarray) -> np.ndarray:
        """Return (point, term) for the log of a variance, by Fisher scoring of a gamma fit."""
        coefficients = np.zeros((len(squares), self.cycles.past.shape[1]))
        if coefficients.shape[1] > 1:
            relative = ratio(squares, self.mean(squares), 1.0)
            for _ in range(3):
                logarithm = coefficients @ self.cycles.past.T
                coefficients = self.cycle(logarithm + relative * np.exp(-logarithm) - 1)[0]
                coefficients = coefficients.clip(-2, 2)
        return coefficients


def beyond_bounds(
    truth: np.ndarray, predictor: np.ndarray, sample: Sample, ends: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Take a truth at its bound, such as no rain, to stand for any value past that bound.

    Returns the mean and variance of each value under a censored Gaussian regression (Tobit).
    """
    side = ((truth >= ends[1]) * 1.0 - (truth <= ends[0])) * sample.known
    deviation = np.sqrt(sample.mean((truth - sample.mean(truth)) ** 2))
    inside = (sample.known * (side == 0)).sum(1)
    chosen = np.flatnonzero(side.any(1) & (inside > 0) & (deviation[:, 0] > 0))
    values, variances = truth.copy(), np.zeros_like(truth)
    if not chosen.size:
        return values, variances
    scaled = [
        ratio(x - sample.mean(x), np.sqrt(sample.mean((x - sample.mean(x)) ** 2)))[chosen]
        for x in (predictor, -truth)
    ]
    terms = np.broadcast_to(sample.cycles.past, (len(chosen), *sample.cycles.past.shape))
    design = np.concatenate([terms, np.stack(scaled, -1)], -1)
    side, known = side[chosen], sample.known[chosen]
    coefficients = _tobit(design, side, known, inside[chosen])
    past_bound = side * (design @ coefficients[..., None])[..., 0]
    hazard, sigma = _hazard(past_bound), deviation[chosen] / coefficients[:, -1:]
    values[chosen] += side * sigma * (past_bound + hazard)
    variances[chosen] = side**2 * sigma**2 * (1 - hazard * (hazard + past_bound))
    return values, variances


def _tobit(
    design: np.ndarray, side: np.ndarray, known: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """Maximise the likelihood by Newton's method, in Olsen's form, where it is concave.

    The last column of `design` is minus the truth, and its coefficient is one over sigma.
    """
    size = design.shape[-1]
    coefficients = np.tile(np.eye(size)[-1], (len(design), 1))
    prior = np.r_[np.full(size - 2, RIDGE), 1e-6, 1e-6]
    for _ in range(NEWTON_STEPS):
        excess = (design @ coefficients[..., None])[..., 0]
        hazard = _hazard(side * excess)
        slope = known * np.where(side == 0, -excess, side * hazard)
        curvature = known * np.where(side == 0, 1, hazard * (hazard + side * excess))
        gradient = (slope[:, None] @ design)[:, 0] - prior * coefficients
        hessian = design.swapaxes(1, 2) @ (curvature[..., None] * design) + np.diag(prior)
        precision = coefficients[:, -1].copy()
        gradient[:, -1] += inside / precision
        hessian[:, -1, -1] += inside / precision**2
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        coefficients += step / (-2 * step[:, -1] / precision).clip(min=1)[:, None]  # sigma > 0
    return coefficients


def _hazard(z: np.ndarray) -> np.ndarray:
    """The Gaussian density at z over the probability below z, without overflow."""
    return np.asarray(np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2)))
