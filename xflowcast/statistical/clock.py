"""Hour of day, day of year and the passing years, as numbers that a model can use."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from xflowcast.labels.calendars import DAY, calendar_of, year_length
from xflowcast.labels.step import Step
from xflowcast.storage.json_records import OPTIONAL

MOST_HARMONICS = 6
TREND_YEARS = 5  # in a shorter record, a trend cannot be told from a few odd years
TREND_REACH = 1.5  # record lengths from its middle, past which a trend is held level


@dataclass(frozen=True)
class Trend:
    """The middle and the length of the training record, in ticks."""

    middle: float
    length: float


@dataclass(frozen=True)
class Term:
    """A feature's harmonic of the year and of the day, where 0 is the constant."""

    yearly: int
    daily: int
    trend: bool = False


@dataclass(frozen=True)
class Clock:
    """Which cycles a model follows.

    A cycle counts only if the training data goes round it. Otherwise a network would learn
    the date by heart, and meet values in use that it never saw.
    """

    daily: bool
    yearly: bool
    daily_harmonics: int = field(default=2, metadata=OPTIONAL)
    yearly_harmonics: int = field(default=1, metadata=OPTIONAL)
    trend: Trend | None = field(default=None, metadata=OPTIONAL)

    @classmethod
    def covering(cls, times: np.ndarray, step: Step) -> Clock:
        calendar = calendar_of(times)
        if calendar in ("number", "elapsed") or step.unit == "years":
            return cls(daily=False, yearly=False)
        span = np.ptp(step.ticks(times)) + step.size
        if step.unit == "months":
            return cls(daily=False, yearly=bool(span >= 12))
        daily = step.size % DAY != 0 and span >= 2 * DAY
        return cls(daily=bool(daily), yearly=bool(span >= 0.85 * year_length(calendar)))

    def widened(
        self, times: np.ndarray, step: Step, room: int, harmonics: int | None, trend: bool | None
    ) -> Clock:
        """Add every term that the record could show, while there are at most `room` of them."""
        ticks, calendar = step.ticks(times), calendar_of(times)
        length = float(np.ptp(ticks) + step.size)
        year, clock = ticks_in_a_year(step, calendar), self
        if trend or (trend is None and length >= TREND_YEARS * year):
            clock = replace(clock, trend=Trend(float(ticks.min() + length / 2), length))
        for most in range(MOST_HARMONICS, 0, -1):
            yearly = harmonics or max(int(min(most, year / step.size / 2)), 1)
            daily = max(int(min(most, DAY / step.size / 2)), 2)
            clock = replace(clock, yearly_harmonics=yearly, daily_harmonics=daily)
            if clock.size <= room:
                break
        return replace(clock, yearly=False) if harmonics == 0 else clock

    @property
    def terms(self) -> list[Term]:
        """What each feature is."""
        day, year = _orders(self._day_harmonics), _orders(self._year_harmonics)
        trends = [Term(k, 0, trend=True) for k in year[:3]] if self.trend else []
        return [Term(a, b) for a in year for b in day] + trends

    @property
    def size(self) -> int:
        return len(self.terms)

    @property
    def daily_size(self) -> int:
        """How many of the first features depend on the hour alone."""
        return 1 + 2 * self._day_harmonics

    @property
    def phases(self) -> tuple[int, ...]:
        """The features that are the sine and cosine of the day, and of the year."""
        return tuple(n for n, term in enumerate(self.terms) if term in (Term(1, 0), Term(0, 1)))

    def features(self, ticks: np.ndarray, step: Step, calendar: str) -> np.ndarray:
        """Return the `terms` as (*ticks.shape, size).

        The first is the constant 1. The products let a daily cycle and a trend vary by season.
        """
        day, year = [np.ones_like(ticks)], [np.ones_like(ticks)]
        if self.daily:
            day += _waves(2 * np.pi * (ticks % DAY) / DAY, self.daily_harmonics)
        if self.yearly:
            turns = (ticks + 0.5 * (step.unit == "months")) / ticks_in_a_year(step, calendar)
            year += _waves(2 * np.pi * turns, self.yearly_harmonics)
        factors = [(a, b) for a in year for b in day]
        if self.trend:
            along = (ticks - self.trend.middle) / self.trend.length
            factors += [(2 * along.clip(-TREND_REACH, TREND_REACH), a) for a in year[:3]]
        features = np.empty((len(factors), *ticks.shape), "f4")
        for feature, (a, b) in zip(features.reshape(len(factors), -1), factors, strict=True):
            feature[:] = (a * b).ravel()
        return np.ascontiguousarray(np.moveaxis(features, 0, -1))

    def describe(self, cycle: np.ndarray) -> str:
        """Say what a normal state follows, given its coefficients as (feature, *state)."""
        terms = [term for term, field in zip(self.terms, cycle, strict=True) if field.any()]
        parts = [
            f"{most} {name} harmonic{'s' * (most > 1)}"
            for name in ("daily", "yearly")
            if (most := max((getattr(term, name) for term in terms), default=0))
        ]
        return ", ".join(["mean", *parts] + ["trend"] * any(term.trend for term in terms))

    @property
    def _day_harmonics(self) -> int:
        return self.daily * self.daily_harmonics

    @property
    def _year_harmonics(self) -> int:
        return self.yearly * self.yearly_harmonics


def ticks_in_a_year(step: Step, calendar: str) -> float:
    if calendar in ("number", "elapsed"):
        return np.inf
    return {"months": 12, "years": 1}.get(step.unit) or year_length(calendar)


def _orders(harmonics: int) -> list[int]:
    return [(n + 1) // 2 for n in range(1 + 2 * harmonics)]


def _waves(angle: np.ndarray, harmonics: int) -> list[np.ndarray]:
    return [wave(k * angle) for k in range(1, harmonics + 1) for wave in (np.sin, np.cos)]
