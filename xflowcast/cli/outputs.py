"""Where a command puts its result. The path's suffix chooses zarr, netCDF or CSV."""

from __future__ import annotations

import filecmp
import os
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.lazy.progress import compute, showing
from xflowcast.storage.forecasts import is_taken, to_zarr
from xflowcast.storage.locations import PARTIAL, Folder, Location, is_url, writing_to
from xflowcast.storage.outline import storable
from xflowcast.storage.tables.writing import as_rows, tabulated

_KINDS = {".nc": "netCDF", ".nc4": "netCDF", ".cdf": "netCDF", ".csv": "CSV"}
_NOT_WRITTEN = (
    *(".grib", ".grib2", ".grb", ".grb2", ".h5", ".hdf5", ".tif", ".tiff", ".png", ".pdf"),
    *(".xls", ".xlsx", ".tsv", ".txt", ".json", ".parquet", ".npy", ".npz", ".zip", ".gz"),
)


@dataclass(frozen=True)
class Output:
    path: str
    kind: str
    append: bool
    overwrite: bool
    progress: bool

    @classmethod
    def of(cls, path: str, options: dict[str, Any]) -> Output:
        """Take the flags of writing out of a command's, and check them before any work."""
        append, overwrite = options.pop("append", False), options.pop("overwrite", False)
        suffix = PurePosixPath(path).suffix.casefold()
        # Earlier releases wrote zarr whatever the suffix, and such a store can still be finished.
        is_store = suffix in (*_KINDS, *_NOT_WRITTEN) and _is_store(path)
        if suffix in _NOT_WRITTEN and not is_store:
            raise InputError(f"Cannot write {suffix} files. End {path} in .zarr, .nc or .csv.")
        kind = "zarr" if is_store else _KINDS.get(suffix, "zarr")
        if append and kind != "zarr":
            raise InputError(f"Only zarr can grow, but {path} is {kind}. End it in .zarr.")
        if append and overwrite:
            raise InputError("Got both --append and --overwrite. Leave one of them out.")
        output = cls(path, kind, append, overwrite, options.pop("progress"))
        if kind != "zarr":
            with writing_to(folder := output._place[0]):
                folder.prepare()
        return output

    @property
    def exists(self) -> bool:
        if self.kind == "zarr":
            return is_taken(Location.of(self.path))
        folder, name = self._place
        return folder.size(name) is not None

    @property
    def _place(self) -> tuple[Location, str]:
        folder, name = self.path.rsplit("/", 1) if is_url(self.path) else os.path.split(self.path)
        return Location.of(folder or "."), name

    def write(self, data: xr.Dataset) -> None:
        if self.kind == "zarr":
            flags = {"append": self.append, "overwrite": self.overwrite, "progress": self.progress}
            to_zarr(data, self.path, **flags)  # type: ignore[arg-type]
            return
        folder, name = self._place
        beside = folder.path if isinstance(folder, Folder) else None
        with writing_to(folder):
            if beside:
                beside.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(PARTIAL, ".", beside) as scratch:
                self._compute(storable(data), made := Path(scratch, name))
                if self.exists and not self.overwrite:
                    self._check_same(made, folder, name)
                elif beside:  # in one step, so that no reader finds half a file
                    made.replace(beside / name)
                else:
                    folder.write(name, made.read_bytes())

    def _compute(self, data: xr.Dataset, file: Path) -> None:
        if self.kind == "CSV":
            [values] = compute(tabulated(data), label="computing", show=self.progress)
            file.write_text(as_rows(values), encoding="utf-8", newline="")
            return
        holders: list[xr.Dataset | xr.Variable] = [data, *data.variables.values()]
        for holder in holders:
            holder.attrs = {key: _for_netcdf(value) for key, value in holder.attrs.items()}
        try:
            with showing("writing", self.progress):
                data.to_netcdf(file, engine="netcdf4")
        except InputError:
            raise
        except (RuntimeError, ValueError) as error:  # netCDF's own word for a full disk, too
            raise InputError(
                f"Cannot write {self.path} as netCDF: {error}. Check the names and the free space."
            ) from error

    def _check_same(self, made: Path, folder: Location, name: str) -> None:
        """Running a command twice does no harm."""
        held = folder.path / name if isinstance(folder, Folder) else made.with_suffix(".held")
        if not isinstance(folder, Folder):
            held.write_bytes(folder.read(name) or b"")
        is_same = filecmp.cmp(made, held, shallow=False)
        if not is_same and not (self.kind == "netCDF" and _hold_the_same(made, held)):
            raise InputError(
                f"{self.path} exists, and holds something else. Choose another path, or replace "
                "it with --overwrite."
            )


def _is_store(path: str) -> bool:
    try:
        return is_taken(Location.of(path))
    except (InputError, OSError):
        return False


def _hold_the_same(*files: Path) -> bool:
    try:
        with xr.open_dataset(files[0], chunks={}) as a, xr.open_dataset(files[1], chunks={}) as b:
            return a.identical(b)
    except (OSError, ValueError):
        return False


def _for_netcdf(value: object) -> object:
    """zarr's attributes can be anything that JSON holds."""
    is_ragged = isinstance(value, list) and any(isinstance(x, list | dict) for x in value)
    return value if not is_ragged and np.asarray(value).dtype.kind in "iufSU" else str(value)
