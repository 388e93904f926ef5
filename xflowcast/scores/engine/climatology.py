"""Normal states for anomalies, and the baselines that can be made from the truth alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.calendars import DAY
from xflowcast.labels.habits.screening import screen
from xflowcast.labels.matching import ABSENT
from xflowcast.labels.pairing.timing import last_known_frames
from xflowcast.scores.engine.alignment import Aligned, align
from xflowcast.scores.engine.evaluation import Evaluation
from xflowcast.scores.engine.operands import ENSEMBLE, as_dask
from xflowcast.scores.engine.seasons import SEASON, samples

DRAWN_MEMBERS, MOST_DRAWN = 20, 100
NORMAL = "__normal__"
CLIMATOLOGY, STRICT = "climatology", "strict_climatology"
BASELINES = ("persistence", CLIMATOLOGY, STRICT)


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
        return self.truth.times("a baseline or a normal")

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

    def others_like(self, frame: int) -> np.ndarray:
        alike = np.flatnonzero(self.alike(np.array([frame]))[0])
        return alike[alike != frame]

    def verifying(self) -> tuple[np.ndarray, xr.Variable]:
        """Return the distinct frames that verify a forecast, and `frames` as indices into them."""
        used = np.unique(self.frames.values[self.frames.values != ABSENT])
        rows = np.where(
            self.frames.values == ABSENT, ABSENT, np.searchsorted(used, self.frames.values)
        )
        return used, self.frames.copy(data=rows)


def with_climatology(evaluation: Evaluation[Data], given: Labelled | None) -> Evaluation[Data]:
    if given is None:
        return evaluation.with_field(CLIMATOLOGY, _mean_of_truth(evaluation))
    normals = align(evaluation.forecast, given, "the climatology", broadcast=True, recurs=True)
    for frames in normals.frames.values():
        lacking = frames == ABSENT
        for verifying in evaluation.operands["truth"].frames.values():
            lacking = lacking & (verifying != ABSENT)
        if lacking.any():
            raise InputError(
                f"The climatology lacks {float(lacking.mean()):.0%} of the times that are scored. "
                "Pass one that covers them, or a whole year along month or dayofyear."
            )
    return evaluation.with_field(CLIMATOLOGY, normals)


def _mean_of_truth(evaluation: Evaluation[Data]) -> Aligned:
    record = Record.of(evaluation, "a climatology", "Pass climatology=.")
    used, rows = record.verifying()
    seasons, truth, means = _Seasons.of(record.times, used), record.truth, {}
    if (seasons.last - seasons.first).min() < 2:
        raise InputError(
            "The truth is too short to give a normal for each hour and season. Pass climatology=."
        )
    for name in (truth.counterpart(name) for name in evaluation.forecast.variables):
        given = truth.data[name].variable
        lazy = as_dask(given, {}).transpose(record.dim, ...)
        values = lazy.data.rechunk((-1, *["auto"] * (lazy.ndim - 1)), block_size_limit=2**24)
        chunks = ((len(seasons.first),), *values.chunks[1:])
        normal = values.map_blocks(
            seasons.means, name, chunks=chunks, meta=values._meta.astype("f8")
        )
        means[name] = xr.Variable((NORMAL, *lazy.dims[1:]), normal, given.attrs)
    frames = rows.copy(data=np.where(rows.values == ABSENT, ABSENT, seasons.of_frame[rows.values]))
    normals = replace(truth.labels.with_data(xr.Dataset(means)), was_lazy=truth.labels.is_lazy)
    return replace(truth, labels=normals, frames={NORMAL: frames})


@dataclass(frozen=True)
class _Seasons:
    """The frames that are `alike` some others, as runs of `order`, which running sums add up."""

    order: np.ndarray
    first: np.ndarray
    last: np.ndarray
    of_frame: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, frames: np.ndarray) -> _Seasons:
        ticks, calendar = calendars.to_ticks(times, "seconds"), calendars.calendar_of(times)
        if calendar in ("number", "elapsed"):
            return cls(np.arange(len(ticks)), np.zeros(1, int), np.full(1, len(ticks)), 0 * frames)
        year = calendars.year_length(calendar)
        is_monthly = np.diff(np.sort(ticks)).min(initial=np.inf) > SEASON / 2
        reach = SEASON / 2 if is_monthly else SEASON + DAY / 2
        hours = np.unique(np.rint(ticks % DAY) * (not is_monthly), return_inverse=True)[1]
        # Each hour has a stretch of the line to itself, with the year on it three times over.
        places = 4 * year * hours + ticks % year
        around = np.concatenate([places - year, places, places + year])
        order = np.argsort(around)
        ends = [
            np.searchsorted(around[order], places[frames] - reach),
            np.searchsorted(around[order], places[frames] + reach, "right"),
        ]
        runs, of_frame = np.unique(np.stack(ends, 1), axis=0, return_inverse=True)
        return cls(order % len(ticks), runs[:, 0], runs[:, 1], of_frame.ravel())

    def means(self, block: np.ndarray, name: str) -> np.ndarray:
        screen(block, name)
        origin, sums = np.nan_to_num(np.fmax.reduce(block)).astype("f8"), []
        for values in (np.nan_to_num(block - origin), ~np.isnan(block)):
            running = np.zeros((len(self.order) + 1, *block.shape[1:]))
            np.cumsum(values[self.order], 0, out=running[1:])
            sums.append(running[self.last] - running[self.first])
        return np.asarray(origin + sums[0] / np.where(sums[1] > 0, sums[1], np.nan))


def baseline(evaluation: Evaluation[Data], name: str) -> Aligned:
    """Return one of BASELINES, as frames of the truth."""
    record = Record.of(evaluation, name, "Pass your own, as in baselines={'name': forecast}.")
    forecast = evaluation.forecast
    if name == "persistence":
        if forecast.naming.init_time is None or forecast.naming.lead_time is None:
            raise InputError(
                "Expected a forecast with starts and leads, to make persistence. Pass your own "
                "in baselines=."
            )
        frames = last_known_frames(forecast, record.truth.original, record.times)
        frames = frames.set_dims(dict(record.frames.sizes))
    elif name == STRICT:
        fix = "Or pass your own, as in baselines={'climatology': forecast}."
        sets, chosen = samples(record.truth, "a strict climatology", fix)
        # No fewer members than the forecast, which would otherwise win by size alone.
        size = int(np.clip(forecast.ensemble_size, DRAWN_MEMBERS, MOST_DRAWN))
        set_of = dict(zip(record.frames.values.flat, chosen.values.flat, strict=True))
        frames = _draws(record, lambda frame: sets[set_of[frame]], min(size, max(map(len, sets))))
    else:
        frames = _draws(record, record.others_like, DRAWN_MEMBERS)
    return replace(record.truth, frames={record.dim: frames}).beside(record.truth, name)


def _draws(record: Record, others: Callable[[int], np.ndarray], size: int) -> xr.Variable:
    """Draw members for each verifying frame, from among some other frames."""
    used, rows = record.verifying()
    random, drawn = np.random.default_rng(0), np.full((len(used) + 1, size), ABSENT)
    for row, frame in enumerate(used):
        chosen = random.permutation(others(frame))[:size]
        drawn[row, : len(chosen)] = chosen
    return xr.Variable((*rows.dims, ENSEMBLE), drawn[rows.values])
