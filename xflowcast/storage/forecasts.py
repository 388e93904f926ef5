"""Write a lazy forecast to zarr, so that a rerun does only what is missing."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.decoding import as_dataset, without_multiindexes
from xflowcast.labels.names import FILLED
from xflowcast.lazy.graphs import Source, Tasks, deferred_array
from xflowcast.lazy.progress import compute
from xflowcast.storage.completion import GROUP, ZARR_FORMAT, Record
from xflowcast.storage.inputs import hash_zarr_inputs
from xflowcast.storage.locations import PARTIAL, Location, LocationLike, StorageOptions
from xflowcast.storage.staging import STAGING, begin_replacing, clear, finish_replacing

_ZARR_ENTRIES = {".zgroup", ".zattrs", ".zmetadata", "zarr.json", GROUP, STAGING}


def to_zarr(
    data: Labelled,
    store: LocationLike,
    *,
    resume: bool = True,
    overwrite: bool = False,
    progress: bool = True,
    storage_options: StorageOptions = None,
) -> None:
    """Compute a forecast into a zarr store, chunk by chunk. ``xr.open_zarr`` reads the result.

    Wherever this is interrupted, the store is the old one, the new one, or marked as unfinished.

    Parameters
    ----------
    data : Dataset or DataArray
        A forecast or a perturbed ensemble, or anything computed from one.
    store : path, URL or zarr Store
        Every dask worker must be able to reach it.
    resume : bool
        Continue a store that this same forecast began. One from another model, input, seed or
        chunking is refused.
    overwrite : bool
        Replace the zarr store that is there, once the new one is whole. A folder that holds
        anything else is never deleted.
    progress : bool
        Whether to show a progress bar.
    storage_options : dict, optional
        For fsspec to reach a URL with, such as ``{"profile": "research"}``.
    """
    target = Location.of(store, storage_options)
    dataset = _with_regular_chunks(without_multiindexes(as_dataset(data)))
    if unfit := [
        name
        for name in map(str, dataset.variables)
        if name in ("", GROUP) or name[0] == "." or "/" in name
    ]:
        raise InputError(f"The names {unfit} cannot be those of zarr arrays. Rename them.")
    was_replaced, taken = _get_ready(target)
    identity, found = _identity(dataset), Record.read(target)
    if taken and not overwrite and not (found and found.identity == identity):
        raise _refusal(target, "was made from another model, input, seed or chunking")
    if taken and not overwrite and not resume:
        raise _refusal(target, "exists, and resume=False")
    lazy = [array for name, array in _lazy_arrays(dataset).items() if name != FILLED]
    wanted = Record(identity, hash_zarr_inputs(lazy, progress))
    begun = _begun(target, wanted) if resume else None
    # A finished store is written again if overwrite says so, unless it was finished just now.
    if begun and (was_replaced or not (overwrite and begun.finished)):
        _fill(target, dataset, begun, progress)
    elif not taken:
        _fill(target, dataset, wanted, progress)
    elif overwrite:
        # The old store stays until the new one is whole. It may even be this forecast's input.
        staging = target / STAGING
        _fill(staging, dataset, (_begun(staging, wanted) if resume else None) or wanted, progress)
        begin_replacing(target, wanted)
        finish_replacing(target)
    else:
        raise _refusal(target, "was made before the values of its input changed")


def is_taken(target: Location) -> bool:
    """Say whether a zarr store with anything in it is there, and refuse whatever else is."""
    # A run that was killed in its first moments leaves an empty group, or part of one.
    entries = {name for name in target.names() if not name.endswith((".partial", PARTIAL))}
    if entries and not entries & _ZARR_ENTRIES:
        raise InputError(
            f"{target} exists and is not a zarr store, so it was left alone. Choose another path."
        )
    return not entries <= _ZARR_ENTRIES


def _get_ready(target: Location) -> tuple[bool, bool]:
    """Say whether a replacement had to be finished first, and whether a store is there."""
    try:
        was_replaced = finish_replacing(target)
        taken = is_taken(target)
        if not taken:
            target.prepare()
    except OSError as error:
        raise InputError(f"Cannot write to {target}: {error}. {target.advice}") from error
    return was_replaced, taken


def _refusal(target: Location, cause: str) -> InputError:
    return InputError(f"{target} {cause}. Choose another path, or replace it with overwrite=True.")


def _identity(dataset: xr.Dataset) -> str:
    labels = {
        str(name): (v.dims, v.data.name if v.chunks else v.values)
        for name, v in dataset.variables.items()
        if name != FILLED  # it follows from the rest, and older dask names it anew in each process
    }
    return str(tokenize([(name, *labels[name]) for name in sorted(labels)]))


def _begun(target: Location, wanted: Record) -> Record | None:
    """Return a store's record, if it is that of the same forecast."""
    found = Record.read(target)
    is_same = found and (found.identity, found.inputs) == (wanted.identity, wanted.inputs)
    return found if is_same else None


