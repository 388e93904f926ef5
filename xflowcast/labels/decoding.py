"""Undo the ways in which files store values, so that all other code sees plain ones."""

from __future__ import annotations

from collections.abc import Hashable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.habits.positions import plain_positions
from xflowcast.labels.habits.stamps import plain_times
from xflowcast.labels.habits.values import plain_values
from xflowcast.labels.units import dequantify

UNNAMED = "unnamed"


def as_dataset(data: Labelled, argument: str = "the data") -> xr.Dataset:
    """Return a Dataset of plain, decoded values. The input is not changed, and nothing loads."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=_name_of(data))
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"Expected {argument} to be an xarray Dataset or DataArray, but got "
            f"{type(data).__name__}. Wrap it in one, with named dimensions."
        )
    return _merge_expver(plain_positions(plain_times(plain_values(dequantify(data)))))


def same_kind(result: xr.Dataset, given: Labelled) -> Any:
    """Give back a DataArray for a DataArray."""
    if isinstance(given, xr.Dataset):
        return result
    array = result[_name_of(given)]
    array.name = given.name
    return array


def without_multiindexes(data: xr.Dataset) -> xr.Dataset:
    """Keep the levels of each MultiIndex as plain coordinates, which a file can hold."""
    stacked = list(_multiindexes(data))
    return data.reset_index(stacked) if stacked else data


def with_multiindexes(result: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """Stack again the dimensions of a result that were stacked in its input."""
    stacked = {dim: index for dim, index in _multiindexes(like).items() if dim in result.dims}
    for dim, index in stacked.items():
        result = result.drop_vars([dim, *index.names], errors="ignore")
        result = result.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    return result


def _multiindexes(data: xr.Dataset) -> dict[Hashable, pd.MultiIndex]:
    indexes = ((dim, data.indexes.get(dim)) for dim in data.dims)
    return {dim: index for dim, index in indexes if isinstance(index, pd.MultiIndex)}


def _name_of(array: xr.DataArray) -> Hashable:
    """`xr.where` names its result after the condition, which may be a coordinate."""
    return UNNAMED if array.name is None or array.name in array.coords else array.name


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
