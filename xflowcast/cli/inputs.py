"""How commands read their data, and choose times from it."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from xflowcast.errors import InputError, warn
from xflowcast.labels.matching import summarise
from xflowcast.labels.names import find_variable
from xflowcast.labels.series import Series
from xflowcast.labels.step import parse_seconds
from xflowcast.storage.archives import Starts
from xflowcast.storage.completion import Record
from xflowcast.storage.locations import Location
from xflowcast.storage.opening import is_link, open_dataset
from xflowcast.storage.tables.reading import SUFFIXES, VALUE

LATEST = "latest"
MOST_EMPTY_FRAMES = 1000  # at the end of a record


class NotYetError(InputError):
    """The frame to start from has not arrived."""


@dataclass(frozen=True)
class Reader:
    """Opens paths, with the command's flags for tables.

    Closing `files` closes them all together. The netCDF library can crash on a file of which one
    handle is open and another has been closed.
    """

    options: dict[str, Any]
    files: ExitStack

    def __call__(self, path: str, variables: Iterable[object] = ()) -> xr.Dataset:
        """A table with a column for each station names no variable, so it takes the one wanted."""
        data, wanted = open_dataset(path, **self.options), list(variables)
        self.files.callback(data.close)
        is_unnamed = path.casefold().endswith(SUFFIXES) and list(data) == [VALUE]
        return data.rename({VALUE: wanted[0]}) if is_unnamed and len(wanted) == 1 else data

    def forecast(
        self, path: str, start: str | None = None, variables: Iterable[object] = ()
    ) -> xr.Dataset:
        """Open a finished forecast, and keep its latest start or those from some time on."""
        if not is_link(path) and (record := Record.read(Location.of(path))) and not record.finished:
            raise InputError(f"{path} is unfinished. Run the command that began it again first.")
        if start is None:
            return self(path, variables)
        starts = Starts.of(self(path, variables))
        times = xr.Dataset({"n": ("time", range(len(starts.index)))}, {"time": starts.index.values})
        return starts.data.isel({starts.dim: frames_between(Series.of(times), start, None)})


def frames_between(series: Series, start: str | None, end: str | None) -> np.ndarray:
    if start == LATEST:
        return frames_between(series, None, end)[-1:]
    try:
        given = (start, None if end == LATEST else end)
        ends = [float(x) if x and series.calendar == "number" else x for x in given]
        return series.select_period(slice(*ends))
    except ValueError as error:
        raise InputError(
            "Expected --start and --end to enclose some of the data's times, "
            f"{summarise(np.sort(series.times))}, but got {start} and {end}."
        ) from error


def between(data: xr.Dataset, start: str | None, end: str | None) -> xr.Dataset:
    series = Series.of(data)
    return series.data.isel({series.dim: frames_between(series, start, end)})


def latest_frame(
    series: Series, end: str | None, variables: list[str], *, expects_later: bool
) -> np.ndarray:
    """Return the last frame that has every variable. Later ones may hold the coming forcings."""
    available = [str(name) for name in series.data.data_vars]
    names = [found for name in variables if (found := find_variable(name, available))]
    frames = frames_between(series, None, end)[::-1]
    for frame in frames[:MOST_EMPTY_FRAMES]:
        state = series.data[names].isel({series.dim: frame})
        if all(array.notnull().any() for array in state.values()):
            if frame != frames[0] and not expects_later:
                start = summarise(series.times[[frame]])
                warn(f"The last frames lack values, so the forecast starts from {start}.")
            return np.array([frame])
    raise NotYetError(f"None of the data's last frames has values of all of {names}.")


def check_age(start: np.ndarray, max_age: str) -> None:
    if start.dtype.kind != "M":
        raise InputError("--max-age expects dates in the standard calendar. Leave it out.")
    age = np.datetime64(datetime.now(UTC).replace(tzinfo=None)) - start.max()
    if age / np.timedelta64(1, "s") > parse_seconds(max_age, "--max-age"):
        raise NotYetError(
            f"The latest start, {summarise(np.sort(start)[-1:])}, is older than {max_age}. Run "
            "this again when newer data has arrived."
        )
