"""Which of other data's rows, columns, levels and stations is which of a forecast's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xflowcast.labels.axes import Plane, candidates, station_ids
from xflowcast.labels.grid import Axis, check_places, pair_up, spellings_beside
from xflowcast.labels.reading import Labels

Axes = dict[str, tuple[str, np.ndarray]]
_SPATIAL_ROLES = ("latitude", "longitude", "level", "y", "x")


def match_axes(forecast: Labels, data: xr.Dataset, done: set[str]) -> Axes:
    """Return the forecast's name for each other dimension, and where its labels are on that."""
    ours, axes = forecast.data, {}
    scalars = [name for role in _SPATIAL_ROLES for name in candidates(data, role)]
    scalars = [name for name in scalars if name not in data.dims and not data[name].ndim]
    for dim in (*(str(dim) for dim in data.dims if dim not in done), *scalars):
        own = own_name(forecast, data, dim)
        if own is None:
            continue
        given = Axis.read(data, dim)
        spellings = spellings_beside(ours, own, given)
        mine, theirs = pair_up(spellings, spellings_beside(data, dim, spellings[-1]))
        if mine.labels != theirs.labels:
            theirs.check_distinct()
        if own not in ours.dims and dim in data.dims and theirs.labels:
            axes[dim] = own, np.array([theirs.position_of(mine)])  # one level of several, say
        elif dim in data.dims:
            axes[dim] = own, mine.positions_in(theirs)
        else:
            mine.positions_in(theirs)
    return axes


def own_name(forecast: Labels, data: xr.Dataset, dim: str) -> str | None:
    """Return the forecast's dimension, or scalar coordinate, that corresponds to another's."""
    ours = forecast.data
    scalars = [name for name, c in ours.coords.variables.items() if not c.ndim]
    present = [str(name) for name in (*ours.dims, *scalars) if name != forecast.naming.ensemble]
    alike = [name for name in present if name.casefold() == dim.casefold()]
    roles = [role for role in _SPATIAL_ROLES if dim in candidates(data, role)]
    alike += [name for role in roles for name in candidates(ours, role)]
    if station_ids(data, dim):
        alike += [name for name in present if station_ids(ours, name)]
    return dim if dim in present else next((name for name in alike if name in present), None)


def check_points(forecast: Labels, other: Labels, axes: Axes) -> None:
    """Compare latitudes and longitudes that are not themselves dimensions."""
    for plane in dict.fromkeys(map(forecast.plane_for, forecast.variables)):
        _check_plane(forecast, plane, other, axes)


def _check_plane(forecast: Labels, plane: Plane, other: Labels, axes: Axes) -> None:
    theirs = {own: (dim, order) for dim, (own, order) in axes.items()}
    if not plane.latitude or plane.latitude in plane.dims or not set(plane.dims) <= set(theirs):
        return
    dims = tuple(theirs[dim][0] for dim in plane.dims)
    expected = forecast.places(plane)
    given = other.places(replace(other.plane_within(dims), dims=dims))
    if expected is not None and given is not None:
        grid = tuple(
            pair_up(Axis.spellings(forecast.data, own), Axis.spellings(other.data, dim))[0]
            for own, dim in zip(plane.dims, dims, strict=True)
        )
        check_places(
            grid, expected.values, given.isel(dict(theirs[dim] for dim in plane.dims)).values
        )


def positions(array: xr.DataArray) -> list[xr.Variable]:
    """Return a variable's latitude and longitude, if both have two dimensions or more."""
    found = [
        next(
            (array[name].variable for name in candidates(array, role) if array[name].ndim > 1), None
        )
        for role in ("latitude", "longitude")
    ]
    return [] if any(x is None for x in found) else [x for x in found if x is not None]
