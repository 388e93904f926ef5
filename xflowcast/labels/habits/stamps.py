"""Times as tables and models write them, turned into plain dates with no zone."""

from __future__ import annotations

import re
from datetime import date
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xflowcast.labels import calendars
from xflowcast.labels.axes import candidates
from xflowcast.labels.calendars import DAY

LOCAL_ZONE = "local_time_zone"  # an attribute of dates that were left in it
ROUNDED = "rounded_by_seconds"  # an attribute of dates: the most that any was moved

_TIME_VARIABLES = ("times", "xtime")  # WRF and MPAS
_DATE = re.compile(r"\d{4}[-/]\d\d([-/]\d\d([ T_]\d\d.*)?)?")
_ROUND_TIMES = (DAY, 3600, 1800, 900, 600, 300, 60, 1)  # seconds
_SECONDS = {"days": DAY, "hours": 3600, "minutes": 60, "seconds": 1}
_JITTER = 0.02  # of the spacing, when the file's precision is no longer known


def plain_times(data: xr.Dataset) -> xr.Dataset:
    """Give every time coordinate as datetime64 or cftime, at the instants that were meant."""
    data, changed = _unstack_times(data), {}
    for name in _possible_times(data):
        variable = data.variables[name]
        dates = variable if _is_plain(variable) else _as_dates(data, name)
        if dates is not None and (dates := _rounded(dates)) is not variable:
            changed[name] = dates
    return data.drop_vars(changed).assign_coords(changed) if changed else data


def to_naive(times: np.ndarray, local_zone: str | None) -> np.ndarray:
    """Read a user's times of any kind on the clock of some data: its local one, or else UTC."""
    stamps = [
        time.start_time if isinstance(time, pd.Period) else pd.Timestamp(_as_iso(time))
        for time in times
    ]
    naive = [stamp.tz_convert(local_zone or "UTC") if stamp.tz else stamp for stamp in stamps]
    return np.asarray(pd.DatetimeIndex([stamp.tz_localize(None) for stamp in naive]).values)


def in_utc(local: np.ndarray, zone: str) -> np.ndarray:
    times = pd.DatetimeIndex(local.ravel())
    zoned = times.tz_localize(zone, np.ones(len(times), bool), "shift_forward")
    return np.asarray(zoned.tz_convert(None).values).reshape(local.shape)


def in_zone(utc: np.ndarray, zone: str) -> np.ndarray:
    zoned = pd.DatetimeIndex(utc.ravel()).tz_localize("UTC").tz_convert(zone)
    return np.asarray(zoned.tz_localize(None).values).reshape(utc.shape)


def _unstack_times(data: xr.Dataset) -> xr.Dataset:
    """A table in long form has one row for each time and place."""
    stacked = [
        dim
        for dim, index in data.indexes.items()
        if dim in data.dims and isinstance(index, pd.MultiIndex)
        if any(isinstance(level, pd.DatetimeIndex | pd.PeriodIndex) for level in index.levels)
    ]
    return data.unstack(stacked) if stacked else data


def _possible_times(data: xr.Dataset) -> list[str]:
    names = [str(name) for name, c in data.coords.variables.items() if c.chunks is None]
    dated = {dim for n in names if calendars.holds_dates(data.variables[n]) for dim in data[n].dims}
    written = [
        str(name)
        for name, v in data.data_vars.items()
        if str(name).casefold() in _TIME_VARIABLES and v.ndim <= 1 and not dated & set(v.dims)
    ]
    return [n for n in (*names, *written) if data[n].dtype.kind in "MOSUT" and data[n].size]


def _is_plain(variable: xr.Variable) -> bool:
    return isinstance(variable.dtype, np.dtype) and calendars.holds_dates(variable)


def _as_dates(data: xr.Dataset, name: str) -> xr.Variable | None:
    variable = data.variables[name]
    if isinstance(variable.dtype, pd.DatetimeTZDtype) and variable.ndim == 1:
        index = pd.DatetimeIndex(data[name].to_index())
    elif (found := _parse(data, name)) is None:
        return None
    elif isinstance(found, np.ndarray):
        return xr.Variable(variable.dims, found.reshape(variable.shape), variable.attrs)
    else:
        index = found
    attrs = dict(variable.attrs)
    if index.tz is not None and _are_local_days(index) and not _has_other_hours(data, name):
        index, attrs[LOCAL_ZONE] = index.tz_localize(None), _zone_name(index.tz)
    elif index.tz is not None:
        index = index.tz_convert(None)
    return xr.Variable(variable.dims, index.values.reshape(variable.shape), attrs)