def _lazy_arrays(dataset: xr.Dataset) -> dict[str, da.Array]:
    return {str(name): v.data for name, v in dataset.variables.items() if v.chunks}


def _fill(target: Location, dataset: xr.Dataset, record: Record, progress: bool) -> None:
    if record.finished:
        return
    lazy = _lazy_arrays(dataset)
    if not record.laid_out:
        record.write(target)  # from here on, nothing that was there counts
        _lay_out(dataset, lazy, target)
        record = replace(record, laid_out=True)
        record.write(target)
    arrays, flags = _open_group(target, ""), _open_group(target, GROUP)
    compute(
        *(_missing_writes(array, arrays[name], flags[name]) for name, array in lazy.items()),
        label="writing",
        show=progress,
    )
    if not all(np.all(flags[name][...]) for name in lazy):
        raise InputError(
            f"What the workers wrote did not arrive in {target}. Choose a store that they share "
            "with this process, such as a bucket or a common file system."
        )
    replace(record, finished=True).write(target)
    _consolidate(target)


def _open_group(target: Location, path: str) -> Any:
    return zarr.open_group(
        target.store, path=path, mode="r+", zarr_format=ZARR_FORMAT, use_consolidated=False
    )


def _consolidate(target: Location) -> None:
    if target.store.supports_consolidated_metadata:
        zarr.consolidate_metadata(target.store, zarr_format=ZARR_FORMAT)


def _with_regular_chunks(data: xr.Dataset) -> xr.Dataset:
    """Give each zarr chunk exactly one writer. Values that need encoding are written at once."""
    data = data.drop_encoding()
    for variable in data.variables.values():
        if variable.chunks is None:
            continue
        if variable.dtype.kind not in "iuf" or not variable.size or not variable.ndim:
            variable.load()
        else:
            variable.data = variable.data.rechunk(variable.data.chunksize)
    return data


def _lay_out(dataset: xr.Dataset, lazy: dict[str, da.Array], target: Location) -> None:
    """Write the coordinates and the empty arrays. A try that was cut short is cleared first."""
    clear(target)
    # zarr's own way to make a group would also empty its attributes, which are the record.
    target.write(f"{GROUP}/.zgroup", b'{"zarr_format": 2}')
    # Stand-ins keep xarray from walking the forecast's whole graph.
    outline = dataset.copy()
    for name, array in lazy.items():
        variable = outline.variables[name]
        variable.data = da.empty(array.shape, dtype=array.dtype, chunks=-1)
        variable.encoding = {"chunks": array.chunksize}
    outline.to_zarr(
        target.store,
        mode="a",
        compute=False,
        zarr_format=ZARR_FORMAT,
        consolidated=False,
        safe_chunks=False,
    )
    flags = _open_group(target, GROUP)
    for name, array in lazy.items():
        flags.create_array(
            name,
            shape=array.numblocks,
            chunks=(1,) * array.ndim,
            dtype=bool,
            fill_value=False,
            compressors=None,
        )
    _consolidate(target)


def _missing_writes(array: da.Array, values: Any, flags: Any) -> da.Array:
    """Return one task for each chunk whose flag is not set."""
    missing, name = ~np.asarray(flags[...]), f"write-{uuid4().hex}"
    if not missing.any():
        return da.zeros(0, dtype=bool)
    shared = {f"values-{name}": values, f"flags-{name}": flags}
    write = partial(_tasks, name, tuple(shared), Source.of(array), missing)
    return deferred_array(name, write, [array], [(1,) * int(missing.sum())], bool, shared)


def _tasks(name: str, shared: tuple[str, ...], array: Source, missing: np.ndarray) -> Tasks:
    indices = map(tuple, np.argwhere(missing).tolist())
    return {
        (name, n): (partial(_write, index), *shared, array.key(*index))
        for n, index in enumerate(indices)
    }


def _write(index: tuple[int, ...], values: Any, flags: Any, block: np.ndarray) -> np.ndarray:
    values.set_block_selection(index, block)
    flags[index] = True
    return np.ones(1, bool)
