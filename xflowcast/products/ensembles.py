"""Take a forecast's values out of its labels, and put a product's values back in."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled, Plane
from xflowcast.labels.decoding import as_dataset, same_kind
from xflowcast.labels.habits.bookkeeping import REFERENCES
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.naming import check_names
from xflowcast.labels.pairing.timing import PERIODS
from xflowcast.labels.quantities import is_direction
from xflowcast.labels.reading import Labels
from xflowcast.scores.engine.alignment import read_forecast
from xflowcast.scores.engine.keywords import Period, RoleNames
from xflowcast.scores.engine.operands import as_dask, choose_chunks, screened


def read(given: Labelled, names: RoleNames, period: Period, *others: Labelled | None) -> Labels:
    """Read a forecast as the scores do. `names` may also be meant for the other data."""
    if period is not None:
        limits.check_choice("period", period, PERIODS)
    named = [as_dataset(data) for data in (given, *others) if data is not None and names]
    return read_forecast(given, check_names(names or None, *named), period)


def require_members(forecast: Labels, call: str, *, moments_will_do: bool = False) -> None:
    if forecast.naming.member or (forecast.naming.moment and moments_will_do):
        return
    raise InputError(
        f"{call} takes an ensemble, so it expects a 'member' dimension, but the forecast has "
        f"{list(forecast.data.dims)}. Name yours with names={{'member': ...}}."
    )


def refuse_moments(forecast: Labels, call: str) -> None:
    if forecast.naming.moment:
        raise InputError(
            f"{call} needs the members: a standard deviation does not say how values vary "
            "together. Pass the members, or select moment='mean'."
        )


def values_of(forecast: Labels, name: str, whole: Collection[str]) -> xr.Variable:
    """Return a variable as lazy floats along ENSEMBLE, in one chunk along some dimensions."""
    if is_direction(forecast.data[name]):
        raise InputError(
            f"{name!r} is a direction, whose values have no order and no plain mean. Pass its "
            "eastward and northward components, or leave it out with drop_vars."
        )
    return any_values_of(forecast, name, whole)


def any_values_of(forecast: Labels, name: str, whole: Collection[str]) -> xr.Variable:
    """As `values_of`, for work that neither orders nor averages the values."""
    members = forecast.members(name)
    chunks = choose_chunks(members, tuple(whole))
    lazy = as_dask(members, chunks).chunk(chunks)
    return screened(lazy, name)


def like_input(values: xr.Variable, forecast: Labels, name: str) -> xr.Variable:
    """Give values from `values_of` the variable's own member dimension and attributes again."""
    original = forecast.data.variables[name]
    if forecast.naming.ensemble not in original.dims:
        values = values.squeeze(ENSEMBLE)
    dims = [forecast.naming.ensemble if dim == ENSEMBLE else dim for dim in values.dims]
    # The input's packing and observed range would be wrong for new values.
    attrs = {key: value for key, value in original.attrs.items() if key != "actual_range"}
    encoding = {key: value for key, value in original.encoding.items() if key in REFERENCES}
    return xr.Variable(dims, values.data, attrs, encoding)


def without(forecast: Labels, dims: Collection[str]) -> xr.Dataset:
    """Return the coordinates, bounds and grid mappings that do not lie along some dimensions."""
    data = forecast.data
    described = set(forecast.bookkeeping) - set(forecast.variables)
    rest = data.drop_vars([name for name in data.data_vars if name not in described])
    return rest.drop_dims(dims, errors="ignore")


def off_planes(forecast: Labels, planes: Iterable[Plane]) -> xr.Dataset:
    """As `without`, for horizontal dimensions, whose grid mappings go with them."""
    variables = forecast.data.variables
    mappings = [name for name, v in variables.items() if "grid_mapping_name" in v.attrs]
    rest = without(forecast, {dim for plane in planes for dim in plane.dims})
    return rest.drop_vars(mappings, errors="ignore")


def finished(
    labels: xr.Dataset, variables: Mapping[str, xr.Variable], given: Labelled, is_lazy: bool
) -> Any:
    """Return a product of the same kind as its input, computed unless an input was lazy."""
    result = labels.assign(variables)
    if not is_lazy:
        result = result.compute(scheduler="threads", optimize_graph=False)
    return same_kind(result, given)
