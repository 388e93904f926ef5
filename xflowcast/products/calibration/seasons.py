"""The terms of a calibration that go by the clock: hour, season and trend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.labels.calendars import DAY, year_length
from xflowcast.labels.step import Step
from xflowcast.statistical.clock import Clock, Trend

YEARLY_HARMONICS = 3
# A run of wet or dry years passes for a trend in any fold of a shorter record, and does not go on.
TREND_YEARS, TREND_REACH = 15, 1.2
LEAST_NEW = 0.25  # the root mean square of what a term adds to those before it
SECOND = Step(1, "seconds")


@dataclass(frozen=True)
class Seasons:
    """The clock's terms that some past starts can tell apart, made orthonormal over them.

    Attributes
    ----------
    mixing
        (feature of the clock, term). The first term is the constant.
    reach
        (2, term) of the least and greatest values, so that no cycle is extrapolated.
    """

    clock: Clock
    calendar: str
    mixing: np.ndarray
    reach: np.ndarray

    @classmethod
    def of(cls, ticks: np.ndarray, calendar: str) -> Seasons:
        span, year = float(np.ptp(ticks)), year_length(calendar)
        trend = Trend(float(ticks.min()) + span / 2, span)
        if calendar in ("number", "elapsed"):  # such as plain years
            clock = Clock(daily=False, yearly=False, trend=trend if span else None)
        else:
            clock = Clock(
                daily=span >= 2 * DAY,
                yearly=span >= 0.85 * year,
                yearly_harmonics=YEARLY_HARMONICS,
                trend=trend if span >= TREND_YEARS * year else None,
            )
        features = clock.features(ticks, SECOND, calendar).astype("f8")
        mixing = np.eye(clock.size)[:, :1]
        for number, term in enumerate(clock.terms):
            if (term.yearly and term.trend) or (term.yearly > 1 and term.daily):
                continue
            new = np.eye(clock.size)[number]
            new -= mixing @ ((features @ mixing).T @ features[:, number]) / len(ticks)
            if (size := np.sqrt(np.mean((features @ new) ** 2))) > LEAST_NEW:
                mixing = np.c_[mixing, new / size]
        terms = features @ mixing
        reach = np.stack([terms.min(0), terms.max(0)])
        is_trend = mixing[[term.trend for term in clock.terms]].any(0)
        return cls(clock, calendar, mixing, reach * TREND_REACH**is_trend)

    @property
    def cycles(self) -> int:
        """How many terms there are without the trend, which is the last."""
        return int((~self.mixing[[term.trend for term in self.clock.terms]].any(0)).sum())

    def at(self, ticks: np.ndarray) -> np.ndarray:
        """Return (start, term)."""
        terms = self.clock.features(ticks, SECOND, self.calendar) @ self.mixing
        return np.asarray(terms.clip(*self.reach), "f4")
