"""Scores of a single forecast, or of an ensemble's mean."""

from __future__ import annotations

import numpy as np

from xflowcast.labels.axes import Data, Labelled
from xflowcast.scores.engine.climatology import with_climatology
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import Dims, Options, Period, RoleNames, documented
from xflowcast.scores.engine.metric import Metric, root_mean
from xflowcast.scores.engine.moments import Moments
from xflowcast.scores.engine.points import Points
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.kernels.summary import Needs


def rmse_metric(scored: ScoredVariable) -> Metric:
    def sums(points: Points) -> list[np.ndarray]:
        return [points.squared_error, points.weight]

    return Metric(
        "rmse", "root mean squared error", "difference", Needs.MEAN, sums, finish=root_mean
    )


def mae_metric(scored: ScoredVariable) -> Metric:
    def sums(points: Points) -> list[np.ndarray]:
        return [points.total(np.abs(points.error)), points.weight]

    return Metric("mae", "mean absolute error", "difference", Needs.MEAN, sums)


def bias_metric(scored: ScoredVariable) -> Metric:
    def sums(points: Points) -> list[np.ndarray]:
        return [points.total(points.error), points.weight]

    return Metric(
        "bias",
        "mean error",
        "difference",
        Needs.MEAN,
        sums,
        limits=(-np.inf, np.inf),
        has_skill=False,
    )


def acc_metric(scored: ScoredVariable) -> Metric:
    scored.require_linear("acc")

    def sums(points: Points) -> list[np.ndarray]:
        normal = points.fields["climatology"].astype("f8")
        points = points.where(~np.isnan(normal))
        predicted, observed = points.forecast.mean - normal, points.truth - normal
        return [points.total(x) for x in (predicted * observed, predicted**2, observed**2)]

    def finish(sums: np.ndarray) -> np.ndarray:
        return np.asarray(sums[..., 0] / np.sqrt(sums[..., 1] * sums[..., 2]))

    return Metric(
        "acc",
        "anomaly correlation",
        "1",
        Needs.MEAN,
        sums,
        3,
        finish,
        limits=(-1, 1),
        perfect=1,
        chance=0,
    )


def correlation_metric(scored: ScoredVariable) -> Metric:
    scored.require_linear("correlation")

    def finish(sums: np.ndarray) -> np.ndarray:
        return Moments.of(sums).correlation

    return Metric(
        "correlation",
        "correlation",
        "1",
        Needs.MEAN,
        Moments.sums,
        Moments.SUMS,
        finish,
        limits=(-1, 1),
        perfect=1,
        chance=0,
        is_over_time=True,
        is_centred=True,
    )


@documented
def rmse(
    forecast: Data,
    truth: Labelled,
    *,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Root mean squared error of the ensemble mean, with the root taken last.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`. The forecast needs no members.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, in the forecast's units.
    """
    options = Options(dim, weights, skipna, names, period)
    return Evaluation.of(forecast, truth, options).evaluate(rmse_metric)


@documented
def mae(
    forecast: Data,
    truth: Labelled,
    *,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Mean absolute error of the ensemble mean.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`. The forecast needs no members.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, in the forecast's units.
    """
    options = Options(dim, weights, skipna, names, period)
    return Evaluation.of(forecast, truth, options).evaluate(mae_metric)


@documented
def bias(
    forecast: Data,
    truth: Labelled,
    *,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Mean of the ensemble mean minus the truth.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`. The forecast needs no members.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, in the forecast's units.
    """
    options = Options(dim, weights, skipna, names, period)
    return Evaluation.of(forecast, truth, options).evaluate(bias_metric)


@documented
def acc(
    forecast: Data,
    truth: Labelled,
    climatology: Labelled | None = None,
    *,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Anomaly correlation of the ensemble mean: uncentred, with the ratio taken last.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`. The forecast needs no members.
    climatology : Dataset or DataArray, optional
        The normal state, along any of `dayofyear`, `month` and `hour`, or as a time series or a
        fixed map. The default is the truth's mean at that hour, within 30 days of that date in
        any year. Pass one from a long record when the truth is short.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, from -1 to 1.
    """
    options = Options(dim, weights, skipna, names, period)
    return with_climatology(Evaluation.of(forecast, truth, options), climatology).evaluate(
        acc_metric
    )


@documented
def correlation(
    forecast: Data,
    truth: Labelled,
    *,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Pearson correlation over time of the ensemble mean with the truth, averaged over points.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`. The forecast needs no members. The annual cycle is not removed: pass
        anomalies, or use `acc`. If `dim` has no time in it, this is the correlation over `dim`.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, from -1 to 1. Points where either is constant are left out.
    """
    options = Options(dim, weights, skipna, names, period)
    return Evaluation.of(forecast, truth, options).evaluate(correlation_metric)
