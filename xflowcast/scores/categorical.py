"""Scores of categories: the ranked probability score, and the contingency table of an event."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.names import CATEGORY, EDGE_DIMS
from xflowcast.labels.thresholds import THRESHOLD, Threshold
from xflowcast.scores.engine.climatology import Record
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import (
    Dims,
    Levels,
    Options,
    Period,
    RoleNames,
    check_levels,
    documented,
)
from xflowcast.scores.engine.metric import Metric, weighted_mean
from xflowcast.scores.engine.outcomes import ABOVE, Event, Outcome, for_each_event, of_events
from xflowcast.scores.engine.points import Points
from xflowcast.scores.engine.seasons import TERCILES, edges_of
from xflowcast.scores.engine.stated_events import above_each_edge, holds_probabilities
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.events import evaluate_event, squared_errors, statistics
from xflowcast.scores.kernels.summary import Needs

EDGE = "edge "  # begins the name of its field, so that a scorecard can hold thresholds as well
_FIXED = re.compile(r"^(above|below|up to) (?!.*%).*\d")  # as `categories` labels them

# From the shares of all cases that were hits, that were forecast, and that happened.
Formula = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _equitable_threat(hit: np.ndarray, forecast: np.ndarray, happened: np.ndarray) -> np.ndarray:
    by_chance = forecast * happened
    return np.asarray((hit - by_chance) / (forecast + happened - hit - by_chance))


# For each: its long name, formula, perfect value and limits.
CONTINGENCY: dict[str, tuple[str, Formula, float, tuple[float, float]]] = {
    "hit_rate": ("hit rate", lambda hit, _, happened: hit / happened, 1, (0, 1)),
    "false_alarm_ratio": ("false-alarm ratio", lambda hit, said, _: 1 - hit / said, 0, (0, 1)),
    "frequency_bias": ("frequency bias", lambda _, said, happened: said / happened, 1, (0, np.inf)),
    "csi": ("critical success index", lambda hit, a, b: hit / (a + b - hit), 1, (0, 1)),
    "ets": ("equitable threat score", _equitable_threat, 1, (-1 / 3, 1)),
}


def _table_sums(points: Points) -> list[np.ndarray]:
    def sums(points: Points, outcome: Outcome) -> list[np.ndarray]:
        forecast = outcome.probability
        return [points.total(forecast * outcome.happened), points.total(forecast)]

    return for_each_event(points, sums)


def _from_table(formula: Formula, sums: np.ndarray) -> np.ndarray:
    return np.asarray(formula(*np.moveaxis(sums[..., :-1] / sums[..., -1:], -1, 0)))


def contingency_metric(scored: ScoredVariable, event: Event, name: str) -> Metric:
    long_name, formula, perfect, ends = CONTINGENCY[name]
    finish = partial(_from_table, formula)
    metric = Metric(
        name, long_name, "1", Needs.NOTHING, _table_sums, 4, finish, limits=ends, perfect=perfect
    )
    return of_events(scored, event, metric)


def _whole_table_metric(scored: ScoredVariable, event: Event) -> Metric:
    def finish(sums: np.ndarray) -> np.ndarray:
        return np.stack([_from_table(row[1], sums) for row in CONTINGENCY.values()], -1)

    coords = statistics(*CONTINGENCY)
    metric = Metric(
        "contingency", "contingency scores", "1", Needs.NOTHING, _table_sums, 4, finish, coords
    )
    return of_events(scored, event, metric)


def with_edges(
    evaluation: Evaluation[Data], edges: Threshold | None, quantiles: Levels
) -> tuple[Evaluation[Data], Event | tuple[float, ...]]:
    """Add the edges of categories, and return them too, or the quantiles that they are."""
    if holds_probabilities(evaluation):
        data = evaluation.forecast.data
        if "climatological_probability" in data.coords:
            quantiles = data["climatological_probability"].values.cumsum()[:-1]
        elif edges is None and any(_FIXED.search(str(x)) for x in data.indexes.get(CATEGORY, ())):
            raise InputError(
                f"The categories {data[CATEGORY].values.tolist()} have fixed edges. Pass those as "
                "edges=."
            )
        evaluation = above_each_edge(evaluation)
        count = len(check_levels("quantiles", quantiles) if edges is None else _edges(edges).texts)
        if count != evaluation.forecast.ensemble_size:
            raise InputError(
                f"The forecast has {evaluation.forecast.ensemble_size + 1} categories, but got "
                f"{count} edges between them. Pass the edges= or quantiles= that it was made with."
            )
    if edges is None:
        record = Record.of(evaluation, "the edges of categories", "Pass edges=.")
        learned = edges_of(record.truth, quantiles, "Or pass edges=.")
        return evaluation.with_field(EDGE + ABOVE, learned), check_levels("quantiles", quantiles)
    event = _edges(edges)
    return event.added_to(evaluation, EDGE), event


def _edges(edges: Threshold) -> Event:
    if isinstance(edges, xr.DataArray | xr.Dataset):
        edges = edges.rename({dim: THRESHOLD for dim in EDGE_DIMS if dim in edges.dims})
    return Event.of(edges, None, "edges")


def rps_metric(
    scored: ScoredVariable, edges: Event | tuple[float, ...], fair: bool = True
) -> Metric:
    """It is the sum of the Brier scores of being above each edge."""
    scored.require_members("rps")
    scored.require_linear("rps")
    fair = scored.is_fair(fair)

    def finish(sums: np.ndarray) -> np.ndarray:
        return np.asarray(weighted_mean(sums.reshape(*sums.shape[:-1], -1, 3)).sum(-1))

    sums = partial(for_each_event, sums=partial(squared_errors, fair=fair), prefix=EDGE)
    metric = Metric("rps", "ranked probability score", "1", Needs.NOTHING, sums, 3)
    if isinstance(edges, Event):
        metric, described = of_events(scored, edges, metric), ", ".join(edges.sides[ABOVE].texts)
    else:
        metric = replace(metric, size=3 * len(edges))
        described = f"quantiles {', '.join(f'{level:.3g}' for level in edges)} of the truth"
    attrs = {"estimator": "fair" if fair else "plain", "edges": described}
    return replace(metric, finish=finish, coords={}, attrs=attrs, limits=(0, metric.size / 3))


@documented
def rps(
    forecast: Data,
    truth: Labelled,
    edges: Threshold | None = None,
    quantiles: Levels = TERCILES,
    fair: bool = True,
    *,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Ranked probability score, summed over the edges between categories.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`.
    edges : list, DataArray or Dataset, optional
        As the threshold of `brier`. A field lists its edges along `quantile` or `threshold`. A
        value equal to an edge belongs to the lower category.
    quantiles : list of float
        Without `edges`, these quantiles of the truth are the edges, by place and season. The year
        that is scored is left out of them.
    fair : bool
        Remove the part that is due to the finite size of the ensemble.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left. For terciles, a forecast of no skill has 4/9.
    """
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    evaluation, used = with_edges(evaluation, edges, quantiles)
    return evaluation.evaluate(partial(rps_metric, edges=used, fair=fair))


@documented
def contingency(
    forecast: Data,
    truth: Labelled,
    threshold: Threshold | None = None,
    *,
    below: Threshold | bool | None = None,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Scores from the hits, misses and false alarms of an event.

    Parameters
    ----------
    forecast, truth, threshold, below
        As for `brier`. The forecast needs no members. If it has some, each counts as a forecast
        in one table.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left and `statistic`: "hit_rate", "false_alarm_ratio",
        "frequency_bias", "csi" (critical success index) and "ets" (equitable threat score).
    """
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    return evaluate_event(evaluation, threshold, below, _whole_table_metric)
