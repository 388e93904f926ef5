"""Several scalar scores of several forecasts, computed together and laid out along `metric`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data
from xflowcast.labels.units import units_of
from xflowcast.lazy.progress import compute
from xflowcast.scores.engine.bootstrap import bands
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.metric import Metric

LEAST_STARTS = 4
Statistic = Callable[[np.ndarray], np.ndarray]


def tabulate(
    sources: Mapping[str, Evaluation[Data]],
    define: Callable[[ScoredVariable], Sequence[Metric]],
    *,
    progress: bool,
    resamples: int = 0,
    seed: int = 0,
) -> Data:
    """Score the first source, and the others beside it, computing each forecast once."""
    main = next(iter(sources.values()))
    start = _start_dim(main) if resamples else None
    metrics, lazy = {}, {}
    for name in main.forecast.variables:
        for source, evaluation in sources.items():
            metrics[name, source] = define(evaluation.scored(name))
            reduced = tuple(dim for dim in evaluation.reduced(name) if dim != start)
            lazy[name, source] = evaluation.sums(name, metrics[name, source], reduced)
    arrays = compute(*(sums.data for sums in lazy.values()), label="scoring", show=progress)
    sums = {key: lazy[key].copy(data=array) for key, array in zip(lazy, arrays, strict=True)}

    coords: dict[str, xr.Variable] = {}
    variables, (first, *others) = {}, sources
    for name in main.forecast.variables:
        order = sorted(sums[name, first].dims, key=lambda dim: dim != start)
        parts = {
            source: _split(metrics[name, source], sums[name, source].transpose(*order).values)
            for source in sources
        }
        rows = list(parts.values())
        if start is None:
            values = np.array([[[statistic(own)] for statistic, own in row] for row in rows])
        else:
            rows += [list(map(_difference, parts[first], parts[source])) for source in others]
            in_time = np.argsort(_start_labels(main, start), kind="stable")
            values = np.array(
                [
                    [bands(statistic, own[in_time], resamples, seed) for statistic, own in row]
                    for row in rows
                ]
            )
            for n, metric in enumerate(metrics[name, first]):
                ends = values[: len(sources), n, 1:]
                ends.clip(*metric.limits, out=ends)
        listed = metrics[name, first]
        table = xr.Variable(
            ("source", "metric", "bound", *(dim for dim in order[:-1] if dim != start)), values
        )
        table.attrs = {f"{m.name}_{key}": text for m in listed for key, text in m.attrs.items()}
        variables[name] = table.squeeze(["source"] * (not others) + ["bound"] * (not start))
        units = [metric.units_from(units_of(main.forecast.data[name])) or "" for metric in listed]
        coords |= {
            "metric": xr.Variable("metric", [m.name for m in listed]),
            f"{name}_units": xr.Variable("metric", units),
        }
    if others:
        differences = [f"{first} - {source}" for source in others if start]
        coords["source"] = xr.Variable("source", [*sources, *differences])
    if start:
        coords["bound"] = xr.Variable("bound", ["value", "lower", "upper"])
    return main.labelled(variables, coords)


def _split(metrics: Sequence[Metric], sums: np.ndarray) -> list[tuple[Statistic, np.ndarray]]:
    ends = list(accumulate(metric.size for metric in metrics))
    return list(
        zip((metric.value for metric in metrics), np.split(sums, ends[:-1], axis=-1), strict=True)
    )


def _difference(
    ours: tuple[Statistic, np.ndarray], theirs: tuple[Statistic, np.ndarray]
) -> tuple[Statistic, np.ndarray]:
    """Join two sets of sums, so that they are always resampled with the same starts."""
    size = ours[1].shape[-1]
    both = np.concatenate([ours[1], theirs[1]], -1)
    return lambda sums: ours[0](sums[..., :size]) - theirs[0](sums[..., size:]), both


def _start_dim(evaluation: Evaluation[Data]) -> str:
    forecast = evaluation.forecast
    leads = forecast.lead_dims
    reduced = evaluation.reduced(forecast.variables[0])
    dims = [dim for dim in forecast.time_dims if dim not in leads and dim in reduced]
    if not dims or forecast.data.sizes[dims[0]] < LEAST_STARTS:
        raise InputError(
            f"bootstrap= resamples starts, so it expects at least {LEAST_STARTS} of them, along a "
            "dimension that is averaged over, but those are "
            f"{ {d: forecast.data.sizes[d] for d in reduced} }."
        )
    return dims[0]


def _start_labels(evaluation: Evaluation[Data], dim: str) -> np.ndarray:
    data, naming = evaluation.forecast.data, evaluation.forecast.naming
    labels = data[naming.init_time or naming.valid_time or dim]
    return labels.values if labels.dims == (dim,) else data[dim].values
