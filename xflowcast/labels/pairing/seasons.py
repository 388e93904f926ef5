"""Look up normals and thresholds that recur every year, by the time at which a value is valid."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.calendars import DAY
from xflowcast.labels.matching import ABSENT, locate, match, summarise
from xflowcast.labels.reading import Labels
from xflowcast.labels.series import Series
from xflowcast.labels.step import has_hours, is_monthly
from xflowcast.labels.windows import WINDOW

CALENDAR_DIMS = ("dayofyear", "month", "season", "week", "day", "hour")
CALENDAR = "__calendar__"

Matched = tuple[Labels, dict[str, xr.Variable]]


def match_calendar(forecast: Labels, other: Labels, windowed: bool) -> Matched | None:
    """Match data along `month`, `dayofyear` and the like, as groupby makes it."""
    data = other.data
    dims = [dim for dim in CALENDAR_DIMS if dim in data.dims and dim not in forecast.data.dims]
    if not dims:
        return None
    if forecast.valid is None or not calendars.holds_dates(forecast.valid.labels):
        raise InputError(f"Expected a forecast with dates, to look up {other.what} along {dims}.")
    dates = _dates(forecast, windowed)
    frames = np.zeros(dates.shape, int)
    for dim in dims:
        parts = xr.DataArray(dates).dt
        wanted = (parts.isocalendar().week if dim == "week" else getattr(parts, dim)).values
        labels = data[dim].values
        if dim not in data.coords and dim != "hour":
            labels = labels + 1  # twelve months with no labels start in January
        if dim == "dayofyear" and labels.max() == 365:
            wanted = wanted.clip(max=365)
        found = match(wanted.ravel(), labels).reshape(wanted.shape)
        if ABSENT in found:
            raise InputError(
                f"{other.what.capitalize()} lacks {dim} "
                f"{summarise(np.unique(wanted[found == ABSENT]))}. Add those."
            )
        frames = frames * data.sizes[dim] + found
    stacked = data.drop_vars(dims, errors="ignore").stack({CALENDAR: dims}, create_index=False)
    return other.with_data(stacked), {CALENDAR: xr.Variable(dates.dims, frames)}


def match_one_year(forecast: Labels, other: Labels, windowed: bool) -> Matched | None:
    """Match normals that are dated in one year, as CDO writes them, to the same dates of any."""
    ours, theirs = forecast.valid, other.valid
    if ours is None or theirs is None or theirs.labels.ndim != 1 or other.lead_dims:
        return None
    if not (calendars.holds_dates(ours.labels) and calendars.holds_dates(theirs.labels)):
        return None
    series = Series.by_valid_time(other, theirs.labels)
    by_month, by_hour = is_monthly(series.times), has_hours(series.times)
    available = _time_of_year(series.times, by_month, by_hour)
    if len(np.unique(available)) < len(available):
        return None  # several years, and so a time series
    dates = _dates(forecast, windowed)
    wanted = _time_of_year(dates.values.ravel(), by_month, by_hour)
    found = locate(wanted, available, 1)
    leap_days = (found == ABSENT) & (wanted // DAY == 2 * 32 + 29)
    found[leap_days] = locate(wanted[leap_days] - DAY, available, 1)
    if ABSENT in found:
        return None
    return series.labels, {series.dim: xr.Variable(dates.dims, found.reshape(dates.shape))}


def _dates(forecast: Labels, windowed: bool) -> xr.Variable:
    """Return the valid times, with every frame of a window along WINDOW if that is wanted."""
    assert forecast.valid is not None
    valid, window = forecast.valid.labels, forecast.window
    if valid.dtype.kind == "M":  # nothing is scored at NaT, so any date will do there
        valid = valid.fillna(valid.max())
    if window is None or not windowed:
        return valid
    if window.unit == "seconds":
        window = window.sampled(np.array([0, DAY]))
    dates = calendars.shift(valid.values[..., None], window.offsets, window.unit)
    return xr.Variable((*valid.dims, WINDOW), dates)


def _time_of_year(times: np.ndarray, by_month: bool, by_hour: bool) -> np.ndarray:
    """Return seconds into a year of 32-day months, in which a date is the same in every year."""
    days = (calendars.to_ticks(times, "months") % 12 + 1) * 32
    if not by_month:
        days = days + calendars.day_of_month(times)
    return np.asarray(days * DAY + by_hour * (calendars.to_ticks(times, "seconds") % DAY))
