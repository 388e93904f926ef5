"""Scores of an ensemble's quantiles, and of the intervals between them."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr

from xflowcast.labels.axes import Data, Labelled
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.issued import check_reach, levels_of
from xflowcast.scores.engine.keywords import (
    Dims,
    Levels,
    Options,
    Period,
    RoleNames,
    check_levels,
    documented,
)
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.points import Points
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.kernels.summary import Needs

QUANTILES, INTERVAL = (0.1, 0.5, 0.9), 0.8


def _means(sums: np.ndarray) -> np.ndarray:
    return np.asarray(sums[..., :-1] / sums[..., -1:])


def _mean_of_all(sums: np.ndarray) -> np.ndarray:
    return np.asarray(_means(sums).mean(-1))


def pinball_metric(
    scored: ScoredVariable, quantiles: Levels = QUANTILES, apart: bool = True
) -> Metric:
    """Unless they are kept `apart`, it is the mean over the quantiles."""
    scored.require_members("pinball")
    scored.require_linear("pinball")
    levels, apart = check_levels("quantiles", quantiles), apart and bool(np.ndim(quantiles))
    if quantiles is QUANTILES:
        levels = levels_of(scored.forecast) or levels
    check_reach(scored.forecast, levels, "pinball")

    def sums(points: Points) -> list[np.ndarray]:
        misses = (points.truth - value for value in points.forecast.quantiles(levels))
        losses = (np.maximum(q * x, (q - 1) * x) for q, x in zip(levels, misses, strict=True))
        return [*map(points.total, losses), points.weight]

    return Metric(
        "pinball",
        "pinball loss",
        "difference",
        Needs.NOTHING,
        sums,
        len(levels) + 1,
        _means if apart else _mean_of_all,
        {"quantile": xr.Variable("quantile", list(levels))} if apart else {},
        attrs={} if apart else {"quantiles": ", ".join(f"{level:.3g}" for level in levels)},
    )


def coverage_metric(
    scored: ScoredVariable, interval: Levels = INTERVAL, fair: bool = False
) -> Metric:
    scored.require_members("coverage")
    widths, apart = check_levels("interval", interval), bool(np.ndim(interval))
    levels = [(1 + side * width) / 2 for width in widths for side in (-1, 1)]
    check_reach(scored.forecast, levels, "coverage")

    def sums(points: Points) -> list[np.ndarray]:
        ends = points.forecast.quantiles(levels, by_rank=fair)
        # In the coarser precision of the two, so that equal values are inside.
        kind = min(points.truth.dtype, points.forecast.values.dtype, key=lambda x: x.itemsize)
        truth = points.truth.astype(kind, copy=False)
        inside = (
            ((low.astype(kind) <= truth) & (truth <= high.astype(kind))) + 0 * low  # keeps NaN
            for low, high in zip(ends[::2], ends[1::2], strict=True)
        )
        return [*map(points.total, inside), points.weight]

    return Metric(
        "coverage",
        "coverage of the central interval",
        "1",
        Needs.NOTHING,
        sums,
        len(widths) + 1,
        _means if apart else _mean_of_all,
        {"interval": xr.Variable("interval", list(widths))} if apart else {},
        attrs={"estimator": "fair" if fair else "plain"}
        | ({} if apart else {"interval": widths[0]}),
        limits=(0, 1),
        perfect=np.array(widths) if apart else widths[0],
    )


@documented
def pinball(
    forecast: Data,
    truth: Labelled,
    quantiles: Levels = QUANTILES,
    *,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Pinball loss, or quantile score, of the ensemble's quantiles.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`.
    quantiles : float or list of float
        Between 0 and 1. They are interpolated between members, as `DataArray.quantile` does.
        For a forecast that is issued as quantiles, the default is its own.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, in the forecast's units. A list adds `quantile`.
    """
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    return evaluation.evaluate(partial(pinball_metric, quantiles=quantiles))


@documented
def coverage(
    forecast: Data,
    truth: Labelled,
    interval: Levels = INTERVAL,
    *,
    fair: bool = False,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """How often the truth is in the ensemble's central interval, ends included.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`.
    interval : float or list of float
        Its probability: 0.8 runs from the 0.1 quantile to the 0.9 quantile.
    fair : bool
        Take the ith of M members as the i / (M + 1) quantile, so that a calibrated ensemble covers
        `interval`. With the usual quantiles it covers about (M - 1) / (M + 1) times that.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, from 0 to 1. A list adds `interval`.
    """
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    return evaluation.evaluate(partial(coverage_metric, interval=interval, fair=fair))
