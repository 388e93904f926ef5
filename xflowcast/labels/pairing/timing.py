"""Find the frame of a time series at which each value of a forecast is valid."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.calendars import DAY
from xflowcast.labels.habits.periods import PERIODS, period_ticks
from xflowcast.labels.matching import ABSENT, locate, summarise, tolerance
from xflowcast.labels.naming import Times, read_leads, steps_end_months
from xflowcast.labels.pairing.cautions import warn_of_near_misses
from xflowcast.labels.pairing.conventions import as_they_stamp, shared_period
from xflowcast.labels.reading import Labels
from xflowcast.labels.series import Series
from xflowcast.labels.step import is_monthly
from xflowcast.labels.windows import WINDOW

LATE = 59.0  # seconds
_LENGTHS = {unit: 365.25 * DAY / count for unit, count in calendars.PER_YEAR.items()}


def match_frames(
    forecast: Labels, other: Labels, is_forecast: bool, broadcast: bool, is_measured: bool
) -> tuple[Labels, dict[str, xr.Variable]]:
    """Return other data, and for each of its dimensions of time what to read along it.

    Measured data with leads finer than the forecast's windows has their frames along WINDOW.
    """
    naming = other.naming
    # Observations may carry a lead too, from the model that made them, and are still a series.
    is_series = len(other.time_dims) == 1 and forecast.valid and not is_forecast
    has_own_leads = other.lead_dims and not (is_series and (naming.init_time or naming.valid_time))
    only_starts = naming.times == [naming.init_time] and naming.init_time in other.data.dims
    if has_own_leads or (only_starts and broadcast and forecast.naming.init_time):
        return _match_start_and_lead(forecast, other, is_measured)
    if other.valid is None or (forecast.valid is None and not forecast.naming.lead_time):
        return other, {}
    if forecast.valid is None:
        raise InputError(
            f"Expected the forecast to say when it starts, since {other.what} is a time series, "
            f"but it has only {forecast.naming.lead_time!r}. Add an init_time coordinate, or name "
            "yours with names=."
        )
    if not broadcast:
        _check_leads_are_known(forecast, other)
    series, frames = match_record(forecast, other)
    return series.labels, {series.dim: frames}


def match_record(
    forecast: Labels, other: Labels, must_overlap: bool = True
) -> tuple[Series, xr.Variable]:
    """Return other data as a series, and its frame at each of the forecast's valid times."""
    assert other.valid is not None
    assert forecast.valid is not None
    series = Series.by_valid_time(other, other.valid.labels)
    period = forecast.period or shared_period(forecast, other)
    valid = as_they_stamp(forecast.valid, forecast, other, period)
    frames = match_times(valid, series.times, period, other.what, must_overlap)
    if must_overlap and period is None and valid.unit == "seconds":
        warn_of_near_misses(valid.labels.values[frames.values == ABSENT], series.times, other.what)
    return series, frames


def _check_leads_are_known(forecast: Labels, other: Labels) -> None:
    start = forecast.naming.init_time
    if forecast.naming.times == [start] and other.naming.times != [other.naming.init_time]:
        raise InputError(
            f"The forecast has starts, {start!r}, but no lead, so it does not say when it is "
            "valid. For a mean or sum over leads, use forecast.flowcast.windows('7D', 'mean'), "
            "which treats the truth the same way. Select a single lead without drop=True. If these "
            f"are valid times, pass names={{'valid_time': {start!r}}}."
        )


def _match_start_and_lead(
    forecast: Labels, other: Labels, is_measured: bool
) -> tuple[Labels, dict[str, xr.Variable]]:
    """Match a dataset that has leads of its own."""
    ours, own, frames = forecast.data, forecast.naming, {}
    data, naming, what = other.data, other.naming, other.what
    for role in ("init_time", "lead_time") if naming.init_time else ("valid_time", "lead_time"):
        mine, theirs = getattr(own, role), getattr(naming, role)
        if (
            mine not in ours.coords
            or theirs not in data.coords
            or max(ours[mine].ndim, data[theirs].ndim) > 1
        ):
            continue  # with no labels, positions are matched as on any other dimension
        if not data[theirs].ndim:
            data = data.expand_dims(theirs)
        labels, dim = data[theirs].values, str(data[theirs].dims[0])
        if role != "lead_time":
            frames[dim] = match_times(Times.of(ours[mine]), labels, None, what)
            continue
        (wanted, unit), (available, their_unit) = read_leads(ours[mine]), read_leads(data[theirs])
        dims = ours[mine].dims
        if forecast.window and not other.window and is_measured:
            wanted = wanted[..., None] + forecast.window.sampled(available).offsets
            dims = (*dims, WINDOW)
        elif other.window and other.window != forecast.window:
            raise InputError(
                f"Each value of {what} is the {other.window}, but each of the forecast is "
                f"{f'the {forecast.window}' if forecast.window else 'one frame'}. Take the same "
                "windows of both."
            )
        found = locate(wanted, available, 1e-6 * np.abs(available).max())
        if unit != their_unit or (found == ABSENT).all():
            raise InputError(
                f"There are no common leads: the forecast has {summarise(np.ravel(wanted))} in "
                f"{unit}, but {what} has {summarise(available)} in {their_unit}."
            )
        frames[dim] = xr.Variable(dims, found)
    return other.with_data(data), frames


