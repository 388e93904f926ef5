"""Scores of the probability of an event: a value above a threshold, or below one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xflowcast import limits
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.thresholds import Threshold
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import (
    Dims,
    Options,
    Period,
    RoleNames,
    documented,
)
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.outcomes import Event, Outcome, for_each_event, of_events
from xflowcast.scores.engine.points import Points
from xflowcast.scores.engine.stated_events import with_event
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.kernels.summary import Needs

MOMENT_LEVELS = 100  # of probability, where there are no members to count
MOST_BINS = 10_000
ROUNDING = 1e-9  # keeps a share such as 7/10 out of the bin below its own


def evaluate_event(
    evaluation: Evaluation[Data],
    threshold: Threshold | None,
    below: Threshold | bool | None,
    define: Callable[[ScoredVariable, Event], Metric],
) -> Data:
    evaluation, event = with_event(evaluation, threshold, below)
    return evaluation.evaluate(lambda scored: define(scored, event))


def statistics(*names: str) -> dict[str, xr.Variable]:
    return {"statistic": xr.Variable("statistic", list(names))}


def squared_errors(points: Points, outcome: Outcome, fair: bool) -> list[np.ndarray]:
    forecast, probability = points.forecast, outcome.probability
    values = probability - outcome.happened
    values *= values
    if fair and not forecast.is_moments:
        unfair = 1 - probability
        unfair *= probability
        unfair *= 1 / np.maximum(forecast.count - 1, 1)
        values -= unfair
    return [points.total(values)]


def brier_metric(scored: ScoredVariable, event: Event, fair: bool = False) -> Metric:
    scored.require_members("brier")
    fair = scored.is_fair(fair)
    sums = partial(for_each_event, sums=partial(squared_errors, fair=fair))
    attrs = {"estimator": "fair" if fair else "plain"}
    metric = Metric("brier", "Brier score", "1", Needs.NOTHING, sums, 3, attrs=attrs, limits=(0, 1))
    return of_events(scored, event, metric)


def _decomposition_metric(scored: ScoredVariable, event: Event, fair: bool) -> Metric:
    scored.require_members("brier")
    fair = scored.is_fair(fair)
    bins = _levels(scored) + 1

    def sums(points: Points, outcome: Outcome) -> list[np.ndarray]:
        index = np.rint(outcome.probability * (bins - 1))
        both = [part for own in (fair, False) for part in squared_errors(points, outcome, own)]
        return [*_by_probability(points, outcome, index, bins), *both]

    def finish(sums: np.ndarray) -> np.ndarray:
        happened, probability, weight = np.split(sums[..., : 3 * bins], 3, axis=-1)
        score, plain, rate = np.moveaxis(sums[..., -4:-1] / sums[..., -1:], -1, 0)
        gaps = np.where(weight == 0, 0, (probability - happened) ** 2 / weight)
        reliability, uncertainty = gaps.sum(-1) / sums[..., -1], rate * (1 - rate)
        # Resolution is what is left, so it takes in any differences within a bin.
        resolution = reliability + uncertainty - plain
        return np.stack([score, reliability - (plain - score), resolution, uncertainty], -1)

    metric = Metric(
        "brier",
        "Brier score",
        "1",
        Needs.NOTHING,
        partial(for_each_event, sums=sums),
        3 * bins + 4,
        finish,
        statistics("brier", "reliability", "resolution", "uncertainty"),
        attrs={"estimator": "fair" if fair else "plain"},
    )
    return of_events(scored, event, metric)


def _reliability_metric(scored: ScoredVariable, event: Event, bins: int) -> Metric:
    scored.require_members("reliability")

    def sums(points: Points, outcome: Outcome) -> list[np.ndarray]:
        index = np.minimum(np.floor(outcome.probability * bins + ROUNDING), bins - 1)
        return _by_probability(points, outcome, index, bins)

    def finish(sums: np.ndarray) -> np.ndarray:
        happened, probability, weight = np.split(sums[..., :-2], 3, axis=-1)
        return np.stack([happened / weight, probability / weight, weight / sums[..., -1:]], -1)

    coords = {"probability": xr.Variable("probability", (np.arange(bins) + 0.5) / bins)}
    coords |= statistics("observed_frequency", "mean_probability", "share")
    each = partial(for_each_event, sums=sums)
    metric = Metric(
        "reliability", "reliability", "1", Needs.NOTHING, each, 3 * bins + 2, finish, coords
    )
    return of_events(scored, event, metric)


def roc_metric(scored: ScoredVariable, event: Event, curve: bool = False) -> Metric:
    scored.require_members("roc")
    levels = _levels(scored)

    def sums(points: Points, outcome: Outcome) -> list[np.ndarray]:
        index = np.floor(outcome.probability * levels + ROUNDING)
        return [points.histogram(index + (1 - outcome.happened) * (levels + 2), 2 * levels + 4)]

    def rates(sums: np.ndarray) -> np.ndarray:
        downward = np.stack(np.split(sums[..., :-2], 2, axis=-1), -1)[..., ::-1, :]
        at_or_above = downward.cumsum(-2)[..., ::-1, :]
        return np.asarray(at_or_above / at_or_above[..., :1, :])

    def area(sums: np.ndarray) -> np.ndarray:
        return np.asarray(-np.trapezoid(*np.moveaxis(rates(sums), -1, 0)))

    metric = Metric(
        "roc",
        "area under the ROC curve",
        "1",
        Needs.NOTHING,
        partial(for_each_event, sums=sums),
        2 * levels + 6,
        area,
        limits=(0, 1),
        perfect=1,
        chance=0.5,
    )
    if curve:
        cuts = xr.Variable("probability", np.append(np.arange(levels + 1) / levels, np.inf))
        coords = {"probability": cuts, **statistics("hit_rate", "false_alarm_rate")}
        metric = replace(metric, long_name="ROC curve", finish=rates, coords=coords)
    return of_events(scored, event, metric)


def _levels(scored: ScoredVariable) -> int:
    return MOMENT_LEVELS if scored.is_moments else int(scored.members)


def _by_probability(
    points: Points, outcome: Outcome, index: np.ndarray, bins: int
) -> list[np.ndarray]:
    return [points.histogram(index, bins, x) for x in (outcome.happened, outcome.probability, 1.0)]


@documented
def brier(
    forecast: Data,
    truth: Labelled,
    threshold: Threshold | None = None,
    *,
    below: Threshold | bool | None = None,
    decompose: bool = False,
    fair: bool = False,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Mean squared error of the probability of an event.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`.
    threshold : float, str, list, dict, Dataset or DataArray
        The event is a value strictly above it. It is a number in the forecast's units, text such
        as "10 mm/day", a list of those, one for each variable, or a field: a map, or by `month`
        or `dayofyear`.
    below : as `threshold`, or True
        The event is a value strictly below it, or between the two if both are given. True turns
        `threshold` round.
    decompose : bool
        Also give the parts of brier = reliability - resolution + uncertainty, along `statistic`.
    fair : bool
        Remove the part that is due to the finite size of the ensemble.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, from 0 to 1. A list adds `threshold`.

    Examples
    --------
    >>> import xarray as xr
    >>> members = xr.DataArray([[271.0, 272, 272, 275]] * 2, dims=("day", "member"))
    >>> truth = xr.DataArray([270.0, 276], dims="day")
    >>> float(members.assign_attrs(units="K").flowcast.brier(truth, below="0 degC"))
    0.3125
    """
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    define = _decomposition_metric if limits.check_flag("decompose", decompose) else brier_metric
    return evaluate_event(evaluation, threshold, below, partial(define, fair=fair))


@documented
def reliability(
    forecast: Data,
    truth: Labelled,
    threshold: Threshold | None = None,
    *,
    below: Threshold | bool | None = None,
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
    forecast, truth, threshold, below
        As for `brier`.
    bins : int
        Equal bins of probability. Each includes its lower edge, and the last also includes 1.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, `probability` (the middle of each bin) and `statistic`:
        "observed_frequency", "mean_probability", and the "share" of forecasts in the bin, which
        shows their sharpness.
    """
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    define = partial(_reliability_metric, bins=limits.check_count("bins", bins, MOST_BINS))
    return evaluate_event(evaluation, threshold, below, define)


@documented
def roc(
    forecast: Data,
    truth: Labelled,
    threshold: Threshold | None = None,
    *,
    below: Threshold | bool | None = None,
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
    forecast, truth, threshold, below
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
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    return evaluate_event(evaluation, threshold, below, partial(roc_metric, curve=curve))
