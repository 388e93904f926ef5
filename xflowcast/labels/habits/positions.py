"""Latitudes, longitudes and station names, as coordinates that do not depend on time."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xflowcast.labels.axes import candidates, find_time, station_ids

_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}
_MESH = {"latitude": "latCell", "longitude": "lonCell"}  # MPAS, in radians
_MOVES = "moves"  # an attribute, by which one frame of a storm-following nest is still known as one


def plain_positions(data: xr.Dataset) -> xr.Dataset:
    """Make coordinates, in degrees, of positions that a file stores in any other way."""
    time = find_time(data)
    moving = {str(dim) for dim in data[time].dims} if time else set()
    everything, fixed = data.set_coords(list(data.data_vars)), {}
    for role in _UNITS:
        has_coordinate = bool(set(candidates(data, role)) & set(data.coords))
        for name in candidates(data if has_coordinate else everything, role):
            if name in data.variables and name not in data.xindexes:
                given = data.variables[name]
                if (variable := _without_repeats(given, moving)) is not None:
                    fixed[name] = _in_degrees(variable, role)
                elif given.ndim > 1 and name in data.coords and _MOVES not in given.attrs:
                    fixed[name] = given.copy(deep=False)
                    fixed[name].attrs[_MOVES] = "with time"
    if set(data.data_vars) <= set(fixed):  # positions are then what is measured
        fixed = {name: variable for name, variable in fixed.items() if name in data.coords}
    if not fixed and set(_MESH.values()) <= set(data.variables):
        fixed = {
            role: _in_degrees(data.variables[name], role, True) for role, name in _MESH.items()
        }
        data = data.set_coords([n for n in (*_MESH.values(), "areaCell") if n in data.variables])
    ids = [name for dim in data.dims if dim not in moving for name in station_ids(data, str(dim))]
    fixed |= {name: data.variables[name] for name in ids}
    changed = {n: v for n, v in fixed.items() if v is not data.coords.variables.get(n)}
    return data.assign_coords(changed) if changed else data


def _without_repeats(position: xr.Variable, moving: set[str]) -> xr.Variable | None:
    """Drop the time along which WRF and tables repeat a position. None if it really moves."""
    repeated = [dim for dim in position.dims if dim in moving]
    if not repeated:
        return position
    if len(repeated) == position.ndim or position.dtype.kind not in "iuf" or not position.size:
        return None
    if _MOVES in position.attrs:
        return None
    frames = position
    if not isinstance(position._data, np.ndarray):
        size = position.sizes[repeated[0]]
        frames = position.isel({repeated[0]: sorted({0, size // 2, size - 1})}).compute()
    frames = frames.transpose(*repeated, ...)
    low, high = (extreme.reduce(frames.values, axis=0) for extreme in (np.fmin, np.fmax))
    if (high - low > 1e-4).any():
        return None
    return xr.Variable(frames.dims[1:], low, position.attrs)


def _in_degrees(position: xr.Variable, role: str, is_radians: bool = False) -> xr.Variable:
    if not is_radians and position.attrs.get("units") not in ("rad", "radian", "radians"):
        return position
    attrs = {"standard_name": role, "units": _UNITS[role]}
    return xr.Variable(position.dims, np.rad2deg(position.values), attrs)
