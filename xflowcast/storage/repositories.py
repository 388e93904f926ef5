"""Forecasts in Icechunk, whose transactions do what the completion record does for plain zarr."""

from __future__ import annotations

import sys
from typing import Any

import dask.array as da
import xarray as xr
import zarr

from xflowcast.errors import InputError
from xflowcast.lazy.progress import compute, showing
from xflowcast.storage.archives import Starts
from xflowcast.storage.completion import OvertakenError
from xflowcast.storage.outline import (
    check_storable,
    lazy_arrays,
    with_regular_chunks,
    write_outline,
)

BRANCH = "main"
_WHERE = "The Icechunk repository"


def is_icechunk(store: object) -> bool:
    icechunk = sys.modules.get("icechunk")  # whoever has such an object has imported it
    kinds = ("Repository", "Session", "IcechunkStore")
    return icechunk is not None and isinstance(store, tuple(getattr(icechunk, k) for k in kinds))


def open_repository(store: Any) -> xr.Dataset | None:
    """Open a session, or a repository's main branch. Return None if it is empty."""
    session = store.readonly_session(BRANCH) if hasattr(store, "readonly_session") else store
    try:
        return xr.open_zarr(getattr(session, "store", session), consolidated=False, zarr_format=3)
    except FileNotFoundError:
        return None


def to_repository(
    dataset: xr.Dataset, store: Any, *, append: bool, resume: bool, overwrite: bool, progress: bool
) -> None:
    """Commit to a repository's main branch, or write to a session for its owner to commit."""
    import icechunk

    check_storable(dataset, 3)
    commits = isinstance(store, icechunk.Repository)
    session = store.writable_session(BRANCH) if commits else getattr(store, "session", store)
    if session.read_only or session.has_uncommitted_changes:
        raise InputError(
            "Expected an Icechunk session that can write and has no changes yet. Commit, and "
            "pass repository.writable_session('main'), or pass the repository."
        )
    try:
        held = _held(session)
        if not held.variables or overwrite:
            _write(Starts.of(dataset).data if append else dataset, session, progress)
        elif append:
            _append(Starts.of(dataset), held, session, progress)
        elif not (resume and _has_same_values(dataset, held, progress)):
            raise InputError(
                f"{_WHERE} already holds data. Add later starts with append=True, or replace it "
                "with overwrite=True."
            )
        elif not _corner(dataset).identical(_corner(held)):
            _write(dataset, session, progress)
        if commits and session.has_uncommitted_changes:
            session.commit("Append forecasts" if append else "Write a forecast")
    except icechunk.ConflictError as error:
        raise OvertakenError(
            f"{_WHERE} was changed by another writer, so nothing was added. Run this call again."
        ) from error
    except icechunk.IcechunkError as error:
        raise InputError(f"Cannot write to the Icechunk repository: {error}") from error


def _held(session: Any) -> xr.Dataset:
    """Only a fork can travel to the workers of a cluster, and only if it stays writable."""
    try:
        group = zarr.open_group(_fork(session, xr.Dataset())[0].store, mode="r+")
    except FileNotFoundError:
        return xr.Dataset()
    return xr.open_dataset(xr.backends.ZarrStore(group), chunks={})


def _append(starts: Starts, held: xr.Dataset, session: Any, progress: bool) -> None:
    is_lone = starts.coordinate in held.coords and not held[starts.coordinate].ndim
    held = Starts.of(held).data if is_lone else held
    if (new := starts.missing_from(held, _WHERE, progress)) is None:
        return
    if is_lone or (added := new.in_types_of(held, _WHERE)) is None:
        both = xr.concat([held, new.data], new.dim, data_vars="minimal", coords="minimal")
        _write(both.drop_encoding(), session, progress)
        return
    (fork, added), first = _fork(session, added), held.sizes[new.dim]
    group, writes = zarr.open_group(fork.store, use_consolidated=False), []
    for name, variable in added.variables.items():
        array: Any = group[str(name)]
        axis, shape = variable.get_axis_num(new.dim), list(variable.shape)
        shape[axis] += first
        array.resize(shape)
        region = tuple(slice(first if dim == new.dim else 0, None) for dim in variable.dims)
        if variable.chunks is None:
            array[region] = variable.values
        else:  # one writer for each chunk of the store
            chunks = da.empty(shape, chunks=array.chunks)[region].chunks
            writes.append((variable.data.rechunk(chunks), array, region))
    _fill(session, fork, writes, progress)


def _write(dataset: xr.Dataset, session: Any, progress: bool) -> None:
    """The session keeps its old values until the end, so they may be this forecast's input."""
    fork, dataset = _fork(session, with_regular_chunks(dataset))
    zarr.open_group(fork.store, mode="w")
    write_outline(dataset, fork.store, 3)
    group = zarr.open_group(fork.store, use_consolidated=False)
    writes = [(array, group[name], None) for name, array in lazy_arrays(dataset).items()]
    _fill(session, fork, writes, progress)


def _fork(session: Any, dataset: xr.Dataset) -> tuple[Any, xr.Dataset]:
    """Return a session to write to. One in memory has no forks, and takes values from memory."""
    import icechunk

    fork = session.fork()
    session.merge()  # or its commit warns of any fork that has not come back
    try:
        zarr.open_group(fork.store, mode="a", use_consolidated=False)
    except icechunk.IcechunkError:
        return session, dataset.compute()
    return fork, dataset


def _fill(session: Any, fork: Any, writes: list[Any], progress: bool) -> None:
    """Icechunk's writer for xarray leans on private parts of it, so use the one for dask."""
    from icechunk.dask import store_dask

    if writes:
        sources, targets, regions = map(list, zip(*writes, strict=True))
        with showing("writing", progress):
            fork = store_dask(sources=sources, targets=targets, regions=regions)
    if fork is not session:
        session.merge(fork)


def _has_same_values(dataset: xr.Dataset, held: xr.Dataset, progress: bool) -> bool:
    ours, theirs = dataset.variables, held.variables
    if {n: v.sizes for n, v in ours.items()} != {n: v.sizes for n, v in theirs.items()}:
        return False
    pairs = [(ours[name].to_base_variable(), theirs[name].to_base_variable()) for name in ours]
    same = [((a == b) | (a.isnull() & b.isnull())).all() for a, b in pairs]
    return all(compute(*same, label="comparing", show=progress))


def _corner(dataset: xr.Dataset) -> xr.Dataset:
    """Return the attributes, with no values to compute."""
    return dataset.isel(dict.fromkeys(dataset.dims, slice(0)))
