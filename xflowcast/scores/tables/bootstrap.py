"""Confidence bands from blocks of starts, whose errors are correlated in time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from xflowcast import limits
from xflowcast.errors import InputError, warn
from xflowcast.labels.axes import Data
from xflowcast.scores.engine.evaluation import Evaluation
from xflowcast.scores.tables.groups import Groups

LEVEL = 0.95
LARGEST_CORRELATION = 0.97
BATCH_VALUES = 2**22
LEAST_STARTS = 4
DEFAULT_RESAMPLES, LEAST_RESAMPLES, MOST_RESAMPLES = 1000, 20, 100_000

Statistic = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Resampling:
    """How to resample the starts along `dim`, which `in_time` puts in order."""

    dim: str
    in_time: np.ndarray
    resamples: int
    seed: int

    @classmethod
    def of(
        cls, bootstrap: int | bool, seed: int, evaluation: Evaluation[Data], groups: Groups | None
    ) -> Resampling:
        resamples = DEFAULT_RESAMPLES if bootstrap is True else bootstrap
        limits.check_count("bootstrap", resamples, MOST_RESAMPLES, LEAST_RESAMPLES)
        forecast = evaluation.forecast
        data, naming, reduced = (
            forecast.data,
            forecast.naming,
            evaluation.reduced(forecast.variables[0]),
        )
        dims = [d for d in forecast.time_dims if d not in forecast.lead_dims and d in reduced]
        if not dims or data.sizes[dims[0]] < LEAST_STARTS:
            raise InputError(
                f"bootstrap= resamples starts, so it expects at least {LEAST_STARTS} of them, "
                "along a dimension that is averaged over, but those are "
                f"{ {d: data.sizes[d] for d in reduced} }. Score more starts, or leave it out."
            )
        if groups:
            _note_small_groups(groups, dims[0], reduced)
        labels = data[naming.init_time or naming.valid_time or dims[0]]
        starts = labels.values if labels.dims == (dims[0],) else data[dims[0]].values
        return cls(dims[0], np.argsort(starts, kind="stable"), resamples, seed)

    def bands(
        self,
        statistic: Statistic,
        sums: xr.Variable,
        new_dims: tuple[str, ...],
        held: tuple[str, ...],
        groups: Groups | None,
    ) -> xr.Variable:
        """Add up sums over `held`, which begins with the starts, into values along "bound"."""
        sums = sums.isel({self.dim: self.in_time})
        if groups is None:
            sums = sums.transpose(self.dim, ...)
            values = bands(statistic, sums.values, self.resamples, self.seed)
            return xr.Variable(("bound", *sums.dims[1:-1], *new_dims), values)
        # Each lead reaches a season from other starts, and only those may be resampled.
        leads = [str(dim) for dim in groups.index.dims if dim not in held]
        sums = sums.transpose(*leads, *held, ...)
        index = groups.index.set_dims({dim: sums.sizes[dim] for dim in (*leads, *held)})
        index, results = index.isel({self.dim: self.in_time}), []
        shape = (len(groups.labels), *index.shape[: len(leads)])
        for group, *lead in np.ndindex(shape):
            inside, own = index.values[*lead] == group, sums.values[*lead]
            starts = inside.reshape(len(inside), -1).any(1)
            own = own[starts]
            own[~inside[starts]] = 0
            own = own.sum(tuple(range(1, len(held))))
            results.append(bands(statistic, own, self.resamples, self.seed))
        dims = (groups.name, *leads, "bound", *sums.dims[index.ndim : -1], *new_dims)
        values = np.reshape(results, (*shape, *results[0].shape))
        return xr.Variable(dims, values).transpose("bound", ...)


def _note_small_groups(groups: Groups, dim: str, reduced: tuple[str, ...]) -> None:
    others = [d for d in groups.index.dims if d in reduced and d != dim]
    counts = [(groups.index == n).any(others).sum(dim).values for n in range(len(groups.labels))]
    is_small = [((count > 0) & (count < LEAST_STARTS)).any() for count in counts]
    if any(is_small):
        warn(
            f"Bands need {LEAST_STARTS} starts, so they are NaN where {groups.name} "
            f"{groups.labels.values[is_small].tolist()} has fewer. Score more starts, or use a "
            "coarser by=."
        )


def bands(statistic: Statistic, sums: np.ndarray, resamples: int, seed: int) -> np.ndarray:
    """Return (value, lower, upper) of a statistic, given (start, ..., sum) in order of time.

    A plain block bootstrap is too narrow on the few dozen independent starts that people have.
    The bands are widened for the correlation that blocks cut, and for how few blocks there are.
    """
    count, value = len(sums), statistic(sums.sum(0))
    if count < LEAST_STARTS or np.isnan(value).all():
        return np.stack([value, *np.full((2, *value.shape), np.nan)])
    influence = statistic(sums.sum(0) - sums)  # of each start, by leaving it out
    correlation = _lag_correlation(influence)
    typical = float(np.median(correlation))
    length = int(
        np.clip(
            np.ceil((1.5 * count) ** (1 / 3) * (2 * typical / (1 - typical**2)) ** (2 / 3)),
            1,
            max(count // 4, 1),
        )
    )

    repeats = _repeats(count, length, resamples, seed)
    batches = np.array_split(repeats, min(-(-resamples * sums[0].size // BATCH_VALUES), resamples))
    resampled = np.concatenate([statistic(np.tensordot(batch, sums, 1)) for batch in batches])
    with np.errstate(divide="ignore", invalid="ignore"):
        departures = np.where(np.isnan(resampled), value, resampled) - value
        ends = np.quantile(departures, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
        # A skewed score's sample most often misses its long tail, and then also looks too certain.
        # So the band reaches further on that side.
        skewness = np.nan_to_num(
            np.mean((departures - departures.mean(0)) ** 3, 0) / departures.std(0) ** 3
        )
        ends *= 1 + np.stack([-skewness, skewness]).clip(0, 2)
        return np.stack([value, *(value + ends * _widening(influence, correlation, length))])


@lru_cache(maxsize=8)
def _repeats(count: int, length: int, resamples: int, seed: int) -> np.ndarray:
    """Return how often each start is drawn in circular blocks, as (resample, start)."""
    firsts = np.random.default_rng(seed).integers(count, size=(resamples, -(-count // length), 1))
    drawn = ((firsts + np.arange(length)) % count).reshape(resamples, -1)[:, :count]
    cells = drawn + count * np.arange(resamples)[:, None]
    return np.bincount(cells.ravel(), minlength=cells.size).reshape(cells.shape).astype("f4")


def _lag_correlation(series: np.ndarray) -> np.ndarray:
    """Estimate the correlation of neighbours along the first axis, from 0 up, with little bias."""
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = series - series.mean(0)
        sample = np.nan_to_num((centred[1:] * centred[:-1]).sum(0) / (centred**2).sum(0))
    return np.asarray((sample + (1 + 4 * sample) / len(series)).clip(0, LARGEST_CORRELATION))


def _widening(influence: np.ndarray, correlation: np.ndarray, length: int) -> np.ndarray:
    """Compare the variance of a mean with what blocks see of it, for an AR(1) process."""

    def inflation(n: int) -> np.ndarray:
        r = correlation
        return np.asarray((1 + r) / (1 - r) - 2 * r * (1 - r**n) / (n * (1 - r) ** 2))

    count, centred = len(influence), influence - influence.mean(0)
    seen = inflation(length) - inflation(count) * length / count
    # Heavy tails make a variance less certain, as if there were fewer blocks (Satterthwaite).
    kurtosis = np.fmax(np.mean(centred**4, 0) / np.mean(centred**2, 0) ** 2, 3)
    freedom = np.maximum((count / np.maximum(length, inflation(count)) - 1) * 2 / (kurtosis - 1), 2)
    return np.asarray(
        np.sqrt(inflation(count) / seen)
        * stdtrit(freedom, (1 + LEVEL) / 2)
        / ndtri((1 + LEVEL) / 2)
    )
