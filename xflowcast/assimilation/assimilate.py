"""The public `assimilate`. It checks labels at once, and is lazy if either input is."""

from __future__ import annotations

from collections.abc import Mapping

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from xflowcast import limits
from xflowcast.assimilation.filtering.analysis import Analysis, Arrays, Memory
from xflowcast.assimilation.filtering.cycle import cycle
from xflowcast.assimilation.filtering.ensemble import Ensemble
from xflowcast.assimilation.filtering.observations import Observed, read_observations
from xflowcast.assimilation.uncertainty import ErrorLike
from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.decoding import as_dataset, same_kind
from xflowcast.labels.habits.bookkeeping import REFERENCES
from xflowcast.labels.names import LAG
from xflowcast.labels.naming import check_names
from xflowcast.labels.pairing.timing import PERIODS
from xflowcast.labels.reading import Labels
from xflowcast.lazy.gather import floating
from xflowcast.model.carrying import carried_model
from xflowcast.model.model import Model, parts_of
from xflowcast.options import check_model
from xflowcast.scores.engine.keywords import Period, RoleNames


def assimilate(
    data: Data,
    observations: Labelled,
    error: ErrorLike,
    *,
    model: Model | None = None,
    radius: float | None = None,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Correct an ensemble from observations, with a square-root ensemble filter.

    The filter chooses its own localisation and inflation. Where the states carry a model, it
    borrows as much of that model's covariance as helps. An observation that is far beyond what the
    spread and its error allow is set aside, with a warning.

    Parameters
    ----------
    data : Dataset or DataArray
        Anyone's ensemble of states, or a forecast. Each start is updated by itself, from the
        observations at its time, or at any of its valid times. Every variable, level, earlier frame
        and lead moves with them.
    observations : Dataset or DataArray
        Some of the ensemble's variables, in any units and names that the scores accept, with NaN
        where there is none. They may be on its grid or a part of it, or anywhere inside it by
        latitude and longitude. Those may change with time, as for ships or a list of reports.
    error : float, str, DataArray or dict
        The standard deviation of the observations' errors, which are taken to be independent: a
        number in their units, text such as ``"0.5 K"``, an array on their dimensions, or one of
        those for each variable.
    model : Model, optional
        Forecast and update in turn, from the ensemble's latest time through all later observations
        at the model's steps. Any forcings are read from `observations`.
    radius : float, optional
        The distance in km beyond which an observation changes nothing. ``np.inf`` uses the
        ensemble's covariance as it is.
    names, period : optional
        As for the scores: your names for "member", "init_time", "lead_time" or "valid_time" in one
        update, and the "day", "month" or "year" by which to match times.

    Returns
    -------
    Dataset or DataArray
        The ensemble with its own labels and units, within each variable's bounds. With `model`, the
        analyses on (time, member, lag, ...), as `perturb` gives them. Either can start a forecast.

    Examples
    --------
    >>> truth = xf.systems.lorenz63(100)
    >>> guess = truth.flowcast.perturb(0.5, 20, method="gaussian", init_times="latest")
    >>> better = guess.flowcast.assimilate(truth[["x"]], error=0.1)
    >>> bool(better.x.std("member") < 0.11 < guess.x.std("member"))
    True
    """
    if radius is not None and radius != np.inf:
        radius = limits.check_number("radius", radius, positive=True)
    if period is not None:
        limits.check_choice("period", period, PERIODS)
    named = [as_dataset(x) for x in (data, observations) if names]
    labels = Labels.of(data, "the ensemble", check_names(names or None, *named), period)
    if check_model(model) is not None:
        assert model is not None
        result, ensemble = cycle(labels, observations, error, model, radius)
    else:
        carried = carried_model(data)
        ensemble = Ensemble.of(labels, parts_of(carried) if isinstance(carried, Model) else None)
        result = _updated(ensemble, read_observations(ensemble, observations, error), radius)
        result = result.assign_coords(
            {LAG: labels.data[LAG].variable} if LAG in labels.data.coords else {}
        )
    if radius not in (None, np.inf) and not ensemble.is_on_sphere:
        raise InputError(
            "A radius in km needs latitude and longitude, but the ensemble has none. Add them as "
            "coordinates, or leave radius= out."
        )
    is_lazy = labels.is_lazy or Labels.of(observations).is_lazy
    return same_kind(result if is_lazy else result.compute(), data)


def _updated(
    ensemble: Ensemble, observed: Mapping[str, Observed], radius: float | None
) -> xr.Dataset:
    """Update each case by itself, lazily."""
    data, cases = ensemble.labels.data, tuple(ensemble.cases.values())
    networks = {name: x.network for name, x in observed.items()}
    analysis = delayed(Analysis(ensemble.quantities, networks, radius), traverse=False)
    priors = {name: ensemble.ordered(name) for name in ensemble.quantities}
    made: dict[str, list[da.Array]] = {name: [] for name in priors}
    for case in np.ndindex(cases):
        state = {name: x.data[case].astype(floating(x.dtype)) for name, x in priors.items()}
        values = {name: x.values[case] for name, x in observed.items() if x.is_there[case]}
        updated = delayed(_update)(analysis, state, values) if values else delayed(state)
        for name, array in state.items():
            made[name].append(da.from_delayed(updated[name], array.shape, array.dtype))
    variables = {}
    for name, prior in priors.items():
        own, values = data.variables[name], da.stack(made[name]).reshape(prior.shape)
        attrs = {key: value for key, value in own.attrs.items() if key != "actual_range"}
        encoding = {key: value for key, value in own.encoding.items() if key in REFERENCES}
        variables[name] = xr.Variable(prior.dims, values, attrs, encoding).transpose(..., *own.dims)
    return data.assign(variables)


def _update(analysis: Analysis, state: Arrays, observed: Arrays) -> Arrays:
    updated, memory = analysis(state, observed, Memory())
    memory.report("")
    return updated
