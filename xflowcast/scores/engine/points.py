"""A cache-sized piece of aligned arrays, and the weighted sums that scores take over it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, Generic, TypeVar

import numpy as np

from xflowcast.scores.kernels.summary import Needs, Summary, summarise
from xflowcast.scores.kernels.tallies import tally, tally_ranks

Value = TypeVar("Value")


class once(Generic[Value]):
    """A cached property. Python 3.11's own has one lock for all instances, which stalls threads."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self.compute = compute

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        return vars(instance).setdefault(self.compute.__name__, self.compute(instance))


@dataclass(frozen=True)
class Ensemble:
    """Members, or a mean and a standard deviation, along `axis`.

    Statistics keep that axis at length 1. They are NaN where a member is, unless `skipna`.
    `size` is the number of members behind the values, and infinite if that is unknown.
    """

    values: np.ndarray
    axis: int
    is_moments: bool
    size: float
    skipna: bool
    needs: Needs
    truth: np.ndarray

    @once
    def summary(self) -> Summary:
        return summarise(self.values, self.axis, self.truth, self.needs)

    @once
    def present(self) -> np.ndarray:
        """The number of members that are not NaN."""
        if self.is_moments:
            return np.where(np.isnan(self.values).any(self.axis, keepdims=True), 0, self.size)
        return self.summary.present

    @once
    def count(self) -> np.ndarray | float:
        """The number of members to divide by, or NaN where the result must be."""
        if self.present.min() == self.size:
            return np.float64(self.size)  # divides by zero as arrays do
        return np.where(self.present >= (1 if self.skipna else self.size), self.present, np.nan)

    @once
    def mean(self) -> np.ndarray:
        mean = self._moment(0) if self.is_moments else self.summary.mean
        return mean if np.isscalar(self.count) else np.where(np.isnan(self.count), np.nan, mean)

    def variance(self, ddof: int = 1) -> np.ndarray:
        if self.is_moments:
            return np.asarray(
                self._moment(1) ** 2 * (1 - 1 / self.count) / (1 - ddof / np.asarray(self.count))
            )
        return np.asarray(self.summary.squares / (self.count - ddof))

    def _moment(self, index: int) -> np.ndarray:
        return np.asarray(self.values.take([index], self.axis), "f8")


@dataclass(frozen=True)
class Points:
    """Arrays that broadcast against each other. `dims` names their axes.

    A score's sums come back as (*shape with reduced axes at length 1, sum).
    """

    dims: tuple[str, ...]
    reduced: tuple[int, ...]
    ensembles: Mapping[str, Ensemble]
    fields: Mapping[str, np.ndarray]

    @property
    def forecast(self) -> Ensemble:
        return self.ensembles["forecast"]

    @property
    def truth(self) -> np.ndarray:
        return self.fields["truth"]

    @once
    def shape(self) -> tuple[int, ...]:
        return tuple(
            1 if axis == self.forecast.axis else n
            for axis, n in enumerate(self.forecast.values.shape)
        )

    @once
    def error(self) -> np.ndarray:
        return np.asarray(self.forecast.mean - self.truth)

    @once
    def squared_error(self) -> np.ndarray:
        return self.total(self.error**2)

    @once
    def scored(self) -> np.ndarray:
        """Where there is something to score against. With no truth, where there is a forecast."""
        scored = np.ones(self.shape, bool)
        for name, values in self.fields.items():
            scored &= values > 0 if name == "weights" else ~np.isnan(values)
        is_alone = "truth" not in self.fields and "reference" not in self.ensembles
        for name, ensemble in self.ensembles.items():
            if name != "forecast" or ensemble.skipna or is_alone:
                scored &= ensemble.present > 0
        return scored

    @once
    def is_whole(self) -> bool:
        return bool(self.scored.all())

    @once
    def weights(self) -> np.ndarray:
        weights = np.broadcast_to(self.fields["weights"], self.shape)
        return weights if self.is_whole else weights * self.scored

    def axes(self, dims: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(self.dims.index(dim) for dim in dims)

    def total(self, values: np.ndarray | float, where: np.ndarray | None = None) -> np.ndarray:
        """Return the weighted sum of values over the scored points."""
        if where is not None or not self.is_whole:
            values = np.where(self.scored if where is None else self.scored & where, values, 0.0)
        every = list(range(len(self.shape)))
        kept = [axis for axis in every if axis not in self.reduced]
        sums = np.einsum(np.broadcast_to(values, self.shape), every, self.weights, every, kept)
        return np.asarray(sums).reshape(*self._reduced_shape, 1)

    def pair_total(self, values: np.ndarray) -> list[np.ndarray]:
        """Sum something that needs two members, and its weight. `skipna` skips lone ones."""
        enough = self.forecast.present > 1 if self.forecast.skipna else None
        return [
            self.total(values, enough),
            self.weight if enough is None else self.total(1.0, enough),
        ]

    @once
    def weight(self) -> np.ndarray:
        return self.total(1.0)

    def count(self) -> np.ndarray:
        return np.asarray(self.scored.sum(self.reduced, keepdims=True)[..., None], "f8")

    def field_mean(self, values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        """Return the weighted mean over some axes only, keeping them at length 1."""
        total = (np.where(self.scored, values, 0.0) * self.weights).sum(axes, keepdims=True)
        return np.asarray(total / self.weights.sum(axes, keepdims=True))

    def histogram(
        self, bins: np.ndarray, size: int, values: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Return the weighted sum of values in each of `size` numbered bins."""
        out = np.zeros((prod(self._reduced_shape), size))
        tally(
            self._cells,
            self._flat(bins),
            self._flat(np.where(self.scored, self.weights * values, 0.0)),
            out,
        )
        return out.reshape(*self._reduced_shape, size)

    def rank_histogram(self) -> np.ndarray:
        forecast = self.forecast
        out = np.zeros((prod(self._reduced_shape), int(forecast.size) + 1))
        columns = (forecast.summary.below, forecast.summary.ties, forecast.count, self.weights)
        tally_ranks(self._cells, *map(self._flat, columns), out)
        return out.reshape(*self._reduced_shape, -1)

    def _flat(self, values: np.ndarray | float) -> np.ndarray:
        flat = np.broadcast_to(np.asarray(values, "f8"), self.shape).ravel()
        flat.flags.writeable = False  # one type for numba, and so one compilation
        return flat

    @once
    def _reduced_shape(self) -> tuple[int, ...]:
        return tuple(1 if axis in self.reduced else n for axis, n in enumerate(self.shape))

    @once
    def _cells(self) -> np.ndarray:
        cells = np.arange(prod(self._reduced_shape)).reshape(self._reduced_shape)
        return np.broadcast_to(cells, self.shape).flatten()
