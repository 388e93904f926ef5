"""Reconcile two sets of dates that stamp the same periods in different ways."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xflowcast.errors import InputError, warn
from xflowcast.labels import calendars
from xflowcast.labels.calendars import DAY
from xflowcast.labels.habits.periods import MOVED, UNKNOWN, Periods, period_ticks, stamping
from xflowcast.labels.habits.stamps import LOCAL_ZONE, in_utc, in_zone
from xflowcast.labels.matching import ABSENT, locate
from xflowcast.labels.naming import Times
from xflowcast.labels.reading import Labels
from xflowcast.labels.step import has_hours, infer_step


def shared_period(forecast: Labels, other: Labels) -> str | None:
    """Return the day, month or year that bounds on either side say a value stands for."""
    if forecast.periods and other.periods:
        ours, theirs = (np.nanmedian(x.lengths) / 3600 for x in (forecast.periods, other.periods))
        if not 0.8 < ours / theirs < 1.25:
            raise InputError(
                f"By their time bounds, each value of the forecast covers {ours:g} hours, but each "
                f"of {other.what} covers {theirs:g}. Resample one to the other's period."
            )
    for bounded, plain in ((forecast, other), (other, forecast)):
        if bounded.periods and (name := bounded.periods.name) and plain.valid is not None:
            times = np.unique(plain.valid.labels.values)
            if not calendars.holds_dates(times):
                return None
            if len(np.unique(period_ticks(times, name))) == len(times):
                return name
            warn(
                f"By its time bounds, each value of {bounded.what} stands for a {name}, but "
                f"{plain.what} has several a {name}. Only equal stamps are compared. Resample "
                f"{plain.what} to that period."
            )
    return None


def as_they_stamp(times: Times, forecast: Labels, other: Labels, period: str | None) -> Times:
    """Return a forecast's starts or valid times as the other data would have stamped them."""
    assert other.valid is not None
    ours, theirs = times.labels.values, other.valid.labels.values.ravel()
    if not (calendars.holds_dates(ours) and calendars.holds_dates(theirs)):
        return times
    if period is None and forecast.periods and other.periods:
        ours = _by_bounds(ours, theirs, forecast.periods, other.periods)
    ours = _despite_lost_bounds(ours, theirs, forecast, other)
    own_zone, their_zone = _local_zone(forecast), _local_zone(other)
    may_be_instants = period is None and ours.dtype.kind == theirs.dtype.kind == "M"
    if may_be_instants and own_zone and not their_zone:
        ours = _instants_or_dates(in_utc(ours, own_zone), ours, theirs, has_hours(theirs))
    elif may_be_instants and their_zone and not own_zone:
        ours = _instants_or_dates(in_zone(ours, their_zone), ours, theirs, has_hours(ours))
    return replace(times, labels=times.labels.copy(data=ours))


def _instants_or_dates(
    instants: np.ndarray, dates: np.ndarray, theirs: np.ndarray, is_hourly: bool
) -> np.ndarray:
    """A local midnight is an instant beside hourly data, and beside data that has that instant."""
    as_instants, as_dates = (np.isin(ours, theirs).sum() for ours in (instants, dates))
    return instants if is_hourly or as_instants > as_dates else dates


def _by_bounds(ours: np.ndarray, theirs: np.ndarray, own: Periods, their: Periods) -> np.ndarray:
    starts = [calendars.to_ticks(periods.starts, "seconds") for periods in (own, their)]
    found = locate(starts[0], starts[1].ravel(), 1)
    if own.starts.shape != ours.shape or (found == ABSENT).all():
        return ours
    too_early = calendars.shift(np.sort(theirs)[:1], np.array(-DAY), "seconds")
    return np.where(found == ABSENT, too_early[0], theirs[found])


def _despite_lost_bounds(
    ours: np.ndarray, theirs: np.ndarray, forecast: Labels, other: Labels
) -> np.ndarray:
    """Take a DataArray, which cannot hold its bounds, to be stamped like the Dataset beside it."""
    own, their = (
        stamping(x.data, x.naming.init_time or x.naming.valid_time) for x in (forecast, other)
    )
    if {own, their} != {MOVED, UNKNOWN} or len(np.unique(theirs)) < 2:
        return ours
    bounded, lost, unsure = (forecast, other, theirs) if own == MOVED else (other, forecast, ours)
    step = infer_step(np.unique(theirs))
    is_inside = (calendars.to_ticks(unsure, "seconds") % DAY > 0).any() or (
        step.unit != "seconds" and (calendars.day_of_month(unsure) > 1).any()
    )
    if is_inside:
        return ours
    warn(
        f"The means of {bounded.what} are stamped at the end of their time bounds. Those of "
        f"{lost.what} are taken to be too, since it has lost its bounds, as a DataArray does. If "
        "they are not, pass a Dataset that has the bounds."
    )
    return calendars.shift(ours, np.array(step.size if own == MOVED else -step.size), step.unit)


def _local_zone(labels: Labels) -> str | None:
    names = (name for name in labels.naming.times if name in labels.data.coords)
    return next(filter(None, (labels.data[name].attrs.get(LOCAL_ZONE) for name in names)), None)
