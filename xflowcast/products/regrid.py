"""An ensemble on another grid, or at stations."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Literal

import numpy as np
import xarray as xr
from scipy import sparse

from xflowcast import limits
from xflowcast.errors import InputError, warn
from xflowcast.labels.axes import Data, Labelled, Plane, candidates
from xflowcast.labels.habits.bookkeeping import bounds_of
from xflowcast.labels.quantities import is_cell_total, is_class_code, is_direction
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import units_of
from xflowcast.products import ensembles, remapping
from xflowcast.products.weighing import Rule, means, modes, totals, weighed, without_plane
from xflowcast.scores.engine.keywords import RoleNames

POINT = "__point__"
Method = Literal["mean", "nearest", "mode", "sum"]

_WEIGHTS = {
    "mean": remapping.remapping_weights,
    "nearest": remapping.nearest_weights,
    "mode": remapping.mode_weights,
    "sum": remapping.sum_weights,
}
_RULES: dict[str, Rule] = {"mean": means, "nearest": means, "mode": modes, "sum": totals}
_NOT_FIELDS = ("named as bounds", "named as cell_measures", "cell bounds")


def regrid(
    forecast: Data,
    like: Labelled,
    *,
    method: Method | Mapping[str, Method] | None = None,
    names: RoleNames = None,
) -> Data:
    """Put a forecast on another's latitudes and longitudes: a grid, or stations.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's forecast, or a record, with latitude and longitude. Static fields come along.
    like : Dataset or DataArray
        Anything with the latitudes and longitudes wanted. Its values are not read.
    method : {"mean", "nearest", "mode", "sum"} or dict, optional
        For all variables, or by name. The default is "mode" for class codes, "sum" for totals over
        cells (CF's "area: sum"), and otherwise "mean". That averages by area where a
        latitude-longitude grid gets coarser, and interpolates linearly everywhere else. "mode"
        takes the class that covers the most area, and "sum" conserves the total.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.

    Returns
    -------
    Dataset or DataArray
        With the horizontal dimensions and coordinates of `like`. Points outside the forecast's
        grid are NaN, with a warning. Missing values are left out, and a point is NaN if they
        carry more than half of its weight.
    """
    labels = ensembles.read(forecast, names, None)
    ensembles.refuse_moments(labels, "regrid")
    target, wanted = _places_of(like)
    planes = _fields(labels, target)
    old = {dim for plane in planes.values() for dim in plane.dims}
    if taken := sorted(set(wanted.dims) & set(labels.data.dims) - old):
        raise InputError(f"The forecast already has {taken}, as do the new points. Rename one.")
    methods = _methods(labels, planes, method, has_cells=len(wanted.dims) == 2)
    weights_for = cache(lambda how, plane: _WEIGHTS[how](labels, plane, target, wanted))
    weights = {name: weights_for(methods[name], plane) for name, plane in planes.items()}
    _check_overlap(list(weights.values()))

    shape = {dim: target.data.sizes[dim] for dim in wanted.dims}
    variables = _beside(labels, planes, old)
    for name, plane in planes.items():
        variables[name] = _remapped(labels, name, plane, methods[name], weights[name], shape)
    coords = {name: variables.pop(name) for name in planes if name in labels.data.coords}
    rest = ensembles.off_planes(labels, planes.values())
    rest = rest.assign_coords(coords | _coordinates(target, wanted))
    result = ensembles.finished(rest, variables, forecast, labels.is_lazy)
    return result.squeeze(POINT) if POINT in shape else result


def _fields(forecast: Labels, target: Labels) -> dict[str, Plane]:
    """Find the numbers that have places: variables, and maps that are kept as coordinates."""
    data, planes = forecast.data, {}
    taken = {*target.data.coords, *candidates(data, "latitude"), *candidates(data, "longitude")}
    for name in map(str, (*data.data_vars, *(name for name in data.coords if name not in taken))):
        array = data[name]
        if array.dtype.kind not in "iufb" or _describes_grid(forecast, name):
            continue
        plane = forecast.plane if name in data.coords else forecast.plane_for(name)
        is_map = name not in data.coords or array.ndim == len(plane.dims) == 2
        if is_map and plane.latitude and plane.longitude and set(plane.dims) <= set(array.dims):
            planes[name] = plane
    if not planes:
        raise InputError(_no_places(forecast))
    return planes


def _describes_grid(forecast: Labels, name: str) -> bool:
    if name in forecast.variables:
        return False
    array = forecast.data[name]
    is_area = "cell_area" in (name, array.attrs.get("standard_name")) or name.startswith("areacell")
    is_mapping = "grid_mapping_name" in array.attrs
    return is_area or is_mapping or forecast.bookkeeping.get(name) in _NOT_FIELDS


def _beside(forecast: Labels, planes: Mapping[str, Plane], old: set[str]) -> dict[str, xr.Variable]:
    """Return the variables that have no places, and say which can be neither kept nor moved."""
    others = {
        str(name): array.variable
        for name, array in forecast.data.data_vars.items()
        if name not in planes and not _describes_grid(forecast, str(name))
    }
    if lost := [name for name, variable in others.items() if old & set(variable.dims)]:
        warn(
            f"{lost} cannot be regridded, and are left out: they are not numbers at each latitude "
            "and longitude. Remove them first with drop_vars."
        )
    return {name: variable for name, variable in others.items() if name not in lost}


def _methods(
    forecast: Labels,
    planes: Mapping[str, Plane],
    given: str | Mapping[str, str] | None,
    has_cells: bool,
) -> dict[str, str]:
    chosen = given if isinstance(given, Mapping) else dict.fromkeys(planes, given)
    for name in chosen:
        limits.check_choice("a variable in method", name, planes)
    return {
        name: _default_method(forecast, name, plane, has_cells)
        if (how := chosen.get(name)) is None
        else limits.check_choice("method", how, _RULES)
        for name, plane in planes.items()
    }


def _default_method(forecast: Labels, name: str, plane: Plane, has_cells: bool) -> str:
    array = forecast.data[name]
    if is_class_code(array):
        return "mode"
    if is_cell_total(array, plane.dims):
        return "sum" if has_cells else "nearest"
    if is_direction(array) and name not in forecast.variables:
        return "nearest"
    if has_cells and (units_of(array) or "").casefold() in ("count", "counts"):
        warn(
            f"{name!r} is a count, and is averaged, since its cell_methods do not say 'area: sum'. "
            "Pass method='sum' if it counts things in each cell, or method='mean' if not."
        )
    return "mean"


def _places_of(like: Labelled) -> tuple[Labels, Plane]:
    """Find the points wanted. A single one is given a dimension for the time being."""
    target = Labels.of(like, "like")
    data = target.data
    found = [
        next((name for name in candidates(data, role) if name in data.coords), None)
        for role in ("latitude", "longitude")
    ]
    if None in found:
        raise InputError(_no_places(target))
    if not any(data[name].ndim for name in found):
        point = data.assign_coords({name: data[name].variable.set_dims(POINT) for name in found})
        return target.with_data(point), Plane((POINT,), *found)
    plane = target.plane_within([str(dim) for name in found for dim in data[name].dims])
    if not plane.latitude or not plane.longitude:
        raise InputError(_no_places(target))
    return target, plane


def _no_places(labels: Labels) -> str:
    return (
        f"Expected {labels.what} to have latitudes and longitudes along its points, but its "
        f"coordinates are {list(labels.data.coords)}. Add them as 'lat' and 'lon', with "
        "assign_coords."
    )


def _check_overlap(weights: list[sparse.csr_array]) -> None:
    outside = np.any([matrix.sum(1) == 0 for matrix in weights], 0)
    if outside.all():
        raise InputError(
            f"None of the {outside.size:,} points asked for is inside the forecast's grid. Check "
            "that both are in degrees, and that latitude and longitude are not swapped."
        )
    if outside.any():
        warn(
            f"{outside.sum():,} of the {outside.size:,} points asked for are outside the "
            "forecast's grid, and are NaN. Select the others, or score with skipna=True."
        )


def _remapped(
    forecast: Labels,
    name: str,
    plane: Plane,
    method: str,
    weights: sparse.csr_array,
    shape: dict[str, int],
) -> xr.Variable:
    picks = method in ("nearest", "mode")
    values = (ensembles.any_values_of if picks else ensembles.values_of)(forecast, name, plane.dims)
    remapped = weighed(values, plane, _RULES[method], weights, shape)
    if picks and (weights.sum(1) > 0).all():  # so whole numbers need no NaN
        remapped = remapped.astype(forecast.data[name].dtype)
    return without_plane(ensembles.like_input(remapped, forecast, name))


def _coordinates(target: Labels, plane: Plane) -> dict[str, xr.Variable]:
    """Return all that labels the new points, such as station names and cell bounds."""
    data = target.data
    found = {
        str(name): coordinate
        for name, coordinate in data.coords.variables.items()
        if coordinate.ndim and set(coordinate.dims) <= set(plane.dims)
    }
    for name, coordinate in list(found.items()):
        if coordinate.ndim == 1 and (bounds := bounds_of(data, name)) is not None:
            found[coordinate.attrs.get("bounds") or coordinate.encoding["bounds"]] = bounds
    return found
