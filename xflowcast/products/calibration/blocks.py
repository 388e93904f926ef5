"""Which starts are corrected together, and which others they may learn from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.calendars import DAY
from xflowcast.labels.reading import Labels

MOST_BLOCKS = 10
LEAST_STARTS = 8
SEASON = 31 * DAY
ANNUAL_HARMONICS = 2


@dataclass(frozen=True)
class Starts:
    """When each start is made, and when its last lead is valid, in ticks."""

    dim: str
    times: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, labels: Labels) -> Starts:
        dims = [dim for dim in labels.time_dims if dim not in labels.lead_dims]
        if labels.valid is None or len(dims) != 1:
            raise InputError(
                f"Expected {labels.what} to have one dimension of starts, with times, but it has "
                f"{list(labels.data.dims)}. Name yours with names={{'init_time': ...}}. To "
                "correct a single start, pass past forecasts as hindcast=."
            )
        valid = labels.valid.labels.transpose(dims[0], ...).values
        valid = valid.reshape(len(valid), -1)
        init = labels.naming.init_time
        is_stated = init in labels.data.coords and labels.data[init].dims == (dims[0],)
        times = labels.data[init].values if is_stated else valid[:, 0]
        ticks = calendars.to_ticks(np.c_[times, valid], "seconds")
        if np.isnan(ticks[:, 0]).any():
            raise InputError(f"Some starts of {labels.what} have no time. Leave those out.")
        return cls(dims[0], times, np.nanmin(ticks, 1), np.nanmax(ticks, 1))

    @property
    def year(self) -> float | None:
        """The length of a year in ticks, if the starts are dates."""
        is_dated = calendars.holds_dates(self.times)
        return calendars.year_length(calendars.calendar_of(self.times)) if is_dated else None


@dataclass(frozen=True)
class Cycles:
    """The terms of a fit that go by the clock: a constant, then groups of harmonics.

    Attributes
    ----------
    past, corrected
        (start, term), for the starts that are learned from and those that are corrected.
    ends
        The number of terms up to and including each group.
    """

    past: np.ndarray
    corrected: np.ndarray
    ends: tuple[int, ...]


@dataclass(frozen=True)
class Block:
    """Positions of the starts to correct, and of the past ones to learn from, in order of time."""

    corrected: np.ndarray
    past: np.ndarray
    cycles: Cycles


def plan_blocks(forecast: Starts, hindcast: Starts | None, has_truth: np.ndarray) -> list[Block]:
    """Keep from each block every past forecast whose dates overlap its own."""
    past = hindcast or forecast
    groups: dict[tuple[int, ...], list[np.ndarray]] = {}
    order = np.argsort(past.first)
    for starts, earliest, latest in _cut(forecast, whole_years=hindcast is None):
        apart = has_truth & ((past.last < earliest) | (past.first > latest))
        if apart.sum() < LEAST_STARTS:
            raise InputError(
                f"Too few starts to calibrate: each is corrected from at least {LEAST_STARTS} "
                f"others that have truth and forecast other dates, but some have only "
                f"{apart.sum()}. Pass more starts or fewer leads, or past forecasts as hindcast=."
            )
        groups.setdefault(tuple(order[apart[order]]), []).append(starts)
    pairs = [(np.concatenate(starts), np.array(used)) for used, starts in groups.items()]
    return [
        Block(starts, used, _cycles(past.first[used], forecast.first[starts], past.year))
        for starts, used in pairs
    ]


def _cut(starts: Starts, whole_years: bool) -> list[tuple[np.ndarray, float, float]]:
    """Return runs of years, or of starts in a short record, each with the span to keep out."""
    if starts.year is None or np.ptp(starts.first) < 2 * starts.year:
        keys, whole_years = starts.first, False
    else:
        keys = calendars.to_ticks(starts.times, "years")
    distinct, blocks = np.unique(keys), []
    for some in np.array_split(distinct, min(len(distinct), MOST_BLOCKS)):
        chosen = np.flatnonzero(np.isin(keys, some))
        earliest, latest = starts.first[chosen].min(), starts.last[chosen].max()
        if whole_years:
            earliest = min(earliest, _new_year(starts.times, some[0]))
            latest = max(latest, _new_year(starts.times, some[-1] + 1) - 1)
        blocks.append((chosen, earliest, latest))
    return blocks


def _new_year(like: np.ndarray, year: float) -> float:
    if like.dtype.kind == "M":
        first = np.array([int(year) - 1970], "M8[Y]")
    else:
        first = np.array(
            [like[0].replace(year=int(year), month=1, day=1, hour=0, minute=0, second=0)]
        )
    return float(calendars.to_ticks(first, "seconds")[0])


def _cycles(past: np.ndarray, corrected: np.ndarray, year: float | None) -> Cycles:
    """Choose the harmonics that the past starts can tell apart without extrapolating."""
    groups: list[list[float]] = []
    if year is not None:
        if len(np.unique(past % DAY // 3600)) > 1:
            groups.append([DAY, DAY / 2])
        days = [np.unique(ticks % year // DAY) * DAY for ticks in (past, corrected)]
        apart = np.abs((days[0][:, None] - days[1] + year / 2) % year - year / 2)
        varies = np.abs(np.exp(2j * np.pi * past / year).mean()) < 0.99
        if varies and np.ptp(past) > year - SEASON and apart.min(0).max() <= SEASON:
            groups += [[year / harmonic] for harmonic in range(1, ANNUAL_HARMONICS + 1)]
    periods = np.array([period for group in groups for period in group])

    def terms(ticks: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * (ticks[:, None] / periods % 1)
        waves = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(ticks), -1)
        return np.c_[np.ones(len(ticks)), waves]

    ends = np.cumsum([1, *(2 * len(group) for group in groups)])
    return Cycles(terms(past), terms(corrected), tuple(ends.tolist()))
