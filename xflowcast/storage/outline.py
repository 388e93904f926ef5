"""All of a store but its lazy values: names, attributes, coordinates and empty arrays."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from zarr.abc.store import Store
from zarr.storage import MemoryStore

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.calendars import holds_dates
from xflowcast.labels.decoding import as_dataset, without_multiindexes
from xflowcast.labels.habits.bookkeeping import REFERENCES
from xflowcast.storage.completion import GROUP, ZarrFormat
from xflowcast.storage.locations import Location
from xflowcast.storage.staging import clear

DATES_IN_CHUNK = 1024
_TIME_CODING = ("units", "calendar", "dtype")


def storable(data: Labelled) -> xr.Dataset:
    """Return plain values with no packing, and with the CF references that were in encodings."""
    given = without_multiindexes(as_dataset(data))
    dataset = given.drop_encoding()
    for name, variable in dataset.variables.items():
        encoding = given.variables[name].encoding
        references = {
            key: encoding[key]
            for key in REFERENCES
            if any(word.rstrip(":") in given.variables for word in str(encoding.get(key)).split())
        }
        variable.attrs = references | variable.attrs
    return dataset


def with_regular_chunks(data: xr.Dataset) -> xr.Dataset:
    """Give each zarr chunk exactly one writer. Values that need encoding are written at once."""
    data = data.copy()
    for variable in data.variables.values():
        if variable.chunks is None:
            continue
        if variable.dtype.kind not in "iuf" or not variable.size or not variable.ndim:
            variable.load()
        else:
            variable.data = variable.data.rechunk(variable.data.chunksize)
    return data


def lazy_arrays(dataset: xr.Dataset) -> dict[str, da.Array]:
    return {str(name): v.data for name, v in dataset.variables.items() if v.chunks}


def check_storable(dataset: xr.Dataset, zarr_format: ZarrFormat) -> None:
    if unfit := [name for name in dataset.variables if not _is_fit(name)]:
        raise InputError(
            f"The names {unfit} cannot be those of zarr arrays, which are folders. Rename them, "
            "and put the text in long_name."
        )
    try:
        _stored_attributes(dataset, zarr_format)
    except (TypeError, ValueError) as error:
        raise InputError(f"This data cannot be stored as zarr: {error}") from error


def _is_fit(name: object) -> bool:
    is_plain = isinstance(name, str) and name.isprintable() and not {"/", "\\"} & set(name)
    return is_plain and name not in ("", GROUP, "zarr.json") and str(name)[0] != "."


def _encoded_for(dataset: xr.Dataset, zarr_format: ZarrFormat) -> xr.Dataset:
    """Choose encodings that every reader knows, and that later starts will fit."""
    dataset = dataset.copy()
    if zarr_format == 3:  # which has no standard type for text of a fixed length
        texts = {n: v.astype(object) for n, v in dataset.variables.items() if v.dtype.kind == "U"}
        dataset = dataset.assign(texts)
    dated = {v.dims[0] for v in dataset.coords.variables.values() if v.ndim == 1 and holds_dates(v)}
    for variable in dataset.variables.values():
        is_span = variable.dtype.kind == "m" and not dated.isdisjoint(variable.dims)
        if variable.chunks:
            variable.encoding = {"chunks": variable.data.chunksize}
        elif variable.size and (is_span or holds_dates(variable)) and _is_in_seconds(variable):
            units = "seconds" if is_span else "seconds since 1970-01-01"
            variable.encoding = {"units": units, "dtype": "int64"}
            if variable.ndim in (1, 2) and not is_span and variable.size < DATES_IN_CHUNK:
                variable.encoding["chunks"] = (DATES_IN_CHUNK, *variable.shape[1:])
    return dataset


def _is_in_seconds(times: xr.Variable) -> bool:
    values, kind = times.values, times.dtype.kind
    if kind in "Mm":
        return bool(((values == values.astype(f"{kind}8[s]")) | np.isnat(values)).all())
    return all(getattr(date, "microsecond", 1) == 0 for date in values.flat)


def lay_out(dataset: xr.Dataset, target: Location, zarr_format: ZarrFormat) -> None:
    """Write the coordinates and the empty arrays. A try that was cut short is cleared first."""
    clear(target)
    if zarr_format == 2:
        # zarr's own way to make a group would also empty its attributes, which are the record.
        target.write(f"{GROUP}/.zgroup", b'{"zarr_format": 2}')
    write_outline(dataset, target.store, zarr_format)
    if lost := sorted(set(map(str, dataset.variables)) - target.names()):
        raise InputError(
            f"{target} does not keep the names {lost}, as on a disk that ignores case. Rename them."
        )
    flags = open_group(target, zarr_format, GROUP)
    for name, array in lazy_arrays(dataset).items():
        # xarray needs dimensions to open the store as a tree, and netCDF-C has no booleans.
        dims = [f"{name}_{dim}_chunk" for dim in dataset.variables[name].dims]
        flags.create_array(
            name,
            shape=array.numblocks,
            chunks=(1,) * array.ndim,
            dtype="u1",
            fill_value=0,
            compressors=None,
            attributes={"_ARRAY_DIMENSIONS": dims} if zarr_format == 2 else None,
            dimension_names=dims if zarr_format == 3 else None,
        )
    consolidate(target, zarr_format)


def write_outline(dataset: xr.Dataset, store: Store, zarr_format: ZarrFormat) -> None:
    outline = _encoded_for(dataset, zarr_format)
    for name, array in lazy_arrays(outline).items():
        # Stand-ins keep xarray from walking the forecast's whole graph.
        outline.variables[name].data = da.empty(array.shape, dtype=array.dtype, chunks=-1)
    with _without_remarks():
        outline.to_zarr(
            store,
            mode="a",
            compute=False,
            zarr_format=zarr_format,
            consolidated=False,
            safe_chunks=False,
        )


def is_laid_out_for(dataset: xr.Dataset, target: Location) -> bool:
    """Say whether a store of zarr format 2 has these labels, and flags for these chunks."""
    held, lazy = xr.open_zarr(target.store, zarr_format=2, consolidated=False), lazy_arrays(dataset)
    flags = {name: array.shape for name, array in open_group(target, 2, GROUP).arrays()}
    forms = [
        {name: (v.dims, v.shape) for name, v in each.variables.items()} for each in (held, dataset)
    ]
    return (
        forms[0] == forms[1]
        and flags == {name: array.numblocks for name, array in lazy.items()}
        and all(held[name].encoding["chunks"] == x.chunksize for name, x in lazy.items())
        and all(v.chunks or v.equals(held.variables[n]) for n, v in dataset.variables.items())
    )


def hash_attributes(dataset: xr.Dataset) -> str:
    each = {str(name): (name in dataset.coords, v.attrs) for name, v in dataset.variables.items()}
    return str(tokenize(dataset.attrs, each))


def update_attributes(dataset: xr.Dataset, target: Location, zarr_format: ZarrFormat) -> bool:
    """Give a store of these values these attributes, and say whether any were different."""
    group, has_changed = open_group(target, zarr_format), False
    for name, wanted in _stored_attributes(dataset, zarr_format).items():
        node = group[name] if name else group
        held = dict(node.attrs)
        if name and dataset.variables[name].dtype.kind in "MmO":
            wanted = {key: value for key, value in wanted.items() if key not in _TIME_CODING}
            wanted |= {key: held[key] for key in _TIME_CODING if key in held}
        if tokenize(wanted) != tokenize(held):  # which takes NaN as equal to itself
            node.attrs.put(wanted)
            has_changed = True
    return has_changed


def _stored_attributes(dataset: xr.Dataset, zarr_format: ZarrFormat) -> dict[str, dict[str, Any]]:
    """Return the attributes as xarray writes them, by the name of each array or "" for all."""
    corner = dataset.isel(dict.fromkeys(dataset.dims, slice(1))).copy()
    for variable in corner.variables.values():
        if variable.dtype.kind in "OUT":  # which xarray must see to know
            variable.load()
    write_outline(corner, store := MemoryStore(), zarr_format)
    group = zarr.open_group(store, mode="r", zarr_format=zarr_format)
    return {"": dict(group.attrs)} | {name: dict(array.attrs) for name, array in group.arrays()}


def open_group(target: Location, zarr_format: ZarrFormat, path: str = "") -> Any:
    return zarr.open_group(
        target.store, path=path, mode="r+", zarr_format=zarr_format, use_consolidated=False
    )


def consolidate(target: Location, zarr_format: ZarrFormat) -> None:
    if target.store.supports_consolidated_metadata:
        with _without_remarks():
            zarr.consolidate_metadata(target.store, zarr_format=zarr_format)


@contextmanager
def _without_remarks() -> Iterator[None]:
    """zarr remarks on every stray file, and on consolidated metadata in its format 3."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized|Consolidated metadata")
        yield
