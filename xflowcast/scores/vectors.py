"""Scores of vector fields, averaged over all leads up to each."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.decoding import as_dataset
from xflowcast.labels.naming import read_leads
from xflowcast.labels.units import conversion, units_of
from xflowcast.limits import as_names
from xflowcast.scores.engine.evaluation import Evaluation
from xflowcast.scores.engine.keywords import Dims, Options, Period, RoleNames, documented
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.points import Points
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.kernels.summary import Needs

Components = str | Iterable[str] | None
# From sums over components of forecast squared, truth squared, their product and error squared.
Formula = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

COMPONENT = "__component__"


def _stacked(data: xr.Dataset, names: list[str], units: str | None) -> xr.DataArray:
    if len({frozenset(data[name].dims) for name in names}) > 1:
        raise InputError(
            f"Expected the components {names} on the same dimensions. Name them with components=."
        )
    converted = {
        name: conversion(units_of(data[name]), units, name).apply(data[name]) for name in names
    }
    return (
        data[names]
        .assign(converted)
        .to_dataarray(COMPONENT)
        .drop_vars(COMPONENT)
        .drop_attrs(deep=False)
    )


def _evaluate(
    name: str,
    formula: Formula,
    forecast: Data,
    truth: Labelled,
    components: Components,
    options: Options,
) -> Data:
    named = as_names(components)
    evaluation: Evaluation[Any] = Evaluation.of(
        forecast if not set(named) & set(as_dataset(forecast).data_vars) else forecast[list(named)],
        truth,
        options,
    )
    data, dims = evaluation.forecast.data, tuple(dim for dim in named if dim in forecast.dims)
    if unknown := [x for x in named if x not in dims and x not in data.data_vars]:
        raise InputError(
            f"Expected components to name variables or a dimension, but got {unknown}."
        )
    if isinstance(forecast, xr.Dataset) and not dims:
        variables, paired = evaluation.forecast.variables, evaluation.operands["truth"]
        units, dims = units_of(data[variables[0]]), (COMPONENT,)
        observed = _stacked(
            paired.original.data, [paired.counterpart(variable) for variable in variables], units
        )
        evaluation = Evaluation.of(_stacked(data, variables, units).rename(name), observed, options)

    def sums(points: Points) -> list[np.ndarray]:
        ours, theirs, axes = points.forecast.mean, points.truth.astype("f8"), points.axes(dims)
        products = (ours * ours, theirs * theirs, ours * theirs, points.error**2)
        values, undefined = formula(
            *(np.broadcast_to(x, points.shape).sum(axes, keepdims=True) for x in products)
        )
        counted = points.scored.all(axes, keepdims=True) & ~undefined
        return [points.total(values, counted), points.total(1.0, counted)]

    metric = Metric(name, name.replace("_", " "), "1", Needs.MOMENTS, sums, whole=dims)
    result = _up_to_each_lead(
        evaluation.evaluate(lambda scored: metric, also_reduce=dims), evaluation
    )
    return (
        result.to_dataset() if isinstance(forecast, xr.Dataset) and dims == (COMPONENT,) else result
    )


def _up_to_each_lead(result: Any, evaluation: Evaluation[Any]) -> Any:
    forecast = evaluation.forecast
    dims = [dim for dim in forecast.lead_dims if dim in result.dims]
    if not dims:
        return result
    order = np.argsort(read_leads(forecast.data[forecast.naming.lead_time])[0])
    ordered = result.isel({dims[0]: order})
    with xr.set_options(keep_attrs=True):
        running = ordered.cumsum(dims[0], skipna=False) / xr.Variable(
            dims[0], np.arange(1, len(order) + 1)
        )
    return running.assign_coords(ordered.coords).isel({dims[0]: np.argsort(order)})


@documented
def relative_mse(
    forecast: Data,
    truth: Labelled,
    *,
    components: Components = None,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Mean of |forecast - truth| / |truth|, for the vector at each point. Nothing is squared.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`. An ensemble is scored by its mean. Points of zero truth are left out.
    components : str or list of str, optional
        The variables, or the dimension, that make up a vector. The default is all variables.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        With no unit. The value at a lead is the mean over all leads up to it. Variables that make
        up one vector give one variable, named for the score.
    """
    options = Options(dim, weights, skipna, names, period)
    return _evaluate(
        "relative_mse",
        lambda _, size, __, error: (np.sqrt(error / size), size == 0),
        forecast,
        truth,
        components,
        options,
    )


@documented
def cosine_similarity(
    forecast: Data,
    truth: Labelled,
    *,
    components: Components = None,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Mean cosine of the angle between the forecast vector and the true one at each point.

    Parameters
    ----------
    forecast, truth, components
        As for `relative_mse`. Points where either vector is zero are left out.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        From -1 to 1, laid out as for `relative_mse`.
    """
    options = Options(dim, weights, skipna, names, period)
    return _evaluate(
        "cosine_similarity",
        lambda a, b, dot, _: (dot / np.sqrt(a * b), a * b == 0),
        forecast,
        truth,
        components,
        options,
    )
