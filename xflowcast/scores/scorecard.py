"""Scorecards, and skill against another forecast."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.decoding import as_dataset, same_kind
from xflowcast.labels.names import CATEGORY
from xflowcast.labels.quantities import subject_of
from xflowcast.labels.thresholds import Threshold
from xflowcast.scores.catalogue import METRICS, WITHOUT_SKILL, Settings
from xflowcast.scores.engine.alignment import align
from xflowcast.scores.engine.climatology import BASELINES, CLIMATOLOGY, STRICT, baseline
from xflowcast.scores.engine.evaluation import Definition, Evaluation
from xflowcast.scores.engine.keywords import Dims, Levels, Options, Period, RoleNames, documented
from xflowcast.scores.engine.operands import ENSEMBLE, as_dask, choose_chunks
from xflowcast.scores.engine.stated_events import holds_probabilities
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.spatial import Sizes
from xflowcast.scores.tables.bootstrap import Resampling
from xflowcast.scores.tables.groups import Groups
from xflowcast.scores.tables.regions import Regions, read_regions
from xflowcast.scores.tables.tabulation import SKILL, Table, beside

Named = Mapping[str, Labelled | str]
Baselines = str | Named | Iterable[str | Named] | None

FORECAST = "forecast"
ENSEMBLE_DEFAULTS = ("crps", "rmse", "mae", "bias", "spread", "spread_skill")
SINGLE_DEFAULTS = ("rmse", "mae", "bias")
SKILL_METRICS = tuple(name for name in METRICS if name not in WITHOUT_SKILL)


@documented
def score(
    forecast: Data,
    truth: Labelled,
    *,
    metrics: str | Iterable[str] | None = None,
    baselines: Baselines = None,
    skill: str | None = None,
    regions: Regions | None = None,
    by: str | None = None,
    bootstrap: int | bool | None = None,
    threshold: Threshold | None = None,
    below: Threshold | bool | None = None,
    sizes: Sizes | None = None,
    edges: Threshold | None = None,
    quantiles: Levels | None = None,
    interval: Levels | None = None,
    climatology: Labelled | None = None,
    fair: bool | None = None,
    corrected: bool = True,
    seed: int = 0,
    progress: bool = True,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Make a scorecard at once, computing a lazy forecast only once for all of it.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`.
    metrics : str or list of str, optional
        The default is "crps", "rmse", "mae", "bias", "spread" and "spread_skill", and "brier" if
        there is a threshold. Others are "acc", "correlation", "energy_score", "variogram_score",
        "rps", "pinball" (the mean over its quantiles), "coverage", and "rank_deviation": the sum
        of the rank histogram's distances from flat. With a threshold there are also "roc", "fss",
        "weighted_crps", "hit_rate", "false_alarm_ratio", "frequency_bias", "csi" and "ets".
        "count", the number of points with truth, is always added.
    baselines : str, dict or list of those, optional
        "persistence", "climatology" and "strict_climatology", which draws only from other years,
        are made from the truth. A dict names forecasts of your own, which must cover this one's
        starts and leads.
    skill : str, optional
        The baseline to give skill against, on the points that both have. One that is made from the
        truth need not be in `baselines`, and "climatology" is then the strict one.
    regions : "standard", list of str, dict or DataArray, optional
        WeatherBench 2's regions, or some of them by name; masks along `region`; or a dict from
        names to masks or to boxes, as in {"name": {"lat": (south, north), "lon": (west, east)}}.
    by : {"season", "month", "year", "hour"}, optional
        Score apart by that part of the valid time.
    bootstrap : int or True, optional
        The number of resamples of blocks of starts, for 95% bands. True is 1,000.
    threshold, below, sizes, edges, quantiles, interval, climatology, corrected
        As for `brier`, `fss`, `rps`, `pinball`, `coverage`, `acc` and `spread_skill`.
    fair : bool, optional
        Whether to remove the effect of an ensemble's size, from the scores that can. The default
        is each score's own, or True for skill against climatology, whose size is arbitrary.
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
        "forecast - <baseline>", whose bands are paired. `skill` adds the source "skill". `regions`
        adds `region`, and `by` a dimension of its name. A list of thresholds, sizes or intervals
        adds a dimension, along which other metrics repeat.
    """
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    settings = Settings(
        threshold, below, sizes, edges, quantiles, interval, climatology, fair, corrected
    )
    if evaluation.forecast.issued:
        defaults = ["crps", "pinball"]
    elif holds_probabilities(evaluation):
        defaults = ["rps" if CATEGORY in evaluation.forecast.data.dims else "brier"]
    elif evaluation.forecast.naming.ensemble:
        defaults = [*ENSEMBLE_DEFAULTS, *["brier"] * settings.has_event]
    else:
        defaults = [*SINGLE_DEFAULTS, *["ets"] * settings.has_event]
    chosen = [
        limits.check_choice("each metric", name, METRICS)
        for name in limits.as_names(metrics) or defaults
    ]
    named = _by_name(baselines, skill)
    table = _table(evaluation, bootstrap, seed, regions, by, skill, named)
    listed = list(dict.fromkeys([*chosen, "count"]))
    sources, definitions = _prepared(evaluation, settings, listed, named, table)
    return table.fill(sources, definitions, progress=progress)


