"""Write a lazy forecast to zarr, so that a rerun does only what is missing."""

from __future__ import annotations

import shutil
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask.array as da
import fsspec
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from fsspec.implementations.local import LocalFileSystem

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.decoding import as_dataset, without_multiindexes
from xflowcast.labels.names import FILLED
from xflowcast.lazy.graphs import Source, Tasks, deferred_array
from xflowcast.lazy.progress import compute
from xflowcast.storage.completion import GROUP, ZARR_FORMAT, Record, open_group

STAGING, DISCARDED = ".xflowcast-new", ".xflowcast-old"
_ZARR_ENTRIES = {".zgroup", ".zattrs", ".zmetadata", "zarr.json", GROUP}


def to_zarr(
    data: Labelled,
    store: str | PathLike[str],
    *,
    resume: bool = True,
    overwrite: bool = False,
    progress: bool = True,
) -> None:
    """Compute a forecast into a zarr store, chunk by chunk. ``xr.open_zarr`` reads the result.

    Parameters
    ----------
    data : Dataset or DataArray
        A forecast or a perturbed ensemble, or anything computed from one.
    store : path or str
        A folder, or an fsspec URL that every dask worker can reach.
    resume : bool
        Continue a store that this same forecast began. One from another model, input, seed or
        chunking is refused.
    overwrite : bool
        Replace the zarr store that is there, once the new one is whole. A folder that holds
        anything else is never deleted.
    progress : bool
        Whether to show a progress bar.
    """
    target = (
        str(store).rstrip("/") if "://" in str(store) else str(Path(store).expanduser().resolve())
    )
    dataset = _with_regular_chunks(without_multiindexes(as_dataset(data)))
    if unfit := [
        name
        for name in map(str, dataset.variables)
        if name in ("", GROUP) or name[0] == "." or "/" in name
    ]:
        raise InputError(f"The names {unfit} cannot be those of zarr arrays. Rename them.")
    labels = {
        str(name): (v.dims, v.data.name if v.chunks else v.values)
        for name, v in dataset.variables.items()
        if name != FILLED  # it follows from the rest, and older dask names it anew in each process
    }
    identity = tokenize([(name, *labels[name]) for name in sorted(labels)])
    staging, taken = target + STAGING, is_taken(target)
    if overwrite and (taken or is_taken(staging)):
        # The old store stays until the new one is whole. It may even be this forecast's input.
        _fill(
            staging,
            dataset,
            _resumable(staging, identity, resume) or _begin(staging, identity),
            progress,
        )
        _swap(target)
        return
    record = _resumable(target, identity, resume)
    if record is None and taken:
        cause = (
            "exists, and resume=False"
            if _resumable(target, identity, True)
            else "was made from another model, input, seed or chunking"
        )
        raise InputError(
            f"{target} {cause}. Choose another path, or replace it with overwrite=True."
        )
    _fill(target, dataset, record or _begin(target, identity), progress)


def _fill(target: str, dataset: xr.Dataset, record: Record, progress: bool) -> None:
    if record.finished:
        return
    lazy = {
        str(name): variable.data for name, variable in dataset.variables.items() if variable.chunks
    }
    if not record.laid_out:
        _lay_out(dataset, lazy, target)
        record = replace(record, laid_out=True)
        record.write(target)
    arrays = zarr.open_group(target, mode="r+", zarr_format=ZARR_FORMAT, use_consolidated=False)
    flags = open_group(target, "r+")
    compute(
        *(_missing_writes(array, arrays[name], flags[name]) for name, array in lazy.items()),
        label="writing",
        show=progress,
    )
    replace(record, finished=True).write(target)
    zarr.consolidate_metadata(target, zarr_format=ZARR_FORMAT)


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


def is_taken(target: str) -> bool:
    """Say whether a zarr store with anything in it is there, and refuse whatever else is."""
    system, root = fsspec.core.url_to_fs(target)
    listed = system.ls(root, detail=False) if system.exists(root) else []
    entries = {entry.rstrip("/").rpartition("/")[2] for entry in listed}
    # A run that was killed in its first moments leaves an empty group, or part of one.
    if all(
        name in _ZARR_ENTRIES or name.endswith(".partial") for name in entries
    ) and not system.isfile(root):
        return False
    if not entries & _ZARR_ENTRIES:
        raise InputError(
            f"{target} exists and is not a zarr store, so it was left alone. Choose another path."
        )
    return True


def _resumable(target: str, identity: str, resume: bool) -> Record | None:
    record = Record.read(target) if resume and is_taken(target) else None
    return record if record and record.identity == identity else None


def _begin(target: str, identity: str) -> Record:
    _remove(target)
    record = Record(identity)
    record.write(target)
    return record


def _swap(target: str) -> None:
    system, root = fsspec.core.url_to_fs(target)
    if system.exists(root):
        _remove(target + DISCARDED)
        system.mv(root, root + DISCARDED, recursive=True)
    system.mv(root + STAGING, root, recursive=True)
    _remove(target + DISCARDED)


def _remove(target: str) -> None:
    system, root = fsspec.core.url_to_fs(target)
    if isinstance(system, LocalFileSystem) and system.exists(root):
        shutil.rmtree(root)  # fsspec would read brackets or stars in the name as a pattern
    elif system.exists(root):
        system.rm(root, recursive=True)


def _lay_out(dataset: xr.Dataset, lazy: dict[str, da.Array], target: str) -> None:
    """Write the coordinates and the empty arrays. A try that was cut short is cleared first."""
    for name in dataset.variables:
        _remove(f"{target}/{name}")
    # Stand-ins keep xarray from walking the forecast's whole graph.
    outline = dataset.copy()
    for name, array in lazy.items():
        variable = outline.variables[name]
        variable.data = da.empty(array.shape, dtype=array.dtype, chunks=-1)
        variable.encoding = {"chunks": array.chunksize}
    outline.to_zarr(
        target,
        mode="a",
        compute=False,
        zarr_format=ZARR_FORMAT,
        consolidated=True,
        safe_chunks=False,
    )
    for name, array in lazy.items():
        open_group(target, "a").create_array(
            name,
            shape=array.numblocks,
            chunks=(1,) * array.ndim,
            dtype=bool,
            fill_value=False,
            compressors=None,
            overwrite=True,
        )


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
