"""Write a lazy forecast to zarr, so that a rerun does only what is missing."""

from __future__ import annotations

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
from dask.highlevelgraph import HighLevelGraph

from xflowcast.data.axes import Labelled
from xflowcast.data.series import as_dataset
from xflowcast.errors import InputError
from xflowcast.progress import compute
from xflowcast.storage.record import GROUP, ZARR_FORMAT, Record, open_group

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
        Replace the zarr store that is there. A folder that holds anything else is never deleted.
    progress : bool
        Whether to show a progress bar.
    """
    target = str(store) if "://" in str(store) else str(Path(store).expanduser().absolute())
    dataset = _with_regular_chunks(as_dataset(data))
    lazy = {str(name): variable.data for name, variable in dataset.variables.items() if variable.chunks}
    labels = {name: (v.dims, v.data.name if v.chunks else v.values) for name, v in dataset.variables.items()}
    record = _claim(target, Record(tokenize(sorted(labels.items(), key=str))), resume, overwrite)
    if record.finished:
        return
    if not record.laid_out:
        _lay_out(dataset, lazy, target)
        record = replace(record, laid_out=True)
        record.write(target)
    arrays = zarr.open_group(target, mode="r+", zarr_format=ZARR_FORMAT, use_consolidated=False)
    flags = open_group(target, "r+")
    compute(*(_missing_writes(array, arrays[name], flags[name]) for name, array in lazy.items()), label="writing", show=progress)
    replace(record, finished=True).write(target)
    zarr.consolidate_metadata(target, zarr_format=ZARR_FORMAT)


def _with_regular_chunks(data: xr.Dataset) -> xr.Dataset:
    """Give each zarr chunk exactly one writer. Values that need encoding are written at once."""
    data = data.drop_encoding()
    for variable in data.variables.values():
        if variable.chunks is None:
            continue
        if variable.dtype.kind not in "iuf" or not variable.size:
            variable.load()
        else:
            variable.data = variable.data.rechunk(variable.data.chunksize)
    return data


def _claim(target: str, wanted: Record, resume: bool, overwrite: bool) -> Record:
    """Return the record to continue from, having cleared the way if asked."""
    system, root = fsspec.core.url_to_fs(target)
    entries = {entry.rstrip("/").rpartition("/")[2] for entry in system.ls(root, detail=False)} if system.exists(root) else set()
    found = Record.read(target) if entries & _ZARR_ENTRIES else None
    if found and found.identity == wanted.identity and resume and not overwrite:
        return found
    # A run killed in its first moments leaves an empty group, and perhaps half a record.
    is_blank = found is None and all(name in _ZARR_ENTRIES or name.endswith(".partial") for name in entries)
    if not is_blank:
        if not entries & _ZARR_ENTRIES:
            raise InputError(f"{target} exists and is not a zarr store, so it was left alone. Choose another path.")
        if not overwrite:
            other = found is None or found.identity != wanted.identity
            cause = "was made from another model, input, seed or chunking" if other else "exists, and resume=False"
            raise InputError(f"{target} {cause}. Choose another path, or replace it with overwrite=True.")
        if found:
            Record("replaced").write(target)  # so that a half-deleted store never passes for whole
    if entries:
        system.rm(root, recursive=True)
    wanted.write(target)
    return wanted


def _lay_out(dataset: xr.Dataset, lazy: dict[str, da.Array], target: str) -> None:
    """Write the coordinates and the empty arrays. A try that was cut short is cleared first."""
    system, root = fsspec.core.url_to_fs(target)
    for name in dataset.variables:
        if system.exists(f"{root}/{name}"):
            system.rm(f"{root}/{name}", recursive=True)
    # Stand-ins keep xarray from walking the forecast's whole graph.
    outline = dataset.copy()
    for name, array in lazy.items():
        variable = outline.variables[name]
        variable.data, variable.encoding = da.empty(array.shape, dtype=array.dtype, chunks=-1), {"chunks": array.chunksize}
    outline.to_zarr(target, mode="a", compute=False, zarr_format=ZARR_FORMAT, consolidated=True, safe_chunks=False)
    for name, array in lazy.items():
        open_group(target, "a").create_array(name, shape=array.numblocks, chunks=(1,) * array.ndim, dtype=bool, fill_value=False, compressors=None, overwrite=True)


def _missing_writes(array: da.Array, destination: Any, flags: Any) -> da.Array:
    """Return one task for each chunk whose flag is not set."""
    missing = [tuple(index) for index in np.argwhere(~np.asarray(flags[...])).tolist()]
    name = f"write-{uuid4().hex}"
    tasks: dict[Any, Any] = {f"{name}-arrays": _Destination(destination, flags)}
    for n, index in enumerate(missing):
        tasks[name, n] = (partial(_write, index), f"{name}-arrays", (array.name, *index))
    if not missing:
        return da.zeros(0, dtype=bool)  # type: ignore[no-any-return]
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[array])
    return da.Array(graph, name, ((1,) * len(missing),), meta=np.empty(0, bool))


class _Destination:
    def __init__(self, values: Any, flags: Any) -> None:
        self.values, self.flags = values, flags


def _write(index: tuple[int, ...], destination: _Destination, block: np.ndarray) -> np.ndarray:
    destination.values[tuple(slice(n * size, (n + 1) * size) for n, size in zip(index, destination.values.chunks, strict=True))] = block
    destination.flags[index] = True
    return np.ones(1, bool)
