"""Scores of the probability that a value exceeds a threshold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import xarray as xr
from scipy.special import ndtr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Labelled
from xflowcast.scores.engine.alignment import align
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import Dims, Options, Period, RoleNames, documented
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.points import Points
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.kernels.summary import Needs

Threshold = float | Mapping[str, float] | xr.Dataset | xr.DataArray

MOMENT_LEVELS = 100  # of probability, for the ROC of a Gaussian
MOST_BINS = 10_000


def _forecast_and_outcome(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Return the probability of the event, and whether it happened."""
    forecast, threshold = points.forecast, points.fields["threshold"]
    # In each array's own precision: a float32 0.1 is not above a threshold of 0.1.
    happened = points.truth > threshold.astype(points.truth.dtype)
    if forecast.is_moments:
        excess = forecast.mean - threshold
        return np.where(
            forecast.variance() == 0, excess > 0, ndtr(excess / np.sqrt(forecast.variance()))
        ), happened
    above = (forecast.values > threshold.astype(forecast.values.dtype)).sum(
        forecast.axis, keepdims=True
    )
    return above / forecast.count, happened


def _evaluate(
    forecast: Data,
    truth: Labelled,
    threshold: Threshold,
    options: Options,
    define: Callable[[ScoredVariable], Metric],
) -> Data:
    evaluation = Evaluation.of(forecast, truth, options)
    if isinstance(threshold, Real) and not np.isnan(float(threshold)):
        levels: Labelled = xr.DataArray(float(threshold))
    elif isinstance(threshold, xr.Dataset | xr.DataArray):
        levels = threshold.drop_vars("quantile", errors="ignore")
    elif isinstance(threshold, Mapping):
        levels = xr.Dataset(threshold)
    else:
        raise InputError(
            "Expected threshold to be a number, a dict with one for each variable, or a field, "
            f"but got {threshold!r:.60}. Call once for each of several."
        )

    def described(scored: ScoredVariable) -> Metric:
        metric = define(scored)
        scored.require_members(metric.name)
        value = threshold.get(scored.name) if isinstance(threshold, dict) else threshold
        return replace(
            metric,
            attrs={
                **metric.attrs,
                "event": f"above {value if isinstance(value, Real) else 'a field'}",
            },
        )

    placed = align(evaluation.forecast, levels, "the threshold", broadcast=True)
    return evaluation.adding("threshold", placed).evaluate(described)


@documented
def brier(
    forecast: Data,
    truth: Labelled,
    threshold: Threshold,
    *,
    fair: bool = False,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Mean squared error of the probability that a value is above a threshold.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`.
    threshold : float, dict, Dataset or DataArray
        In the forecast's units: one number, one for each variable, or a field such as a quantile.
    fair : bool
        Remove the part that is due to the finite size of the ensemble.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, from 0 to 1.
    """
    options = Options(dim, weights, skipna, names, period)

    def sums(points: Points) -> list[np.ndarray]:
        probability, happened = _forecast_and_outcome(points)
        values = (probability - happened) ** 2
        if fair and not points.forecast.is_moments:
            values -= probability * (1 - probability) / np.maximum(points.forecast.count - 1, 1)
        return [points.total(values), points.weight]

    metric = Metric(
        "brier",
        "Brier score",
        "1",
        Needs.NOTHING,
        sums,
        attrs={"estimator": "fair" if fair else "plain"},
    )
    return _evaluate(forecast, truth, threshold, options, lambda scored: metric)


@documented
def reliability(
    forecast: Data,
    truth: Labelled,
    threshold: Threshold,
    *,
    bins: int = 10,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """How often an event happened when it was given each probability.

    Parameters
    ----------
    forecast, truth, threshold
        As for `brier`.
    bins : int
        Equal bins of probability. Each includes its lower edge, and the last also includes 1.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, `probability` (the middle of each bin) and `statistic`:
        "observed_frequency", "mean_probability", and the "share" of forecasts in the bin.
    """
    options = Options(dim, weights, skipna, names, period)
    bins = limits.check_count("bins", bins, MOST_BINS)

    def sums(points: Points) -> list[np.ndarray]:
        probability, happened = _forecast_and_outcome(points)
        index = np.minimum(np.floor(probability * bins + 1e-9), bins - 1)
        return [points.histogram(index, bins, values) for values in (happened, probability, 1.0)]

    def finish(sums: np.ndarray) -> np.ndarray:
        happened, probability, weight = np.split(sums, 3, axis=-1)
        return np.stack(
            [happened / weight, probability / weight, weight / weight.sum(-1, keepdims=True)], -1
        )

    coords = {
        "probability": xr.Variable("probability", (np.arange(bins) + 0.5) / bins),
        "statistic": xr.Variable("statistic", ["observed_frequency", "mean_probability", "share"]),
    }
    metric = Metric(
        "reliability", "reliability", "1", Needs.NOTHING, sums, 3 * bins, finish, coords
    )
    return _evaluate(forecast, truth, threshold, options, lambda scored: metric)


@documented
def roc(
    forecast: Data,
    truth: Labelled,
    threshold: Threshold,
    *,
    curve: bool = False,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Area under the relative operating characteristic of an event, or the curve itself.

    Parameters
    ----------
    forecast, truth, threshold
        As for `brier`.
    curve : bool
        Return the curve in place of its area.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left: 1 is perfect and 0.5 is no skill. The curve adds
        `probability`, at or above which the event is forecast (the last is infinite, for never),
        and `statistic`: "hit_rate" and "false_alarm_rate".
    """
    options = Options(dim, weights, skipna, names, period)

    def define(scored: ScoredVariable) -> Metric:
        levels = MOMENT_LEVELS if scored.is_moments else int(scored.members)

        def sums(points: Points) -> list[np.ndarray]:
            probability, happened = _forecast_and_outcome(points)
            index = np.floor(probability * levels + 1e-9)
            return [
                points.histogram(index, levels + 2, outcome) for outcome in (happened, ~happened)
            ]

        def rates(sums: np.ndarray) -> np.ndarray:
            at_or_above = np.stack(np.split(sums, 2, axis=-1), -1)[..., ::-1, :].cumsum(-2)[
                ..., ::-1, :
            ]
            return np.asarray(at_or_above / at_or_above[..., :1, :])

        def area(sums: np.ndarray) -> np.ndarray:
            return np.asarray(-np.trapezoid(*np.moveaxis(rates(sums), -1, 0)))

        coords = {
            "probability": xr.Variable(
                "probability", np.append(np.arange(levels + 1) / levels, np.inf)
            ),
            "statistic": xr.Variable("statistic", ["hit_rate", "false_alarm_rate"]),
        }
        metric = Metric(
            "roc", "area under the ROC curve", "1", Needs.NOTHING, sums, 2 * levels + 4, area
        )
        return (
            replace(metric, long_name="ROC curve", finish=rates, coords=coords) if curve else metric
        )

    return _evaluate(forecast, truth, threshold, options, define)
