"""A view of a Dataset as frames along one clean time dimension."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.axes import Labelled, candidates, find_time
from xflowcast.labels.habits.periods import STAMPS, stamping, true_times
from xflowcast.labels.habits.stamps import LOCAL_ZONE, ROUNDED, in_utc, to_naive
from xflowcast.labels.matching import ABSENT, bracket, locate, summarise
from xflowcast.labels.names import VALID_TIME
from xflowcast.labels.naming import read_leads
from xflowcast.labels.reading import Labels
from xflowcast.labels.step import Step

_ZONE_OR_WRF = re.compile(r"\d[T ]\d\d.*(Z|UTC|[+-]\d\d:?(\d\d)?)$|\d_\d")


@dataclass(frozen=True)
class Series:
    """A Dataset whose frames, along `dim`, are valid at distinct `times`, in any order.

    `name` is the coordinate that holds the data's own stamps. They differ from `times` only where a
    mean is stamped after the end of its period.
    """

    labels: Labels
    dim: str
    times: np.ndarray
    is_snapshot: bool = False
    name: str | None = None

    @classmethod
    def of(cls, given: Labelled, what: str = "the data") -> Series:
        """Read some data as a series along its own time coordinate."""
        labels = Labels.of(given, what)
        if labels.dimension("lead_time") and not labels.dimension("member"):
            labels = as_one_record(labels)
        labels = _with_valid_time(labels)
        if (name := find_time(labels.data)) is None:
            raise InputError(
                f"Expected {what} to have a time axis, but its dimensions are "
                f"{list(labels.data.dims)} and no coordinate holds times. Add one, as in "
                "ds.assign_coords(time=...), or mark yours with attrs['axis'] = 'T'."
            )
        return cls._along(labels, name)

    @classmethod
    def by_valid_time(cls, labels: Labels, valid: xr.Variable) -> Series:
        """Put valid times in place of any starts and leads."""
        if valid.ndim > 1:
            raise InputError(
                f"Expected {labels.what} to have one time axis, but got {list(valid.dims)}."
            )
        dim = str(next(iter(valid.dims), "time"))
        data = labels.data.drop_vars(labels.naming.times, errors="ignore")
        roles = {"init_time": None, "lead_time": None, "valid_time": dim}
        return cls._along(labels.with_data(data.assign_coords({dim: valid}), **roles), dim)

    @classmethod
    def _along(cls, labels: Labels, name: str) -> Series:
        data = labels.data
        is_snapshot = data[name].ndim == 0
        if is_snapshot:
            data = data.expand_dims(name)
        dim, times = str(data[name].dims[0]), np.atleast_1d(true_times(labels.data, name))
        keep = distinct_frames(data, dim, times)
        if keep.size == 0:
            raise InputError(
                f"Expected {labels.what} to hold at least one time, but {name!r} has none. Check "
                "the selection that made it."
            )
        if len(keep) < len(times):
            data, times = data.isel({dim: keep}), times[keep]
        return cls(replace(labels, data=data), dim, times, is_snapshot, name)

    @property
    def data(self) -> xr.Dataset:
        return self.labels.data

    @property
    def calendar(self) -> str:
        return calendars.calendar_of(self.times)

    @property
    def stamps(self) -> np.ndarray:
        return self.times if self.name is None else np.asarray(self.data[self.name].values)

    @property
    def time_attrs(self) -> dict[str, str]:
        """What a forecast's starts must carry, to be matched with a truth as this data would be."""
        found = {STAMPS: stamping(self.data, self.name), LOCAL_ZONE: self._local_zone}
        return {key: text for key, text in found.items() if text}

    @property
    def _local_zone(self) -> str | None:
        return self.data[self.name or self.dim].attrs.get(LOCAL_ZONE)

    def on_clock_of(self, step: Step) -> Series:
        """Take local dates as instants, in UTC, for a model that steps by less than whole days."""
        zone, name = self._local_zone, self.name or self.dim
        if zone is None or not step.divides_days:
            return self
        attrs = {key: value for key, value in self.data[name].attrs.items() if key != LOCAL_ZONE}
        data = self.data.assign_coords({name: (self.dim, in_utc(self.stamps, zone), attrs)})
        return replace(self, labels=replace(self.labels, data=data), times=in_utc(self.times, zone))

    def sizes_of(self, dims: Iterable[str]) -> dict[str, int]:
        """Return the sizes of those of some dimensions that the data has."""
        return {dim: self.data.sizes[dim] for dim in dims if dim in self.data.dims}

    def locate(self, ticks: np.ndarray, step: Step) -> np.ndarray:
        """Return the frame at each tick, or ABSENT."""
        own = step.ticks(self.times)
        if step.unit in calendars.PER_YEAR and len(np.unique(own)) < len(own):
            raise InputError(
                f"Expected one frame for each of the {step.unit}, but got several: "
                f"{summarise(self.times)}. Resample the data to that period first."
            )
        gaps = np.diff(np.sort(own))
        return locate(ticks, own, min(step.tolerance, 0.25 * gaps.min(initial=np.inf)))

    def around(
        self, ticks: np.ndarray, step: Step, interpolate: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (..., 2) of the frames to blend for each tick, and the share of the second.

        A frame that is there stands alone. With `interpolate`, neighbours replace a lost one.
        """
        exact = np.repeat(self.locate(ticks, step)[..., None], 2, -1)
        if not interpolate:
            return exact, np.zeros(ticks.shape)
        sides, share = bracket(ticks, step.ticks(self.times), step.longest_gap)
        return np.where(exact == ABSENT, sides, exact), share * (exact[..., 0] == ABSENT)

    def select(self, wanted: Any, step: Step) -> np.ndarray:
        """Return the frames that ``init_times=`` asks for: all of them, in order, for None."""
        order = np.argsort(self.times)
        if wanted is None:
            return order
        if isinstance(wanted, str) and wanted == "latest":
            return order[-1:]
        if isinstance(wanted, slice | str):
            return self.select_period(wanted)
        times = self._as_times(order, wanted)
        if times.size == 0:
            raise InputError("Expected at least one time in init_times, but got none.")
        frames = replace(self, times=self.stamps).locate(step.ticks(times), step)
        jitter = self.data[self.name or self.dim].attrs.get(ROUNDED)
        if jitter and step.unit == "seconds":  # the user's copy of the times still has it
            frames = locate(step.ticks(times), step.ticks(self.stamps), jitter + step.tolerance)
        if (frames == ABSENT).any():
            raise InputError(
                f"init_times {summarise(times[frames == ABSENT])} are not in the data, whose "
                f"times are {summarise(self.stamps[order])}. Choose among those."
            )
        return np.asarray(pd.unique(frames))

    def select_period(self, period: slice | str) -> np.ndarray:
        """Return, in order, the frames in a slice of labels or in a period such as "2018"."""
        order = np.argsort(self.times)
        try:
            labelled = xr.DataArray(order, {"time": self.stamps[order]})
            frames = np.atleast_1d(labelled.sel(time=self._without_zone(period)).values)
        except (KeyError, TypeError, ValueError):
            frames = order[:0]
        if frames.size == 0:
            raise InputError(
                f"init_times={period!r} selects none of the data's times, "
                f"{summarise(self.stamps[order])}. Choose among those."
            )
        return frames

    def _without_zone(self, label: Any) -> Any:
        """Put a zoned time, or both ends of a slice, on the data's own clock."""
        if isinstance(label, slice):
            return slice(
                self._without_zone(label.start), self._without_zone(label.stop), label.step
            )
        if (
            isinstance(label, xr.DataArray)
            and label.dtype.kind != "m"
            and self.times.dtype.kind == "M"
        ):
            label = np.asarray(label).ravel()[0]
        if isinstance(label, pd.Period):
            return str(label) if label.freqstr[0] in "DMY" else label.start_time
        is_zoned = getattr(label, "tzinfo", None) or (
            isinstance(label, str | bytes) and _ZONE_OR_WRF.search(str(label).rstrip("'"))
        )
        if is_zoned and self.times.dtype.kind == "M":
            return to_naive(np.array([label], object), self._local_zone)[0]
        return label

    def _as_times(self, order: np.ndarray, wanted: Any) -> np.ndarray:
        if isinstance(wanted, xr.DataArray) and wanted.ndim == 1:
            wanted = wanted.to_index()  # which keeps a time zone
        times = np.asarray(wanted).ravel()
        if times.dtype.kind not in "OUS" or calendars.holds_dates(times):
            return times
        if self.times.dtype.kind == "O":
            dates = [
                xr.date_range(str(time), periods=1, calendar=self.calendar, use_cftime=True)[0]
                for time in times
            ]
            return np.array(dates)
        try:
            return to_naive(times, self._local_zone)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Expected init_times to be like the data's, {summarise(self.times[order])}, but "
                f"got {summarise(times)}."
            ) from error