def last_known_frames(forecast: Labels, truth: Labels, times: np.ndarray) -> xr.Variable:
    """Return the frame of a record that persistence holds from each start, or ABSENT.

    A lead of half a month is the mean of the start's own month, which is then still to come.
    """
    starts = Times.of(forecast.data[forecast.naming.init_time])
    starts = Times(starts.labels, (forecast.valid or starts).unit)
    leads, lead_unit = read_leads(forecast.data[forecast.naming.lead_time])
    period = forecast.period or shared_period(forecast, truth)
    starts = as_they_stamp(starts, forecast, truth, period)
    unit = PERIODS[period] if period else starts.unit
    if period == "day" or unit in calendars.PER_YEAR:
        periods = (
            leads * _LENGTHS.get(lead_unit, 1) / (DAY if unit == "seconds" else _LENGTHS[unit])
        )
        is_within = (np.abs(periods - periods.round()) > 0.2).any()
        if is_within or steps_end_months(forecast.data, forecast.naming):
            one = np.array(-DAY if unit == "seconds" else -1)
            earlier = calendars.shift(starts.labels.values, one, unit)
            starts = Times(starts.labels.copy(data=earlier), starts.unit)
    return match_times(starts, times, period, "the truth")


def _near(ours: np.ndarray, theirs: np.ndarray, are_seconds: bool) -> float:
    """Instruments stamp their readings some seconds off. A stamp of 23:59:59 names its own day."""
    spacing = min(np.diff(np.unique(x[np.isfinite(x)])).min(initial=np.inf) for x in (ours, theirs))
    ends_days = spacing >= DAY and any((x % DAY >= DAY - LATE).any() for x in (ours, theirs))
    is_instant = are_seconds and not ends_days and spacing < np.inf
    return min(LATE, spacing / 4) if is_instant else min(0.5, spacing / 10)


def match_times(
    valid: Times, times: np.ndarray, period: str | None, what: str, must_overlap: bool = True
) -> xr.Variable:
    """Return, on the dimensions of `valid`, indices into `times` or ABSENT."""
    wanted = valid.labels.values
    unit = PERIODS[period] if period else valid.unit
    if period is None and unit == "seconds" and is_monthly(times) and is_monthly(np.unique(wanted)):
        unit = "months"  # monthly means are stamped at the start, middle or end
    kinds = [calendars.calendar_of(labels) for labels in (wanted, times)]
    if kinds[0] != kinds[1] and not (unit == "years" and "number" in kinds):
        raise InputError(
            f"The calendars differ: the forecast's times are {kinds[0]!r}, but those of {what} "
            f"are {kinds[1]!r}. Put both in one calendar, for example with ds.convert_calendar."
        )
    ours, theirs = (
        period_ticks(x, period) if period else calendars.to_ticks(x, unit) for x in (wanted, times)
    )
    if len(np.unique(theirs)) < len(theirs):
        name = period or unit.removesuffix("s")
        raise InputError(
            f"Expected {what} to have one frame a {name}, like the forecast, but got "
            f"{summarise(times)}. Resample it to that period."
        )
    near = (
        tolerance(theirs)
        if unit == "number"
        else _near(ours, theirs, unit == "seconds" and not period)
    )
    frames = locate(ours, theirs, near)
    if must_overlap and (frames == ABSENT).all():
        overlap = np.nanmin(ours) <= theirs.max() and theirs.min() <= np.nanmax(ours)
        fix = "Pass data that covers the forecast."
        if overlap:
            fix = "For means stamped at different points, pass period='day', 'month' or 'year'."
        raise InputError(
            f"There are no common times: the forecast is valid at {summarise(np.unique(wanted))}, "
            f"but {what} has {summarise(np.sort(times))}. {fix}"
        )
    return xr.Variable(valid.labels.dims, frames)