@documented
def skill(
    forecast: Data,
    truth: Labelled,
    reference: Labelled | str,
    *,
    metric: str = "crps",
    bootstrap: int | bool | None = None,
    threshold: Threshold | None = None,
    below: Threshold | bool | None = None,
    sizes: Sizes | None = None,
    edges: Threshold | None = None,
    quantiles: Levels | None = None,
    interval: Levels | None = None,
    climatology: Labelled | None = None,
    fair: bool | None = None,
    seed: int = 0,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """The share of the way from a reference's score to a perfect one. 0 is no better, 1 perfect.

    For an error such as CRPS, that is one minus the forecast's score over the reference's.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`.
    reference : Dataset, DataArray, "persistence" or "climatology"
        Another forecast that covers this one's labels, with or without members, or a fixed field.
        The climatology is drawn from the truth's other years.
    metric : str
        Any metric of `score` but "bias", "spread", "spread_skill" and "count".
    bootstrap, seed
        As for `score`. With bands the result is computed at once.
    threshold, below, sizes, edges, quantiles, interval, climatology, fair
        As for `score`.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, with no unit. Both scores use the same points.
        `bootstrap` adds `bound`.
    """
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    settings = Settings(threshold, below, sizes, edges, quantiles, interval, climatology, fair)
    limits.check_choice("metric", metric, SKILL_METRICS)
    named = _by_name({"reference": reference}, "reference")
    table = _table(evaluation, bootstrap, seed, None, None, "reference", named)
    sources, definitions = _prepared(evaluation, settings, [metric], named, table)
    if table.resampling:
        card = as_dataset(table.fill(sources, definitions, progress=True))
        result = card.sel(source=SKILL, metric=metric, drop=True)
    else:
        result = _lazy_skill(sources, definitions[0], table.at_least_chance)
    for name, array in result.data_vars.items():
        event = definitions[0](sources[FORECAST].scored(str(name))).attrs.get("event")
        array.attrs = {"long_name": f"skill in {metric}", "units": "1"}
        array.attrs |= subject_of(evaluation.forecast.data[name]) | (
            {"event": event} if event else {}
        )
    return same_kind(result, forecast)


def _lazy_skill(
    sources: Mapping[str, Evaluation[Data]], define: Definition, at_least_chance: bool
) -> xr.Dataset:
    def scores(own: Evaluation[Data], other: str) -> xr.Dataset:
        if beside(other) not in own.fields:
            return as_dataset(own.evaluate(define))
        return as_dataset(own.evaluate(lambda scored: define(scored).only(beside(other))))

    (first, ours), (second, theirs) = sources.items()
    metric = define(ours.scored(ours.forecast.variables[0]))
    extra = [list(metric.coords)]
    result: xr.Dataset = xr.apply_ufunc(
        metric.skill,
        scores(ours, second),
        scores(theirs, first),
        kwargs={"at_least_chance": at_least_chance},
        input_core_dims=2 * extra,
        output_core_dims=extra,
        dask="parallelized",
        output_dtypes=["f8"],
        keep_attrs=True,
    )
    return result.drop_attrs(deep=False)


def _by_name(baselines: Baselines, skill: str | None) -> dict[str, Labelled | str]:
    entries: Iterable[Any] = (
        [baselines] if isinstance(baselines, str | Mapping | xr.DataArray) else baselines or []
    )
    named: dict[str, Labelled | str] = {}
    for entry in entries:
        if isinstance(entry, xr.Dataset) or not isinstance(entry, str | Mapping):
            raise InputError(
                "Expected baselines to have names. Pass a dict, as in {'name': forecast}, or a "
                "list of names and dicts."
            )
        for name, other in ({entry: entry} if isinstance(entry, str) else entry).items():
            is_repeat = isinstance(other, str) and str(named.get(name)) == other
            if name == FORECAST or (skill and name == SKILL) or (name in named and not is_repeat):
                raise InputError(
                    f"A baseline cannot be called {name!r}, which is taken. Give it another name."
                )
            named[name] = other
    if skill is not None:
        if not isinstance(skill, str):
            raise InputError(
                "Expected skill to name a baseline, as in skill='climatology', or "
                "baselines={'name': forecast}, skill='name'."
            )
        limits.check_choice("skill", skill, list(dict.fromkeys([*named, *BASELINES])))
        other = named.setdefault(skill, skill)
        named[skill] = STRICT if isinstance(other, str) and other == CLIMATOLOGY else other
    return named


def _table(
    evaluation: Evaluation[Data],
    bootstrap: int | bool | None,
    seed: int,
    regions: Regions | None,
    by: str | None,
    skill: str | None,
    named: Named,
) -> Table:
    limits.check_count("seed", seed, limits.LABEL, least=0)
    forecast, against = evaluation.forecast, named[skill] if skill else None
    groups = None if by is None else Groups.of(by, forecast)
    table = Table(
        groups=groups,
        resampling=Resampling.of(bootstrap, seed, evaluation, groups) if bootstrap else None,
        skill=skill,
        at_least_chance=isinstance(against, str) and against == STRICT,
    )
    if regions is None:
        return table
    averaged = {name: evaluation.reduced(name) for name in forecast.variables}
    labels, zones = read_regions(regions, forecast, averaged)
    return replace(table, regions=labels, zones=zones)


def _prepared(
    evaluation: Evaluation[Data],
    settings: Settings,
    metrics: Sequence[str],
    named: Named,
    table: Table,
) -> tuple[dict[str, Evaluation[Data]], list[Definition]]:
    """Return the same evaluation of the forecast and of each baseline, and what to score."""
    if table.at_least_chance and settings.fair is None:
        settings = replace(settings, fair=True)
    evaluation, definitions = settings.define(metrics, evaluation)
    sources = {FORECAST: evaluation}
    for name, other in named.items():
        if isinstance(other, str):
            aligned = baseline(evaluation, limits.check_choice("a baseline", other, BASELINES))
        else:
            aligned = align(
                evaluation.forecast,
                other,
                "the baseline",
                ensemble=True,
                broadcast=True,
            ).complete()
        sources[name] = replace(
            evaluation,
            forecast=aligned.as_forecast(),
            skipna=evaluation.skipna or isinstance(other, str),  # the truth's gaps are its gaps
            is_lazy=evaluation.is_lazy or aligned.labels.is_lazy,
        )
        # Two forecasts are compared only where both have a value.
        is_compared = table.resampling or name == table.skill
        for one, two in ((FORECAST, name), (name, FORECAST)):
            if is_compared and sources[two].skipna:
                sources[one] = sources[one].with_field(
                    beside(two), _has_value(sources[two]), is_lazy=sources[two].is_lazy
                )
    return sources, definitions


def _has_value(evaluation: Evaluation[Data]) -> dict[str, xr.Variable]:
    members = {name: evaluation.forecast.members(name) for name in evaluation.forecast.variables}
    return {
        name: as_dask(values, choose_chunks(values, (ENSEMBLE,))).notnull().any(ENSEMBLE)
        for name, values in members.items()
    }