def _parse(data: xr.Dataset, name: str) -> pd.DatetimeIndex | np.ndarray | None:
    """Read periods, Python's dates, and text in a coordinate that is named as a time."""
    values = data.variables[name].values.ravel()
    first = next((value for value in values if not np.any(pd.isna(value))), None)
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(values).to_timestamp()
    if isinstance(first, str | bytes):
        named = (*candidates(data, "time"), *candidates(data, "init_time"))
        is_time = name in named or name.casefold() in _TIME_VARIABLES
        values = np.array([_as_iso(value) for value in values], object)
        if not is_time or not all(_DATE.fullmatch(str(text)) for text in values):
            return None
        calendar = _calendar(data, name)
        if calendar != "standard" or not all("1678" < text < "2262" for text in values):
            return np.array([as_cftime(text, calendar) for text in values])
    elif not isinstance(first, date):
        return None
    try:
        stamps = [pd.Timestamp(value) for value in values]
    except ValueError:
        return None
    if len({stamp.tz for stamp in stamps if stamp is not pd.NaT}) == 1:
        return pd.DatetimeIndex(stamps)
    # Text has an offset for summer and another for winter, and no zone.
    wall = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    return wall if (wall == wall.normalize()).all() else pd.to_datetime(stamps, utc=True)


def _as_iso(time: Any) -> Any:
    if isinstance(time, bytes):
        time = time.decode(errors="replace")
    return str(time).strip(" \0").replace("_", "T") if isinstance(time, str) else time


def _calendar(data: xr.Dataset, name: str) -> str:
    stated = data[name].attrs.get("calendar", data.attrs.get("config_calendar_type", "standard"))
    calendar = str(stated).strip().removeprefix("gregorian_")
    return "standard" if "gregorian" in calendar else calendar


def as_cftime(text: str, calendar: str) -> Any:
    year, month, day, *clock = (*map(int, re.findall(r"\d+", text)[:6]), 1)[
        : 6 if ":" in text else 3
    ]
    return cftime.datetime(year, month, day, *clock[: text.count(":") + 1], calendar=calendar)


def _are_local_days(zoned: pd.DatetimeIndex) -> bool:
    """Whether stamps name local days or months, as opposed to instants."""
    local, utc = (t.dropna() for t in (zoned.tz_localize(None), zoned.tz_convert(None)))
    hours, utc_hours = ((times - times.normalize()).unique() for times in (local, utc))
    if len(hours) != 1:
        return False
    is_daily = len(local) == 1 and zoned.freqstr is not None and zoned.freqstr[0] in "DWMQY"
    return bool(is_daily or hours[0] == pd.Timedelta(0) or len(utc_hours) > 1)


def _zone_name(zone: object) -> str:
    """Return a name from which pandas can make the zone again."""
    return re.sub(r"tzfile\('(.*)'\)", r"dateutil/\1", str(zone)).replace("tzutc()", "UTC")


def _has_other_hours(data: xr.Dataset, name: str) -> bool:
    """Whether leads or other times count in hours, beside which a midnight is an instant."""
    others = [c for other, c in data.coords.items() if other != name]
    leads = (calendars.to_ticks(c.values, "seconds") for c in others if c.dtype.kind == "m")
    zoned = (
        c.to_index() for c in others if isinstance(c.dtype, pd.DatetimeTZDtype) and c.ndim == 1
    )
    return any((lead % DAY > 0).any() for lead in leads) or any(
        times.tz_localize(None).normalize().nunique() < times.nunique() for times in zoned
    )


def _rounded(dates: xr.Variable) -> xr.Variable:
    """Undo the jitter of times that were stored as floats with too few digits."""
    values = dates.values
    if values.dtype.kind == "O" and not any(t.second or t.microsecond for t in values.flat):
        return dates
    ticks = calendars.to_ticks(values, "seconds")
    known = np.unique(ticks[np.isfinite(ticks)])
    if len(known) < 2 or not (known % 60).any():
        return dates
    spacing = np.diff(known).min()
    allowed = max(min(_JITTER * spacing, 120), min(_precision(dates), spacing / 4))
    for size in (size for size in _ROUND_TIMES if size <= spacing + 2 * allowed):
        errors = known - np.rint(known / size) * size
        if not errors.any():
            break
        # Stamps that are all off by the same amount, such as 23:59:59, were meant that way.
        if np.abs(errors).max() <= allowed and np.ptp(errors) > 0:
            moves = np.nan_to_num(np.rint(ticks / size) * size - ticks)
            whole = values.astype("M8[us]") if values.dtype.kind == "M" else values
            moved = calendars.shift(whole, moves, "seconds").astype(values.dtype)
            return xr.Variable(dates.dims, moved, dates.attrs | {ROUNDED: np.abs(moves).max()})
    return dates


def _precision(dates: xr.Variable) -> float:
    """Return the rounding, in seconds, of times that came from float32."""
    unit, _, origin = str(dates.encoding.get("units", "")).partition(" since ")
    year = re.match(r"\d+", origin)
    if dates.encoding.get("dtype") != np.float32 or unit not in _SECONDS or year is None:
        return 0.0
    years = np.nanmax(np.abs(calendars.to_ticks(dates.values, "years") - int(year[0]))) + 1
    return float(np.spacing(np.float32(years * 366 * DAY / _SECONDS[unit])) * _SECONDS[unit])
