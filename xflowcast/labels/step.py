"""The time between frames."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real

import numpy as np
import pandas as pd

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.calendars import DAY, Unit

StepLike = str | float | timedelta | np.timedelta64

_CALENDAR_STEP = re.compile(r"(\d*)\s*(?:(MS|ME|(?i:months?))|YS|YE|(?i:years?))")
_PART_STEP = re.compile(r"(\d*)\s*(?:(dekads?)|half[- ]months?|SMS|SME)")
_SHORTEST_MONTH = 27 * DAY
LONGEST_GAP = 4  # steps


@dataclass(frozen=True)
class Step:
    """A length of time, in seconds, calendar months or years, or the data's plain numbers."""

    size: float
    unit: Unit

    def __post_init__(self) -> None:
        if not 0 < self.size < np.inf:
            raise InputError(f"Expected a positive step, but got {self.size:g} {self.unit}.")

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.size:g}"
        if self.unit != "seconds":
            return f"{self.size:g} {self.unit.removesuffix('s' if self.size == 1 else '')}"
        lengths = {"d": DAY, "h": 3600, "min": 60}
        whole = (f"{self.size / n:g} {name}" for name, n in lengths.items() if self.size % n == 0)
        return next(whole, f"{self.size:g} s")

    @property
    def tolerance(self) -> float:
        """How far apart two ticks may be and still be one time, given rounding in files."""
        return self.size * (1e-2 if self.unit == "number" else 1e-4)

    @property
    def divides_days(self) -> bool:
        """Whether its frames fall at different hours of the day."""
        return self.unit == "seconds" and self.size % DAY > 0

    @property
    def longest_gap(self) -> float:
        """How far apart irregular frames may be and still follow from each other."""
        return LONGEST_GAP * self.size + self.tolerance

    def ticks(self, times: np.ndarray) -> np.ndarray:
        """Place labels on this step's number line."""
        if (self.unit == "number") != (calendars.calendar_of(times) == "number"):
            expected = "plain numbers" if self.unit == "number" else "dates"
            raise InputError(
                f"Expected times to be {expected}, to go with a step of {self}, but got "
                f"{times.ravel()[0]}. Assign a time coordinate of that kind."
            )
        return calendars.to_ticks(times, self.unit)

    def labels(self, counts: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
        """Return the values and attributes of a coordinate that counts in these steps."""
        offsets = counts * self.size
        if self.unit == "seconds":
            return calendars.durations(offsets), {}
        whole = float(self.size).is_integer() and not (offsets % 1).any()
        attrs = {} if self.unit == "number" else {"units": str(self.unit)}
        return (offsets.astype(int) if whole else offsets.round(12)), attrs


def parse_duration(given: StepLike, argument: str) -> Step:
    """Read a length of time such as "6h", "1 month" or a plain number."""
    if isinstance(given, Real) and not isinstance(given, np.timedelta64):
        return Step(float(given), "number")
    if isinstance(given, str) and (match := _CALENDAR_STEP.fullmatch(given.strip())):
        return Step(float(match[1] or 1), "months" if match[2] else "years")
    if isinstance(given, str) and (match := _PART_STEP.fullmatch(given.strip())):
        return Step(float(match[1] or 1), "dekads" if match[2] else "half-months")
    return Step(parse_seconds(given, argument), "seconds")


def parse_step(step: StepLike, times: np.ndarray) -> Step:
    """Read a user's step, and check that it is of the same kind as the times."""
    parsed = parse_duration(step, "step")
    if (parsed.unit == "number") != (calendars.calendar_of(times) == "number"):
        example = "'6h' or '1 month'" if parsed.unit == "number" else "2"
        raise InputError(
            f"step={step!r} does not go with times like {times[0]}. Give one like {example}."
        )
    return parsed


def choose_step(step: StepLike | None, times: np.ndarray) -> Step:
    """Return the user's step, or else the data's own."""
    if step is not None:
        return parse_step(step, times)
    if len(times) < 2:
        raise InputError(
            f"Too few frames: expected a time series, but got the single time {times[0]}. Pass a "
            "longer record; twenty frames are enough to run."
        )
    return infer_step(times)


def parse_seconds(duration: object, argument: str) -> float:
    """Read a duration such as "5min". A string needs a unit: pandas would assume nanoseconds."""
    problem = InputError(f"Expected {argument} to be a duration like '6h', but got {duration!r}.")
    if isinstance(duration, str) and re.search("[a-zA-Z:]", duration):
        duration = re.sub(r"(?<=[\d\s])d\b", "D", duration)
    elif not isinstance(duration, timedelta | np.timedelta64):
        raise problem
    try:
        return pd.Timedelta(duration).total_seconds()
    except ValueError as error:
        raise problem from error


def infer_step(times: np.ndarray) -> Step:
    """Return the commonest spacing of two or more distinct times."""
    unit = calendars.finest_unit(times)
    gaps = np.diff(np.unique(calendars.to_ticks(times, unit)))
    if unit == "number":
        return Step(float(f"{_commonest(gaps):.6g}"), unit)
    if is_monthly(times):
        months = round(_commonest(np.diff(np.unique(calendars.to_ticks(times, "months")))))
        return Step(months // 12, "years") if months % 12 == 0 else Step(months, "months")
    if part := _part_of_month(np.unique(times), gaps):
        return Step(1, part)
    seconds = _commonest(gaps)
    return Step(round(seconds, 0 if seconds >= 60 else 6), unit)


def is_monthly(times: np.ndarray) -> bool:
    """Whether dates are whole months apart, stamped at the start, middle or end of each."""
    if not calendars.holds_dates(times):
        return False
    gaps = np.diff(np.unique(calendars.to_ticks(times, "seconds")))
    spaced = gaps.size > 0 and gaps.min() >= _SHORTEST_MONTH
    return bool(spaced and np.ptp(calendars.day_of_month(times)) <= 3)


def has_hours(times: np.ndarray) -> bool:
    """Whether any day has more than one of these dates."""
    ticks = np.unique(calendars.to_ticks(times, "seconds"))
    return len(np.unique(ticks // DAY)) < len(ticks)


def _part_of_month(times: np.ndarray, gaps: np.ndarray) -> Unit | None:
    """Return dekads or half months if dates keep to the same few days of the month, unevenly."""
    if not calendars.holds_dates(times) or gaps.min() < 7 * DAY or np.ptp(gaps) == 0:
        return None
    days = np.unique(calendars.day_of_month(times).clip(max=28))
    for unit in calendars.PART_STARTS:
        steps = np.diff(calendars.to_ticks(times, unit))
        # The middle of a month's last part depends on the month's length.
        are_fixed = 1 + (np.diff(days) > 2).sum() == calendars.PER_YEAR[unit] // 12
        if are_fixed and steps.min() >= 1 and np.median(steps) == 1 and (gaps % gaps.min()).any():
            return unit
    return None


def _commonest(gaps: np.ndarray) -> float:
    """Return the mean of the largest group of nearly equal gaps; the shortest wins a tie."""
    gaps = np.sort(gaps)
    ends = np.searchsorted(gaps, gaps * 1.02, side="right")
    first = int(np.argmax(ends - np.arange(len(gaps))))
    return float(gaps[first : ends[first]].mean())
