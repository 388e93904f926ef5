"""Which starts are corrected together, and which others they may learn from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.reading import Labels
from xflowcast.statistical.sampling import spread_blocks

MOST_BLOCKS = 10
LEAST_STARTS = 8
RUN = 32  # consecutive starts, which keep the order in time of a forecast that has no leads


@dataclass(frozen=True)
class Starts:
    """When each start is made, and when its last lead is valid, in ticks."""

    dim: str
    times: np.ndarray
    first: np.ndarray
    last: np.ndarray
    run: int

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
        run = 1 if valid.shape[1] > 1 else RUN
        return cls(dims[0], times, np.nanmin(ticks, 1), np.nanmax(ticks, 1), run)

    def __getitem__(self, chosen: np.ndarray) -> Starts:
        return Starts(self.dim, self.times[chosen], self.first[chosen], self.last[chosen], self.run)

    @property
    def ticks(self) -> np.ndarray:
        return calendars.to_ticks(self.times, "seconds")

    @property
    def calendar(self) -> str:
        return calendars.calendar_of(self.times)

    @property
    def year(self) -> float | None:
        """The length of a year in ticks, if the starts are dates."""
        is_dated = calendars.holds_dates(self.times)
        return calendars.year_length(self.calendar) if is_dated else None


@dataclass(frozen=True)
class Block:
    """Positions of the starts to correct, and of the past ones to learn from, in order of time."""

    corrected: np.ndarray
    past: np.ndarray


def sample_starts(past: Starts, has_truth: np.ndarray, most: int) -> np.ndarray:
    """Return up to `most` starts that have truth, in order of time."""
    usable = np.flatnonzero(has_truth)[np.argsort(past.first[has_truth], kind="stable")]
    return usable[in_runs(len(usable), most, past.run)]


def in_runs(size: int, most: int, run: int) -> np.ndarray:
    """Choose from a range evenly, in runs of neighbours."""
    if size <= most:
        return np.arange(size)
    return np.flatnonzero(spread_blocks(size, max(most // run, 1), run))


def plan_blocks(forecast: Starts, past: Starts, whole_years: bool) -> list[Block]:
    """Keep from each block every past forecast whose dates overlap its own."""
    groups: dict[tuple[int, ...], list[np.ndarray]] = {}
    for starts, earliest, latest in _cut(forecast, whole_years):
        apart = np.flatnonzero((past.last < earliest) | (past.first > latest))
        if len(apart) < LEAST_STARTS:
            raise InputError(
                f"Too few starts to calibrate: each is corrected from at least {LEAST_STARTS} "
                f"others that have truth and forecast other dates, but some have only "
                f"{len(apart)}. Pass more starts or fewer leads, or past forecasts as hindcast=."
            )
        groups.setdefault(tuple(apart), []).append(starts)
    return [Block(np.concatenate(starts), np.array(used)) for used, starts in groups.items()]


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
