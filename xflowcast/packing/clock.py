"""Hour of day and day of year as numbers that a model can use."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.labels.calendars import DAY, calendar_of, year_length
from xflowcast.labels.step import Step


@dataclass(frozen=True)
class Clock:
    """Which cycles a model follows.

    A cycle counts only if the training data goes round it. Otherwise a network would learn
    the date by heart, and meet values in use that it never saw.
    """

    daily: bool
    yearly: bool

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

    @property
    def size(self) -> int:
        return (1 + 4 * self.daily) * (1 + 2 * self.yearly)

    def features(self, ticks: np.ndarray, step: Step, calendar: str) -> np.ndarray:
        """Return harmonics of the day times harmonics of the year, as (*ticks.shape, size).

        The first feature is the constant 1, and the products let a daily cycle vary by season.
        """
        day, year = [np.ones_like(ticks)], [np.ones_like(ticks)]
        if self.daily:
            angle = 2 * np.pi * (ticks % DAY) / DAY
            day += [np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)]
        if self.yearly:
            turns = (ticks + 0.5) / 12 if step.unit == "months" else ticks / year_length(calendar)
            year += [np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)]
        return np.stack([a * b for a in year for b in day], axis=-1).astype("f4")
