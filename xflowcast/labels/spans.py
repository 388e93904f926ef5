"""The stretch of time that each value stands for, and how short ones make up a long one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xflowcast.labels import calendars
from xflowcast.labels.calendars import DAY, PER_YEAR, Unit
from xflowcast.labels.matching import ABSENT
from xflowcast.labels.naming import lead_bounds, read_leads
from xflowcast.labels.reading import Labels
from xflowcast.labels.step import Step, infer_step, parse_duration

FRAME_STEP = "frame_step"  # an attribute of our own leads, which outlasts a selection of them
NEAR = 0.02  # of a frame
_CALENDAR = {"day": Step(DAY, "seconds"), "month": Step(1, "months"), "year": Step(1, "years")}


def nominal_length(step: Step) -> float:
    """Return it in seconds, with months of average length, or in the data's plain numbers."""
    return step.size * (365.25 * DAY / PER_YEAR[step.unit] if step.unit in PER_YEAR else 1)


@dataclass(frozen=True)
class Tiling:
    """(span, tile) of the frames that make up each span. All are ABSENT if any is lacking.

    A short row ends in repeats, which `counts` leaves out.
    """

    frames: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, frames: np.ndarray) -> Tiling:
        return cls(frames, np.ones(frames.shape, bool))

    @property
    def is_whole(self) -> np.ndarray:
        return np.asarray((self.frames != ABSENT).all(1))


@dataclass(frozen=True)
class Spans:
    """Ticks in seconds, or in plain numbers."""

    begin: np.ndarray
    end: np.ndarray

    @classmethod
    def of_calendar(cls, times: np.ndarray, step: Step) -> Spans:
        """Return the months or years that begin with the one in which each time lies."""
        into = (calendars.day_of_month(times) - 1) * DAY + _seconds(times) % DAY
        first = calendars.shift(times, -into, "seconds")
        if step.unit == "years":
            first = calendars.shift(first, -(calendars.to_ticks(first, "months") % 12), "months")
        after = calendars.shift(first, np.array(step.size), step.unit)
        return cls(_seconds(first), _seconds(after))

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(self.end - self.begin)

    def tiled_by(self, finer: Spans) -> Tiling:
        order, near = np.argsort(finer.begin), NEAR * finer.lengths.min()
        first = np.searchsorted(finer.begin[order], self.begin - near)
        count = (np.searchsorted(finer.end[order], self.end + near) - first).clip(min=0)
        reached = np.r_[0, finer.lengths[order].cumsum()]
        is_whole = np.abs(reached[first + count] - reached[first] - self.lengths) <= 2 * near
        tile = np.arange(max(count[is_whole].max(initial=1), 1))
        counts = (tile < count[:, None]) | ~is_whole[:, None]
        frames = order[(first[:, None] + tile * counts).clip(max=len(order) - 1)]
        return Tiling(np.where(is_whole[:, None], frames, ABSENT), counts)


