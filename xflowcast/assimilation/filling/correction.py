"""The error model of the smoother: its bias, its true spread, skew, tails and bounds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.assimilation.filling.clues import Holes
from xflowcast.assimilation.filling.linear import at
from xflowcast.statistical import error_model
from xflowcast.statistical.error_model import PARAMETERS, PRIORS, Cases, Support
from xflowcast.statistical.sampling import evenly

MOST_CASES, ITERATIONS = 30_000, 40
CASES_FOR_ONE = 8  # independent case: those of one hole share their error


@dataclass(frozen=True)
class Correction:
    """`weights` is (channel, parameter, predictor). At 0, the smoother's draws stay as they are."""

    weights: np.ndarray
    channel: np.ndarray
    support: Support

    @classmethod
    def none(cls, channel: np.ndarray, support: Support) -> Correction:
        return cls(np.zeros((channel.max() + 1, PARAMETERS, 11), "f4"), channel, support)

    def fitted(self, holes: Holes, truth: np.ndarray) -> Correction:
        weights, channel = self.weights.copy(), self.channel[holes.value]
        precision = np.eye(weights.shape[2]) / PRIORS[:, None, None] ** 2
        for one in np.unique(channel):
            own = np.flatnonzero(channel == one)
            evidence = len(np.unique(holes.slot[own] * len(self.channel) + holes.value[own]))
            own = evenly(own, max(MOST_CASES // len(weights), 4096))
            some, group = holes[own], np.zeros(len(own), int)
            cases = Cases(
                self._predictors(some),
                some.mean,
                some.size,
                truth[own],
                weight=1 / some.size,
                group=group,
                support=at(self.support, some.value),
            )
            weights[one] = error_model.fit_errors(
                cases, weights[one], precision, min(evidence / CASES_FOR_ONE, len(own)), ITERATIONS
            )
        return Correction(weights, self.channel, self.support)

    def parameters(self, holes: Holes) -> np.ndarray:
        """Return (parameter, hole)."""
        weights = self.weights[self.channel[holes.value]]
        return np.asarray(np.einsum("hap,hp->ah", weights, self._predictors(holes)))

    def _predictors(self, holes: Holes) -> np.ndarray:
        support, size = at(self.support, holes.value), np.log(holes.size) / 2 + 0.5
        level = np.arcsinh(holes.mean)
        columns = [np.ones_like(size), size, level, level * size, *holes.unrest.T]
        columns.append(np.sqrt(1 + holes.mean**2).clip(max=4) - 1.35)
        for room in (holes.mean - support.lower, support.upper - holes.mean):
            columns += [np.exp(-rate * (room / holes.size).clip(min=0)) for rate in (0.4, 2.0)]
        return np.stack(columns, 1, dtype="f4")


def quantiles(holes: Holes, parameters: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Turn (draw, hole) of standard normal values into scaled ones, before any bound."""
    shift, scale, skew, tail = error_model.shaped(parameters, np)
    standard = shift + error_model.quantile(normal, skew, tail)
    return np.asarray(holes.mean + holes.size * scale * standard)
