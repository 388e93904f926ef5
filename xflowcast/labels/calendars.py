"""Put every kind of time label on one number line, and move along it.

A *tick* is a float64: seconds since 1970 in the labels' own calendar, a count of dekads, half
months, months or years, or the label itself when time is a plain number.
"""

from __future__ import annotations

from typing import Any, Literal

import cftime
import numpy as np
import xarray as xr

from xflowcast.errors import InputError

Unit = Literal["seconds", "dekads", "half-months", "months", "years", "number"]

DAY = 86_400.0
PER_YEAR: dict[Unit, int] = {"years": 1, "months": 12, "half-months": 24, "dekads": 36}
# The days on which a later part begins. Half months are stamped on the 1st and 15th, the 1st and
# 16th, or the 15th and last, so the last days count with the first of the next month.
PART_STARTS: dict[Unit, tuple[int, ...]] = {"dekads": (11, 21), "half-months": (12, 27)}
_DAYS_IN_YEAR = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0, "julian": 365.25}
_EPOCH = np.datetime64(0, "us")


def holds_dates(times: np.ndarray | xr.Variable) -> bool:
    if times.dtype.kind != "O":
        return times.dtype.kind == "M"
    values = times if isinstance(times, np.ndarray) else times._data
    if hasattr(values, "dask"):
        return False
    return times.size > 0 and isinstance(np.asarray(values).flat[0], cftime.datetime)


def calendar_of(times: np.ndarray) -> str:
    """Return a CF calendar for dates, "elapsed" for durations and "number" for plain numbers."""
    if times.dtype.kind in "iuf":
        return "number"
    if times.dtype.kind in "mM":
        return "elapsed" if times.dtype.kind == "m" else "standard"
    if not holds_dates(times):
        raise InputError(
            f"Expected times to be dates or numbers, but got {times.ravel()[:2].tolist()}. "
            "Convert them with pandas.to_datetime."
        )
    calendar = str(times.flat[0].calendar)
    return "standard" if calendar == "proleptic_gregorian" else calendar


def year_length(calendar: str) -> float:
    return _DAYS_IN_YEAR.get(calendar, 365.2425) * DAY


def finest_unit(times: np.ndarray) -> Unit:
    return "number" if calendar_of(times) == "number" else "seconds"


def to_ticks(times: np.ndarray, unit: Unit) -> np.ndarray:
    """Place labels of any shape on the number line of `unit`. NaT becomes NaN."""
    if times.dtype.kind in "iuf":
        return times.astype("f8")
    if unit in ("months", "years"):
        months = _month_numbers(times)
        return months if unit == "months" else np.floor(months / 12)
    if unit in PART_STARTS:
        return np.asarray(_month_numbers(times) * PER_YEAR[unit] / 12 + _part(times, unit))
    if times.dtype.kind in "mM":
        # Through microseconds, so that the labels' own resolution never shows in a tick.
        fixed = times.astype(f"{times.dtype.kind}8[us]")
        elapsed = fixed - _EPOCH if times.dtype.kind == "M" else fixed
        return np.asarray(elapsed / np.timedelta64(1, "s"))
    seconds = cftime.date2num(times.ravel(), "seconds since 1970-01-01", times.flat[0].calendar)
    return np.asarray(seconds, "f8").reshape(times.shape)


def day_of_month(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind == "M":
        return (times.astype("M8[D]") - times.astype("M8[M]")).astype(int) + 1
    return np.reshape([time.day for time in times.flat], times.shape)


def shift(
    times: np.ndarray, offsets: np.ndarray, unit: Unit, like: np.ndarray | None = None
) -> np.ndarray:
    """Add offsets, counted in `unit`, to labels. The two broadcast against each other.

    Parts of a month fall on the days that they have in `like`, or else among `times`. Months fall
    on their last day if all of `like` do.
    """
    if times.dtype.kind in "iuf":
        return np.asarray(times + offsets)
    if unit in PART_STARTS:
        parts = np.rint(offsets).astype(int)
        return _add_parts(times, parts, unit, times if like is None else like)
    if unit in ("months", "years"):
        months = np.rint(offsets * (12 if unit == "years" else 1)).astype(int)
        if like is None or (day_of_month(_add_days(like, 1)) > 1).any():
            return _add_months(times, months)
        return _add_days(_add_months(_add_days(times, 1), months), -1)
    if times.dtype.kind == "O":
        return np.asarray(times + _microseconds(offsets).astype(object))
    return _like(times.astype(f"{times.dtype.kind}8[us]") + _microseconds(offsets), times.dtype)


def durations(seconds: np.ndarray) -> np.ndarray:
    return _like(_microseconds(seconds), np.dtype("m8[ns]"))


def _microseconds(seconds: np.ndarray) -> np.ndarray:
    return np.asarray(np.rint(np.multiply(seconds, 1e6))).astype("m8[us]")


def _like(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Use a resolution only if it holds the values: NumPy overflows and truncates silently."""
    cast = values.astype(dtype)
    return cast if np.array_equal(cast.astype(values.dtype), values, equal_nan=True) else values


def _month_numbers(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind == "M":
        since_1970 = times.astype("M8[M]") - np.datetime64(0, "M")
        return np.asarray(since_1970 / np.timedelta64(1, "M") + 1970 * 12)
    months = [time.year * 12.0 + time.month - 1 for time in times.flat]
    return np.reshape(months, times.shape)


def _part(times: np.ndarray, unit: Unit) -> np.ndarray:
    return np.asarray(np.searchsorted(PART_STARTS[unit], day_of_month(times), side="right"))


def _add_parts(times: np.ndarray, parts: np.ndarray, unit: Unit, like: np.ndarray) -> np.ndarray:
    count, seen, seen_days = PER_YEAR[unit] // 12, _part(like, unit), day_of_month(like)
    first = int(seen.max() == count)  # 1 if the last day of a month stands for part 0 of the next
    usual = seen_days.flat[0] + (np.arange(first, first + count) - seen.flat[0]) * (30 // count)
    days = [max(seen_days[seen == first + n], default=day) for n, day in enumerate(usual)]
    months, part = np.divmod(_part(times, unit) - first + parts, count)
    day = np.where(np.array(days) >= 28, 31, np.clip(days, 1, 31))[part]
    wanted = _add_days(_add_months(_add_days(times, 1 - day_of_month(times)), months), day - 1)
    return _add_days(wanted, -np.where(day_of_month(wanted) < day, day_of_month(wanted), 0))


def _add_days(times: np.ndarray, days: np.ndarray | int) -> np.ndarray:
    return shift(times, np.asarray(days * DAY), "seconds")


def _add_months(times: np.ndarray, months: np.ndarray) -> np.ndarray:
    """Keep the day of the month, or use the last day of a shorter month."""
    if times.dtype.kind == "O":
        return np.asarray(np.frompyfunc(_add_months_to_cftime, 2, 1)(times, months))
    month, day = times.astype("M8[M]"), times.astype("M8[D]")
    later = month + months.astype("m8[M]")
    last_day = (later + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    same_day = np.minimum(later.astype("M8[D]") + (day - month), last_day)
    return _like(same_day + (times.astype("M8[us]") - day), times.dtype)


def _add_months_to_cftime(time: Any, months: int) -> Any:
    year, month = divmod(time.year * 12 + time.month - 1 + int(months), 12)
    first = time.replace(year=year, month=month + 1, day=1)
    return first.replace(day=min(time.day, first.daysinmonth))
