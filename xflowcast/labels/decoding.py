"""Undo the ways in which files store values, so that all other code sees plain ones."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled, candidates, find_time
from xflowcast.labels.units import dequantify

UNNAMED = "unnamed"
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value"}


def as_dataset(data: Labelled, argument: str = "the data") -> xr.Dataset:
    """Return a Dataset of plain, decoded values. The input is not changed, and nothing loads."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=UNNAMED if data.name is None else data.name)
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"Expected {argument} to be an xarray Dataset or DataArray, but got "
            f"{type(data).__name__}. Wrap it in one, with named dimensions."
        )
    data = dequantify(data)
    if any(_PACKING & variable.attrs.keys() for variable in data.data_vars.values()):
        data = xr.decode_cf(data, decode_times=False, decode_timedelta=False, decode_coords=False)
    return _merge_expver(_promote_positions(_in_utc(data)))


def same_kind(result: xr.Dataset, given: Labelled) -> Any:
    """Give back a DataArray for a DataArray."""
    if isinstance(given, xr.Dataset):
        return result
    array = result[UNNAMED if given.name is None else given.name]
    array.name = given.name
    return array


def _in_utc(data: xr.Dataset) -> xr.Dataset:
    """Drop the time zones that pandas brings along, as station data often has."""
    utc = {
        name: (c.dims, pd.DatetimeIndex(data[name].to_index()).tz_convert(None), c.attrs)
        for name, c in data.coords.variables.items()
        if isinstance(c.dtype, pd.DatetimeTZDtype)
    }
    return data.assign_coords(utc) if utc else data


def _promote_positions(data: xr.Dataset) -> xr.Dataset:
    """Make coordinates of latitudes and longitudes that a file stores as ordinary variables."""
    everything = data.set_coords(list(data.data_vars))
    time = find_time(data)
    moving = set(data[time].dims) if time else set()
    positions = [
        name
        for role in ("latitude", "longitude")
        if not set(candidates(data, role)) & set(data.coords)
        for name in candidates(everything, role)
        if name in data.data_vars and not moving & set(data[name].dims)
    ]
    return data.set_coords(positions) if 0 < len(positions) < len(data.data_vars) else data


def _merge_expver(data: xr.Dataset) -> xr.Dataset:
    """Join final ERA5 with its preliminary release, which the CDS delivers side by side."""
    dim = next((dim for dim in data.dims if str(dim).casefold() == "expver"), None)
    if dim is None:
        return data
    releases = [data.isel({dim: index}, drop=True) for index in np.argsort(data[dim].values)]
    merged = {
        name: reduce(xr.DataArray.fillna, [release[name] for release in releases])
        for name, variable in data.data_vars.items()
        if dim in variable.dims
    }
    return releases[0].assign(merged)