def _with_valid_time(labels: Labels) -> Labels:
    """Frames of a forecast, at one lead or from one start, are later than their start."""
    data, leads = labels.data, candidates(labels.data, "lead_time")
    if not leads or (lead := labels.naming.lead_time) not in leads or lead not in data.coords:
        return labels
    start, stated = labels.naming.init_time, labels.naming.valid_time
    if (
        start is None
        or start != find_time(data)
        or not calendars.holds_dates(data.variables[start])
    ):
        return labels
    if data[lead].dtype.kind not in "iufm" or (stated and data[stated].ndim < 2):
        return labels
    offsets, unit = read_leads(data[lead])
    if unit == "number" or not offsets.any() or labels.valid is None:
        return labels
    valid = labels.valid.labels
    if valid.ndim == 2 and data[lead].size == 1:
        valid = valid.squeeze(labels.lead_dims)
    if valid.ndim > 1:
        return labels
    return labels.with_data(data.assign_coords({VALID_TIME: valid}), valid_time=VALID_TIME)


def as_one_record(labels: Labels) -> Labels:
    """Put a reanalysis on (time, step) along one time. Its steps reach just to the next start."""
    naming = labels.naming
    if naming.init_time is None or naming.lead_time is None or len(labels.time_dims) != 2:
        return labels
    if labels.data[naming.lead_time].dtype.kind != "m" or labels.window or labels.valid is None:
        return labels
    valid = labels.valid.labels
    ticks = calendars.to_ticks(valid.values.ravel(), "seconds")
    gaps = np.diff(np.sort(ticks))
    if valid.ndim != 2 or min(valid.shape) < 2 or not (gaps > 0).all():
        return labels
    if (gaps > gaps.min()).sum() > (min(valid.shape[0], len(gaps)) - 1) // 2:
        return labels
    data = labels.data.drop_vars(naming.times)
    if not labels.is_lazy and not all(v.variable._in_memory for v in data.data_vars.values()):
        data = data.chunk({valid.dims[0]: "auto"})  # or stacking would read the whole file
    data = data.stack({VALID_TIME: valid.dims}, create_index=False).transpose(VALID_TIME, ...)
    data = data.assign_coords({VALID_TIME: valid.values.ravel()})
    flat = labels.with_data(data, init_time=None, lead_time=None, valid_time=VALID_TIME)
    return replace(flat, was_lazy=labels.is_lazy)


def distinct_frames(data: xr.Dataset, dim: str, times: np.ndarray) -> np.ndarray:
    """Return the first frame at each known time, having checked that repeats agree with it."""
    ticks = calendars.to_ticks(times, calendars.finest_unit(times)) if times.size else np.empty(0)
    known = np.flatnonzero(np.isfinite(ticks))
    _, first, group = np.unique(ticks[known], return_index=True, return_inverse=True)
    original = known[first][group]
    repeats, originals = known[original != known], original[original != known]
    differs = np.zeros(len(repeats), bool)
    for variable in (array.variable for array in data.data_vars.values() if repeats.size):
        if dim in variable.dims:
            a, b = variable.isel({dim: repeats}), variable.isel({dim: originals})
            unequal = (a != b) & ~(a.isnull() & b.isnull())
            differs |= unequal.any([other for other in variable.dims if other != dim]).values
    if differs.any():
        raise InputError(
            "These times appear more than once, with different values: "
            f"{summarise(np.unique(times[repeats[differs]]), 10)}. Correct the times, or choose a "
            f"copy with ds.drop_duplicates({dim!r}, keep='first')."
        )
    return np.sort(known[first])
