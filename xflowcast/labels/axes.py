"""Find which coordinate is which, from CF attributes first and from usual names second."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import cf_xarray  # noqa: F401  (registers the .cf accessor)
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.calendars import holds_dates
from xflowcast.labels.names import VALID_TIME

Labelled = xr.Dataset | xr.DataArray
Data = TypeVar("Data", bound=Labelled)  # what comes back is of the kind that went in

_MARKS = ("standard_name", "axis", "units", "positive", "cartesian_axis", "_CoordinateAxisType")
_MODEL_LEVELS = ("bottom_top", "bottom_top_stag", "nvertlevels", "s_rho")  # WRF, MPAS, ROMS
_ROWS = ("y", "rlat", "j", "nj", "south_north", "south_north_stag", "northing", "row")
_COLUMNS = ("x", "rlon", "i", "ni", "west_east", "west_east_stag", "easting", "column")
_STATION_IDS = ("station_id", "stid", "site_id", "gauge_id", "wmo_id", "station_name")
# For each role: the keys that cf-xarray knows it by, then names for files with no attributes.
_ROLES = {
    "latitude": (("latitude",), ("latitude", "lat", "lats", "nav_lat", "xlat")),
    "longitude": (("longitude",), ("longitude", "lon", "lons", "long", "nav_lon", "xlong")),
    "y": (("Y", "grid_latitude"), _ROWS),
    "x": (("X", "grid_longitude"), _COLUMNS),
    "level": (
        ("Z", "vertical", "air_pressure"),
        (
            "level",
            "pressure_level",
            "isobaricinhpa",
            "plev",
            "lev",
            "depth",
            "pressure",
            *_MODEL_LEVELS,
        ),
    ),
    "time": (("T", "time"), ("time", VALID_TIME, "t", "date", "year")),
    "member": (
        ("realization",),
        ("member", "number", "realization", "ensemble", "ens", "ensemble_member", "member_id"),
    ),
    "variable": ((), ("variable", "variables", "var", "parameter", "param")),
    "init_time": (
        ("forecast_reference_time",),
        ("init_time", "init", "reftime", "forecast_reference_time", "indexing_time"),
    ),
    "lead_time": (
        ("forecast_period",),
        (
            "lead_time",
            "prediction_timedelta",
            "lead",
            "leadtime",
            "step",
            "forecast_period",
            "forecastmonth",
        ),
    ),
}


def candidates(data: Labelled, role: str) -> list[str]:
    """Return the coordinates and bare dimensions that could play a role, likeliest first."""
    keys, usual = _ROLES[role]
    # Only coordinates are shown to cf-xarray, so that a pressure field is never taken for a level.
    marks = tuple(
        (
            str(name),
            tuple((key, text) for key in _MARKS if isinstance(text := c.attrs.get(key), str)),
        )
        for name, c in data.coords.variables.items()
    )
    marked = [name for key in keys for table in _cf_tables(marks) for name in table.get(key, [])]
    present = [str(name) for name in (*data.coords, *data.dims)]
    named = [name for spelling in usual for name in present if name.casefold() == spelling]
    return list(dict.fromkeys(marked + named))


@lru_cache(maxsize=64)
def _cf_tables(
    marks: tuple[tuple[str, tuple[tuple[str, str], ...]], ...],
) -> list[dict[str, list[str]]]:
    """Ask cf-xarray once for each set of attributes: it takes as long as a small score."""
    cf = xr.Dataset(coords={name: ((), 0, dict(attrs)) for name, attrs in marks}).cf
    return [cf.axes, cf.coordinates, cf.standard_names]


def find_dimension(data: Labelled, role: str, ignore: Collection[str] = ()) -> str | None:
    """Return the dimension that plays a role, if there is one."""
    found = (name for name in candidates(data, role) if name in data.dims and name not in ignore)
    return next(found, None)


def find_time(data: Labelled) -> str | None:
    """Return the coordinate, scalar or one-dimensional, that says when each frame is valid."""
    dated = [str(name) for name in data.coords if holds_dates(data[name].variable)]
    found = [name for name in (*candidates(data, "time"), *dated) if name in data.coords]
    found = [name for name in found if data[name].ndim <= 1]

    def rank(name: str) -> tuple[bool, bool, bool, bool]:
        # GRIB has both `time` and `valid_time`, and only the second includes the forecast step.
        scalar, undated = data[name].ndim == 0, name not in dated
        return scalar, undated, name.casefold() != VALID_TIME, name not in data.dims

    return min(found, key=rank, default=None)


def station_ids(data: Labelled, dim: str) -> list[str]:
    """Return the auxiliary coordinates that name the stations along a dimension, best first."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    along = {str(name): v for name, v in variables.items() if v.dims == (dim,) and name != dim}
    marked = [name for name, v in along.items() if v.attrs.get("cf_role") == "timeseries_id"]
    named = [name for usual in _STATION_IDS for name in along if name.casefold() == usual]
    return list(dict.fromkeys(marked + named))


@dataclass(frozen=True)
class Plane:
    """The horizontal dimensions: (rows, columns) of a grid, one of points, or none."""

    dims: tuple[str, ...]
    latitude: str | None
    longitude: str | None


def find_plane(data: Labelled, ignore: Collection[str] = ()) -> Plane:
    """Find the horizontal dimensions among those that `ignore` does not list."""
    free = sorted(str(dim) for dim in data.dims if dim not in ignore)
    latitude, longitude = (_position(data, role, free) for role in ("latitude", "longitude"))
    placed = [str(dim) for name in (latitude, longitude) if name for dim in data[name].dims]
    marked = [dim for role in "yx" if (dim := find_dimension(data, role, ignore))]
    if latitude and longitude:
        dims = list(dict.fromkeys(placed))
        if data[latitude].ndim == 2:
            dims = marked if set(marked) == set(dims) else sorted(dims)
    else:
        dims = list(dict.fromkeys(placed + marked)) or _unmarked_plane(data, free)
    if len(dims) > 2:
        raise InputError(
            f"Expected at most two horizontal dimensions, but found {dims}. Stack them into one, "
            "or name independent runs with sample_dims=."
        )
    return Plane(tuple(dims), latitude, longitude)


def _position(data: Labelled, role: str, free: list[str]) -> str | None:
    found = [name for name in candidates(data, role) if name in data.coords]
    found = [name for name in found if data[name].ndim and set(data[name].dims) <= set(free)]
    arrays = list(data.data_vars.values()) if isinstance(data, xr.Dataset) and found[1:] else []

    def rank(name: str) -> tuple[bool, int, list[str]]:
        # Of staggered grids, the one with the most variables, and the same one for both roles.
        dims = set(data[name].dims)
        users = sum(dims <= set(array.dims) for array in arrays)
        return name not in data.dims, -users, sorted(map(str, dims))

    return min(found, key=rank, default=None)


def _unmarked_plane(data: Labelled, free: list[str]) -> list[str]:
    """Take the largest dimensions, up to two; one with text labels is never part of a grid."""
    levels = candidates(data, "level")
    dims = sorted((dim for dim in free if dim not in levels), key=lambda dim: -data.sizes[dim])
    ordered = [dim for dim in dims if data[dim].dtype.kind in "iuf"]
    return sorted(ordered[:2]) if len(ordered) >= 2 else dims[:1]
