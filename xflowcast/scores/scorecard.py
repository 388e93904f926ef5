"""Scorecards, and skill against another forecast."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.decoding import as_dataset, same_kind
from xflowcast.scores import deterministic, probabilistic
from xflowcast.scores.engine.alignment import Aligned, align
from xflowcast.scores.engine.climatology import BASELINES, baseline, with_climatology
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import Dims, Options, Period, RoleNames, documented
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.tables import tabulate
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.kernels.summary import Needs

Baselines = str | Iterable[str] | Mapping[str, Labelled | str] | None

DEFAULT_RESAMPLES, LEAST_RESAMPLES, MOST_RESAMPLES = 1000, 20, 100_000


def count_metric(scored: ScoredVariable) -> Metric:
    return Metric(
        "count",
        "points scored",
        "1",
        Needs.NOTHING,
        lambda p: [p.count()],
        1,
        lambda sums: sums[..., 0],
    )


METRICS: dict[str, Callable[[ScoredVariable], Metric]] = {
    "crps": probabilistic.crps_metric,
    "rmse": deterministic.rmse_metric,
    "mae": deterministic.mae_metric,
    "bias": deterministic.bias_metric,
    "acc": deterministic.acc_metric,
    "spread": probabilistic.spread_metric,
    "spread_skill": probabilistic.spread_skill_metric,
    "rank_deviation": probabilistic.rank_deviation_metric,
    "energy_score": probabilistic.energy_metric,
    "count": count_metric,
}
ENSEMBLE_DEFAULTS = ("crps", "rmse", "mae", "bias", "spread", "spread_skill")
SINGLE_DEFAULTS = ("rmse", "mae", "bias")
SKILL_METRICS = ("crps", "rmse", "mae", "energy_score")


@documented
def score(
    forecast: Data,
    truth: Labelled,
    *,
    metrics: str | Iterable[str] | None = None,
    baselines: Baselines = None,
    bootstrap: int | bool | None = None,
    fair: bool = True,
    corrected: bool = True,
    climatology: Labelled | None = None,
    seed: int = 0,
    progress: bool = True,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Make a scorecard at once, computing a lazy forecast only once for all its metrics.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`.
    metrics : str or list of str, optional
        Among "crps", "rmse", "mae", "bias", "spread" and "spread_skill", which are the default,
        and "acc", "energy_score" and "rank_deviation": the sum of the rank histogram's distances
        from flat. "count", the number of points with truth, is always added.
    baselines : list of str or dict, optional
        "persistence" and "climatology" are made from the truth. A dict names forecasts of your
        own, which must cover this one's starts and leads.
    bootstrap : int or True, optional
        The number of resamples of blocks of starts, for 95% bands. True is 1,000.
    fair, corrected, climatology
        As for `crps`, `spread_skill` and `acc`.
    seed : int
        For the resampling.
    progress : bool
        Whether to show a progress bar.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On `metric` and the dimensions that are left, with units in ``<variable>_units``.
        `baselines` adds `source`, and `bootstrap` adds `bound`. With both, `source` also has
        "forecast - <baseline>", whose bands are paired.
    """
    options = Options(dim, weights, skipna, names, period)
    evaluation = Evaluation.of(forecast, truth, options)
    defaults = ENSEMBLE_DEFAULTS if evaluation.forecast.naming.ensemble else SINGLE_DEFAULTS
    chosen = [
        limits.check_choice("each metric", name, METRICS)
        for name in limits.as_names(metrics) or defaults
    ]
    resamples = DEFAULT_RESAMPLES if bootstrap is True else bootstrap or 0
    if resamples:
        limits.check_count("bootstrap", resamples, MOST_RESAMPLES, LEAST_RESAMPLES)
    limits.check_count("seed", seed, limits.LABEL, least=0)
    if "acc" in chosen:
        evaluation = with_climatology(evaluation, climatology)
    if isinstance(baselines, xr.Dataset | xr.DataArray):
        raise InputError("Expected baselines to have names. Pass a dict, as in {'name': forecast}.")
    named = (
        baselines
        if isinstance(baselines, Mapping)
        else {name: name for name in limits.as_names(baselines)}
    )
    if "forecast" in named:
        raise InputError("A baseline cannot be called 'forecast'. Give it another name.")
    sources = {"forecast": evaluation} | {
        name: _beside(evaluation, _source(evaluation, other), isinstance(other, str))
        for name, other in named.items()
    }
    definitions = _with_options(fair, corrected)

    def define(scored: ScoredVariable) -> list[Metric]:
        return [definitions[name](scored) for name in dict.fromkeys([*chosen, "count"])]

    return tabulate(sources, define, progress=progress, resamples=resamples, seed=seed)


@documented
def skill(
    forecast: Data,
    truth: Labelled,
    reference: Labelled | str,
    *,
    metric: str = "crps",
    fair: bool = True,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """One minus a forecast's score over a reference's. 1 is perfect, and 0 is no better.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`.
    reference : Dataset, DataArray, "persistence" or "climatology"
        Another forecast that covers this one's labels, with or without members, or a fixed field.
    metric : {"crps", "rmse", "mae", "energy_score"}
    fair : bool
        As for `crps`.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, with no unit. Both scores use the same points.
    """
    options = Options(dim, weights, skipna, names, period)
    define = _with_options(fair, True)[limits.check_choice("metric", metric, SKILL_METRICS)]
    evaluation = Evaluation.of(forecast, truth, options)
    source = _source(evaluation, reference)
    # A baseline made from a truth with gaps has gaps too, and the forecast skips those as well.
    ours = evaluation.adding("reference", source).evaluate(define)
    theirs = _beside(evaluation, source, isinstance(reference, str)).evaluate(define)
    result = 1 - as_dataset(ours) / as_dataset(theirs).where(lambda scores: scores != 0)
    for array in result.data_vars.values():
        array.attrs = {"long_name": f"skill in {metric}", "units": "1"}
    return same_kind(result, forecast)


def _with_options(fair: bool, corrected: bool) -> dict[str, Callable[[ScoredVariable], Metric]]:
    return METRICS | {
        "crps": partial(probabilistic.crps_metric, fair=fair),
        "energy_score": partial(probabilistic.energy_metric, fair=fair),
        "spread_skill": partial(probabilistic.spread_skill_metric, corrected=corrected),
    }


def _source(evaluation: Evaluation[Data], other: Labelled | str) -> Aligned:
    if isinstance(other, str):
        return baseline(evaluation, limits.check_choice("a baseline", other, BASELINES))
    return align(
        evaluation.forecast, other, "the baseline", ensemble=True, broadcast=True
    ).complete()


def _beside(evaluation: Evaluation[Data], source: Aligned, has_gaps: bool) -> Evaluation[Data]:
    """Return the same evaluation of another forecast, moved onto this one's labels."""
    skipna, is_lazy = evaluation.skipna or has_gaps, evaluation.is_lazy or source.labels.is_lazy
    return replace(evaluation, forecast=source.as_forecast(), skipna=skipna, is_lazy=is_lazy)