@dataclass(frozen=True)
class Cadence:
    """The period of each frame of some data, if its values cover any.

    Attributes
    ----------
    offset
        From the beginning of a period to its stamp. It is 0 for months and years.
    is_stated
        Whether the labels say where a period lies. Otherwise that is assumed from the stamps.
    """

    step: Step
    offset: float
    is_stated: bool

    @classmethod
    def of(cls, forecast: Labels) -> Cadence | None:
        times, lead = known_times(forecast), forecast.naming.lead_time
        if not times.size or forecast.periods is not None:
            return cls.of_record(forecast)
        if forecast.period and calendars.holds_dates(times) and not forecast.window:
            hour = float(_seconds(times[:1])[0] % DAY) * (forecast.period == "day")
            return cls(_CALENDAR[forecast.period], hour, True)
        if lead is not None and lead in forecast.data.coords:
            return cls._of_leads(forecast, forecast.data[lead], times)
        return cls.of_record(forecast)

    @classmethod
    def of_record(cls, labels: Labels) -> Cadence | None:
        if (periods := labels.periods) is None:
            times = known_times(labels)
            return cls.of_stamps(infer_step(times), times) if len(times) > 1 else None
        if periods.name in ("month", "year"):
            return cls(_CALENDAR[str(periods.name)], 0, True)
        length, offset = (float(np.nanmedian(x)) for x in (periods.lengths, periods.offsets))
        return cls(Step(length, "seconds"), 0 if periods.are_stamped_after else offset, True)

    @classmethod
    def of_stamps(cls, step: Step, times: np.ndarray) -> Cadence:
        """A date stands for the days from it on, as in `resample`. Other stamps end a period."""
        if step.unit in PER_YEAR:
            # One value a year may be that of a single month, picked from a monthly series.
            return cls(step, 0, step.size == 1 and step.unit != "years")
        hour = float(_seconds(times[:1])[0] % DAY)
        is_date = step.unit == "seconds" and not step.divides_days and hour in (0, DAY / 2)
        return cls(step, hour if is_date else step.size, not is_date)

    @classmethod
    def _of_leads(cls, labels: Labels, lead: xr.DataArray, times: np.ndarray) -> Cadence | None:
        assert labels.valid is not None
        leads, unit = read_leads(lead)
        if (own := lead.attrs.get(FRAME_STEP)) is not None:
            step = Step(float(own), unit) if unit == "number" else parse_duration(own, FRAME_STEP)
            return cls.of_stamps(step, times)
        if labels.valid.unit in PER_YEAR:
            return cls(Step(1, labels.valid.unit), 0, True)
        gaps = np.diff(np.unique(leads))
        if labels.window and labels.window.is_sampled:
            gaps = np.array([labels.window.interval])
        if not gaps.size or np.ptp(gaps) > NEAR * gaps.min():
            return None
        size = float(gaps.mean())
        is_centred = np.isclose(leads.min() / size % 1, 0.5) and size == DAY
        return cls(Step(size, unit), size / 2 if is_centred else size, True)

    @property
    def length(self) -> float:
        return nominal_length(self.step)

    @property
    def is_calendar(self) -> bool:
        """Whether a value stands for its whole month or year even if nothing says how."""
        return self.step.unit in PER_YEAR and self.is_stated

    @property
    def ends_at_stamp(self) -> bool:
        return self.step.unit not in PER_YEAR and self.offset >= self.step.size

    def spans(self, times: np.ndarray) -> Spans:
        if self.step.unit in ("months", "years") and calendars.holds_dates(times):
            return Spans.of_calendar(times, self.step)
        begin = _seconds(times) - self.offset
        return Spans(begin, begin + self.length)


def lead_spans(labels: Labels) -> tuple[Spans, Unit] | None:
    """Return the span of each lead, from its bounds or else since the lead before.

    Leads may widen, in runs of equal spacing. Any other choice of them says nothing of their spans.
    """
    lead = labels.naming.lead_time
    if lead is None or lead not in labels.data.coords or labels.data[lead].ndim != 1:
        return None
    if (bounds := lead_bounds(labels.data, lead)) is not None:
        ends, unit = read_leads(bounds)
        if np.ptp(ends, axis=-1).all():
            return Spans(ends.min(-1), ends.max(-1)), unit
    leads, unit = read_leads(labels.data[lead])
    order = np.argsort(leads)
    gaps = np.diff(leads[order])
    if not gaps.size or not gaps.min() > 0:
        return None
    changes = np.abs(np.diff(gaps)) > NEAR * gaps[1:]
    is_lone = np.r_[True, changes] & np.r_[changes, False]
    if is_lone.any() or (np.diff(gaps)[changes] < 0).any():
        return None
    return Spans(leads - np.r_[gaps[0], gaps][np.argsort(order)], leads), unit


def known_times(labels: Labels) -> np.ndarray:
    """Return the distinct valid times, in order."""
    if labels.valid is None:
        return np.empty(0)
    times = labels.valid.labels
    return np.unique(times.values[~times.isnull().values])


def _seconds(times: np.ndarray) -> np.ndarray:
    return calendars.to_ticks(times, "seconds")
