"""Open the files that people have, lazily."""

from __future__ import annotations

import gzip
import warnings
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any, Literal

import fsspec
import numpy as np
import xarray as xr
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import StorePath

from xflowcast.errors import InputError, warn
from xflowcast.labels.axes import find_time
from xflowcast.storage.completion import RECORDS, Record
from xflowcast.storage.downloads import download
from xflowcast.storage.locations import Location, LocationLike, StorageOptions, address_of
from xflowcast.storage.repositories import is_icechunk, open_repository
from xflowcast.storage.tables.reading import SUFFIXES, TableOptions, read_table

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata", *RECORDS.values())
_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".grib", ".grib2", ".grb", ".grb2")


def open_dataset(
    path: LocationLike | Any,
    *,
    storage_options: StorageOptions = None,
    columns: Literal["stations", "variables"] | None = None,
    date_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> xr.Dataset:
    """Open netCDF, zarr 2 or 3, GRIB or CSV as one dask-backed Dataset.

    Parameters
    ----------
    path : path, URL, zarr Store, or Icechunk Repository or Session
        A file, a zarr store, a glob, an fsspec URL, or a folder of files such as WeatherBench 1's
        tree. Files are joined along time and merged by variable. A remote netCDF or GRIB file is
        downloaded to a temporary folder, each time that it is opened.
    storage_options : dict, optional
        For fsspec, such as ``{"token": "anon"}``.
    columns : {"stations", "variables"}, optional
        What the columns of a wide CSV file are. The default is stations, as one variable called
        `value`, unless their units differ or their names are of quantities such as rain.
    date_format, decimal : str, optional
        For a CSV file that does not show them, such as "%d/%m/%Y" and ",".

    Returns
    -------
    Dataset
        With the files' own names and units. A forecast store that is unfinished gives a warning.
    """
    table = TableOptions(columns, date_format, decimal)
    if is_icechunk(path):
        if (held := open_repository(path)) is None:
            raise InputError("This Icechunk repository is empty. Write to it, and commit.")
        return held
    if isinstance(path, Store | StorePath | fsspec.FSMap | Location):
        location = Location.of(path, storage_options)
        try:
            return _open_zarr(location.store, location)
        except (KeyError, OSError) as error:
            raise InputError(f"Cannot read {location} as zarr: {error}") from error
    address, options = address_of(path, storage_options)
    try:
        system, root = fsspec.core.url_to_fs(address, **options)
        system.invalidate_cache()  # it may have listed the bucket before the data was written
        is_there = system.exists(root) or _is_zarr(system, root)
        matches = [root] if is_there else sorted(system.glob(root))
        files = [file for match in matches for file in _data_files(system, match)]
    except Exception as error:  # every cloud's client has errors of its own
        raise InputError(f"Cannot open {path}: {error}") from error
    if not files:
        raise InputError(
            f"Expected netCDF, zarr, GRIB or CSV data at {path}, but found none. Check the path."
        )
    return _combine([_open_one(system, file, table) for file in files], files)


def _is_zarr(system: Any, path: str) -> bool:
    return not is_link(path) and any(system.isfile(f"{path}/{mark}") for mark in _ZARR_MARKS)


def is_link(path: str) -> bool:
    """Say whether this is one file on the web, whose server may ignore what is added to it."""
    has_end = bool({"?", "#"} & set(path)) or path.casefold().endswith(_SUFFIXES + SUFFIXES)
    return path.startswith(("http://", "https://")) and has_end


def _data_files(system: Any, path: str) -> list[str]:
    if is_link(path) or _is_zarr(system, path) or not system.isdir(path):
        return [path]
    entries = sorted(entry.rstrip("/") for entry in system.ls(path, detail=False))
    # Hidden files include the "._name.nc" that macOS leaves beside each real one.
    visible = [
        entry
        for entry in entries
        if entry != path and not PurePosixPath(entry).name.startswith(".")
    ]
    wanted = [
        entry for entry in visible if entry.casefold().endswith(_SUFFIXES) or system.isdir(entry)
    ]
    return [file for entry in wanted for file in _data_files(system, entry)]


def _open_one(system: Any, path: str, table: TableOptions) -> xr.Dataset:
    is_local = isinstance(system, LocalFileSystem)
    try:
        if _is_zarr(system, path):
            store = path if is_local else system.get_mapper(path)
            return _open_zarr(store, Location.of(store))
        if (path if is_local else path.partition("?")[0]).casefold().endswith(SUFFIXES):
            return _open_table(system, path, table)
        if is_local:
            return xr.open_dataset(path, chunks={}, **_reader(Path(path), path))
        return _open_download(download(system, path), path)
    except InputError:
        raise
    except (EOFError, KeyError, OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as netCDF, zarr or GRIB: {error}") from error


def _open_table(system: Any, path: str, table: TableOptions) -> xr.Dataset:
    try:
        content = system.cat_file(path)
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        return read_table(content, table).chunk()
    except (EOFError, OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as a table. {error}") from error


def _open_download(file: Path, path: str) -> xr.Dataset:
    """Name the dask arrays after the contents, so that another process resumes a store."""
    data = xr.open_dataset(file, chunks=None, cache=False, **_reader(file, path))
    for name, variable in data.variables.items():
        if variable.ndim and name not in data.indexes:
            preferred = variable.encoding.get("preferred_chunks", {})
            chunks = {dim: preferred.get(dim, -1) for dim in variable.dims}
            variable.data = variable.chunk(chunks, name=f"download-{name}-{file.name}").data
    return data


def _reader(file: Path, path: str) -> dict[str, Any]:
    """Return xarray's arguments for a file, which is told by how it begins."""
    with file.open("rb") as opened:
        start = opened.read(1024)
    if start.startswith(b"PK"):
        raise InputError(
            f"{path} is a zip archive, as the CDS sometimes delivers. Unpack it first."
        )
    if start.startswith((b"CDF", b"\x89HDF")) or b"GRIB" not in start:
        return {"engine": "netcdf4"}
    if find_spec("cfgrib") is None:
        raise InputError(
            f"{path} is GRIB, which needs cfgrib. Install xflowcast with its 'grib' extra, or "
            "pip install cfgrib."
        )
    # With no index path, cfgrib would write beside the user's file.
    return {"engine": "cfgrib", "indexpath": "", "errors": "raise", "decode_timedelta": True}


def _open_zarr(store: Any, location: Location) -> xr.Dataset:
    record, advice = Record.read(location), "Run the same to_zarr call again to finish it."
    if record is not None and not record.laid_out:
        raise InputError(f"{location} is unfinished, and cannot be read yet. {advice}")
    if record is not None and not record.finished:
        warn(f"{location} is unfinished: what is not yet written reads as NaN. {advice}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated metadata")
        return xr.open_zarr(store)


def _combine(parts: list[xr.Dataset], files: list[str]) -> xr.Dataset:
    """Join files that hold the same variables along time, then merge the variables."""
    if len(parts) == 1:
        return parts[0]
    groups = defaultdict(list)
    for part in parts:
        groups[frozenset(part.data_vars), _level(part)].append(part)
    try:
        joined = [_along_time(group) for group in groups.values()]
        if len({level for _, level in groups}) > 1:
            joined = [
                _without_level(data, level, joined)
                for data, (_, level) in zip(joined, groups, strict=True)
            ]
        times = {name for data in joined if (name := find_time(data))}
        exact = xr.align(*joined, join="exact", exclude=times, copy=False)
        return xr.merge(exact, join="outer", compat="no_conflicts", combine_attrs="drop_conflicts")
    except ValueError as error:
        raise InputError(
            f"The {len(files)} files from {files[0]} to {files[-1]} do not make one Dataset. They "
            f"need the same grid and levels: open fewer with a glob. {error}"
        ) from error


def _level(data: xr.Dataset) -> float | None:
    """Return the level of a WeatherBench 1 file such as geopotential_500, which holds only one."""
    return float(data["level"]) if "level" in data.coords and not data["level"].ndim else None


def _without_level(
    data: xr.Dataset, level: float | None, everything: list[xr.Dataset]
) -> xr.Dataset:
    if level is None:
        return data
    shared = [name for name in data.data_vars if sum(name in other for other in everything) > 1]
    labelled = {name: array.assign_attrs(level=level) for name, array in data.data_vars.items()}
    return (
        data.assign(labelled)
        .drop_vars("level")
        .rename({name: f"{name}{level:g}" for name in shared})
    )


def _along_time(group: list[xr.Dataset]) -> xr.Dataset:
    if len(group) == 1:
        return group[0]
    time = find_time(group[0])
    if time is None:
        return xr.merge(group, join="exact", compat="no_conflicts")
    for name in group[0].data_vars:
        if len(units := {str(part[name].attrs.get("units")) for part in group}) > 1:
            raise InputError(f"{name!r} has the units {sorted(units)} in different files.")
    group = [part if part[time].ndim else part.expand_dims(time) for part in group]
    dim = group[0][time].dims[0]
    ordered = [
        group[n] for n in np.argsort([part[time].values[0] for part in group], kind="stable")
    ]
    joined = xr.concat(
        ordered, dim, data_vars="minimal", coords="minimal", compat="equals", join="exact"
    )
    return joined.drop_encoding()  # each file may be packed in its own way
