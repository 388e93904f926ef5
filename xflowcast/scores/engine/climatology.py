"""Normal states for anomalies, and the two baselines that can be made from the truth alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.calendars import DAY
from xflowcast.labels.matching import ABSENT, locate, summarise
from xflowcast.labels.naming import Times
from xflowcast.labels.timing import match_times
from xflowcast.scores.engine.alignment import Aligned, align
from xflowcast.scores.engine.evaluation import Evaluation
from xflowcast.scores.engine.operands import ENSEMBLE

CALENDAR_DIMS = ("dayofyear", "month", "hour")
SEASON = 30 * DAY
DRAWN_MEMBERS = 20
BASELINES = ("persistence", "climatology")


@dataclass(frozen=True)
class Record:
    """A truth that is a time series. `frames` says where each forecast value verifies in it."""

    truth: Aligned
    dim: str
    frames: xr.Variable

    @classmethod
    def of(cls, evaluation: Evaluation[Data], purpose: str, fix: str) -> Record:
        truth = evaluation.operands["truth"]
        if len(truth.frames) != 1 or truth.original.lead_dims:
            raise InputError(
                f"Expected the truth to be a time series, to make {purpose} from it. {fix}"
            )
        return cls(truth, *next(iter(truth.frames.items())))

    @property
    def times(self) -> np.ndarray:
        return self.truth.data[self.dim].values

    def alike(self, frames: np.ndarray) -> np.ndarray:
        """Return (frame, time) of whether a time has the hour and season of each frame."""
        calendar = calendars.calendar_of(self.times)
        ticks = calendars.to_ticks(self.times, "seconds")
        if calendar in ("number", "elapsed"):
            return np.ones((len(frames), len(ticks)), bool)
        apart, year = ticks - ticks[frames, None], calendars.year_length(calendar)
        season = np.abs((apart + year / 2) % year - year / 2)
        if np.diff(np.sort(ticks)).min(initial=np.inf) > SEASON / 2:
            return np.asarray(season <= SEASON / 2)  # the same month
        return np.asarray(
            (season <= SEASON + DAY / 2) & (np.abs((apart + DAY / 2) % DAY - DAY / 2) < 1)
        )

    def verifying(self) -> tuple[np.ndarray, xr.Variable]:
        """Return the distinct frames that verify a forecast, and `frames` as indices into them."""
        used = np.unique(self.frames.values[self.frames.values != ABSENT])
        rows = np.where(
            self.frames.values == ABSENT, ABSENT, np.searchsorted(used, self.frames.values)
        )
        return used, self.frames.copy(data=rows)


def with_climatology(evaluation: Evaluation[Data], given: Labelled | None) -> Evaluation[Data]:
    if given is None:
        return evaluation.adding("climatology", _mean_of_truth(evaluation))
    forecast, dims = evaluation.forecast, [dim for dim in CALENDAR_DIMS if dim in given.dims]
    if not dims:
        return evaluation.adding(
            "climatology", align(forecast, given, "the climatology", broadcast=True)
        )
    if forecast.valid is None or not calendars.holds_dates(forecast.valid.labels):
        raise InputError(f"Expected a forecast with dates, to look up a climatology along {dims}.")
    dates = xr.DataArray(forecast.valid.labels).dt
    frames = np.zeros(forecast.valid.labels.shape, int)
    for dim in dims:
        wanted = getattr(dates, dim).values
        found = locate(wanted, given[dim].values, 0)
        if ABSENT in found:
            raise InputError(
                f"The climatology lacks {dim} {summarise(np.unique(wanted[found == ABSENT]))}. "
                "Add those."
            )
        frames = frames * given.sizes[dim] + found
    stacked = given.drop_vars(dims, errors="ignore").stack(__calendar__=dims, create_index=False)
    by_date = {"__calendar__": xr.Variable(forecast.valid.labels.dims, frames)}
    return evaluation.adding(
        "climatology", align(forecast, stacked, "the climatology", broadcast=True, frames=by_date)
    )


def _mean_of_truth(evaluation: Evaluation[Data]) -> Aligned:
    record = Record.of(evaluation, "a climatology", "Pass climatology=.")
    used, rows = record.verifying()
    patterns, pattern_of = np.unique(record.alike(used), axis=0, return_inverse=True)
    if patterns.sum(1).min() < 2:
        raise InputError(
            "The truth is too short to give a normal for each hour and season. Pass climatology=."
        )
    truth, means = record.truth, {}
    alike = xr.DataArray(patterns.astype("f8"), dims=("__normal__", record.dim))
    for name in (truth.counterpart(name) for name in evaluation.forecast.variables):
        array = truth.data[name].drop_vars(record.dim)
        count = xr.dot(alike, array.notnull(), dim=record.dim, optimize=True)
        mean = xr.dot(alike, array.fillna(0), dim=record.dim, optimize=True) / count.where(
            count > 0
        )
        means[name] = mean.assign_attrs(array.attrs)
    frames = rows.copy(
        data=np.where(rows.values == ABSENT, ABSENT, pattern_of.ravel()[rows.values])
    )
    normals = truth.labels.with_data(xr.Dataset(means))
    return replace(truth, labels=normals, frames={"__normal__": frames})


def baseline(evaluation: Evaluation[Data], name: str) -> Aligned:
    """Return persistence or climatology, as frames of the truth."""
    record = Record.of(evaluation, name, "Pass your own, as in baselines={'name': forecast}.")
    forecast = evaluation.forecast
    if name == "persistence":
        if forecast.naming.init_time is None or forecast.naming.lead_time is None:
            raise InputError(
                "Expected a forecast with starts and leads, to make persistence. Pass your own "
                "in baselines=."
            )
        starts = Times.of(forecast.data[forecast.naming.init_time])
        starts = replace(starts, unit=(forecast.valid or starts).unit)
        frames = match_times(starts, record.times, forecast.period, "the truth")
        frames = frames.set_dims(dict(record.frames.sizes))
    else:
        frames = _draws(record)
    return replace(record.truth, frames={record.dim: frames})


def _draws(record: Record) -> xr.Variable:
    """Draw frames of the same hour and season for each verifying frame, other than itself."""
    used, rows = record.verifying()
    random, drawn = np.random.default_rng(0), np.full((len(used) + 1, DRAWN_MEMBERS), ABSENT)
    for row, frame in enumerate(used):
        others = np.setdiff1d(
            np.flatnonzero(record.alike(used[row : row + 1])[0]), frame, assume_unique=True
        )
        chosen = random.permutation(others)[:DRAWN_MEMBERS]
        drawn[row, : len(chosen)] = chosen
    return xr.Variable((*rows.dims, ENSEMBLE), drawn[rows.values])
