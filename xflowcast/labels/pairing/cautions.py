"""Say when a score's sample is not the one that the user will assume."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xflowcast.errors import warn
from xflowcast.labels import calendars
from xflowcast.labels.habits.stamps import as_cftime
from xflowcast.labels.matching import ABSENT, locate, summarise
from xflowcast.labels.naming import steps_end_months
from xflowcast.labels.reading import Labels
from xflowcast.labels.step import infer_step


def warn_of_sample(forecast: Labels, skipna: bool) -> None:
    _warn_of_training(forecast)
    valid = forecast.valid
    if valid is None or not (undated := int(valid.labels.isnull().sum())):
        return
    if not steps_end_months(forecast.data, forecast.naming):
        warn(
            f"{undated} of the forecast's {valid.labels.size} times have no date, so they are left "
            "out. Correct their labels, or drop them."
        )
    elif not skipna:
        warn(
            "This seasonal GRIB is a lagged ensemble: each start has only some of the members "
            "and steps, and is NaN at the rest. Pass skipna=True, or join the starts of each "
            "month by opening it with xr.open_dataset(path, time_dims=('indexing_time', "
            "'forecastMonth'))."
        )


def warn_of_gaps(
    forecast: Labels, truth: Iterable[xr.Variable], other: Iterable[xr.Variable], what: str
) -> None:
    """Given the frames of the truth and of other data, report times that only the truth has."""
    lost = xr.Variable((), False)
    for frames in other:
        lost = lost | (frames == ABSENT)
    for frames in truth:
        lost = lost & (frames != ABSENT)
    if not lost.any():
        return
    when = ""
    if forecast.valid and set(forecast.valid.labels.dims) <= set(lost.dims):
        times = forecast.valid.labels.set_dims(lost.sizes).values[lost.values]
        when = f", valid at {summarise(np.unique(times))}"
    warn(
        f"{what.capitalize()} has no value for {int(lost.sum())} of the forecast's {lost.size} "
        f"times{when}. They are left out. Pass a longer record, or select the starts that it "
        "covers."
    )


def warn_of_near_misses(unmatched: np.ndarray, times: np.ndarray, what: str) -> None:
    """Report valid times that only just miss an uneven record, such as pentads in a leap year."""
    if not unmatched.size or len(times) < 3 or (step := infer_step(times)).unit != "seconds":
        return
    ticks, unmatched = np.sort(step.ticks(times)), np.unique(unmatched)
    gaps = np.diff(ticks) / step.size
    missed = unmatched[locate(step.ticks(unmatched), ticks, step.size / 2) != ABSENT]
    if missed.size and (np.abs(gaps - gaps.round()) > 1e-3).any():
        warn(
            f"The times of {what} are not evenly spaced, and {len(missed)} valid times fall "
            f"between them: {summarise(missed)}. They are left out. Put both on even times, or "
            f"on plain numbers that count the steps of {step}."
        )


def _warn_of_training(forecast: Labels) -> None:
    name = forecast.naming.init_time
    if name not in forecast.data.coords or "training_end" not in forecast.data[name].attrs:
        return
    starts = forecast.data[name]
    period = [starts.attrs["training_start"], starts.attrs["training_end"]]
    times = np.ravel(starts.values)
    if isinstance(period[0], str) != calendars.holds_dates(times):
        return
    ends = np.array(period)
    if calendars.holds_dates(times):
        is_numpy = times.dtype.kind == "M"
        ends = (
            ends.astype("M8[s]")
            if is_numpy
            else np.array([as_cftime(x, times[0].calendar) for x in period])
        )
    ticks, (first, last) = (calendars.to_ticks(x, "seconds") for x in (times, ends))
    # From the last frame of the training data, every target is new.
    if seen := int(((ticks >= first) & (ticks < last)).sum()):
        warn(
            f"{seen} of the {len(ticks)} starts lie in the model's training period, {period[0]} to "
            f"{period[1]}, so the scores flatter it if it was fitted on this record. Fit on "
            "earlier data and forecast later, or use backtest."
        )
