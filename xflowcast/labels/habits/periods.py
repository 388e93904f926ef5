"""The periods that means and sums stand for, which their bounds state and their stamps may not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xflowcast.labels import calendars
from xflowcast.labels.calendars import DAY, Unit
from xflowcast.labels.habits.bookkeeping import bounds_of

PERIODS: dict[str, Unit] = {"day": "seconds", "month": "months", "year": "years"}
# An attribute of a forecast's starts, which holds what its input's bounds said.
STAMPS = "stamps"
MOVED, UNKNOWN = "moved from the end of each period to its start", "as given, with no bounds"
_NAMES = {"day": (1, 1), "month": (28, 31), "year": (360, 366)}


@dataclass(frozen=True)
class Periods:
    """The bounds of a time coordinate, as labels, and its stamps in seconds from each start."""

    starts: np.ndarray
    lengths: np.ndarray
    offsets: np.ndarray

    @classmethod
    def read(cls, data: xr.Dataset, name: str | None) -> Periods | None:
        """Return None unless there are bounds, and each pair holds its stamp."""
        if name not in data.coords or data[name].ndim > 1 or name is None:
            return None
        bounds = bounds_of(data, name)
        if bounds is None or not all(map(calendars.holds_dates, (bounds, data[name].variable))):
            return None
        ordered = np.sort(bounds.values, axis=-1)
        ends = calendars.to_ticks(ordered, "seconds")
        # To the minute, which also takes 23:59:59 as the end of a day.
        lengths = np.rint((ends[..., 1] - ends[..., 0]) / 60) * 60
        offsets = calendars.to_ticks(data[name].values, "seconds") - ends[..., 0]
        holds = (lengths > 0) & (offsets > -1) & (offsets < lengths + 1)
        return cls(ordered[..., 0], lengths, offsets) if (holds | np.isnan(offsets)).all() else None

    @property
    def are_whole_days(self) -> bool:
        past_midnight = calendars.to_ticks(self.starts, "seconds") % DAY
        return not ((past_midnight > 0) | (self.lengths % DAY > 0)).any()

    @property
    def name(self) -> str | None:
        """The key in PERIODS, if each period is a day, month or year of the calendar."""
        days = np.nanmedian(self.lengths) / DAY
        found = next((name for name, (low, high) in _NAMES.items() if low <= days <= high), None)
        is_aligned = found == "day" or np.median(calendars.day_of_month(self.starts.ravel())) == 1
        return found if self.are_whole_days and is_aligned else None

    @property
    def are_stamped_after(self) -> bool:
        """Whether stamps fall on the next day, month or year, as January's does on 1 February."""
        at_end = (self.offsets > self.lengths - 1) | np.isnan(self.offsets)
        is_long = np.nanmedian(self.lengths) >= DAY
        ends = (calendars.to_ticks(self.starts, "seconds") + self.lengths) % DAY
        return bool(is_long and at_end.all() and not (ends > 0).any())


def period_ticks(times: np.ndarray, period: str) -> np.ndarray:
    """Number the day, month or year in which each time lies."""
    ticks = calendars.to_ticks(times, PERIODS[period])
    return np.floor(ticks / DAY) if period == "day" else ticks


def true_times(data: xr.Dataset, name: str) -> np.ndarray:
    """Return a coordinate's times, with any that lie after their period moved to its start."""
    periods = Periods.read(data, name)
    if periods is None or not periods.are_stamped_after:
        return np.asarray(data[name].values)
    # A model's first period may begin some hours early, where its run did.
    late = -calendars.to_ticks(periods.starts, "seconds") % DAY
    return calendars.shift(periods.starts, np.nan_to_num(late), "seconds")


def stamping(data: xr.Dataset, name: str | None) -> str | None:
    """Return MOVED if `true_times` moves these stamps, and UNKNOWN if their bounds were lost."""
    if name is None or name not in data.coords:
        return None
    coordinate = data.variables[name]
    if STAMPS in coordinate.attrs:
        return str(coordinate.attrs[STAMPS])
    if (periods := Periods.read(data, name)) is not None:
        return MOVED if periods.are_stamped_after else None
    named = coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds")
    return UNKNOWN if named and named not in data.variables else None
