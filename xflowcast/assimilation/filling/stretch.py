"""Some frames of a record, one step apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.packing.archive import Archive

LONGEST_ABSENCE = 48  # steps. Frames that are further apart say nothing about each other.


@dataclass(frozen=True)
class Timeline:
    """Even slots for some frames, with empty ones for the times that the record skips.

    Attributes
    ----------
    slots
        (frame,).
    ticks, age
        (slot,): when each is, and how many come before it without a break.
    """

    slots: np.ndarray
    ticks: np.ndarray
    age: np.ndarray

    @classmethod
    def of(cls, archive: Archive, frames: np.ndarray) -> Timeline:
        ticks, size = archive.ticks_of(frames), archive.layout.step.size
        steps = np.rint(np.diff(ticks) / size).clip(min=1).astype(int)
        breaks = (np.diff(frames) > 1) | (frames[1:] % archive.shape[1] == 0)
        breaks |= steps > LONGEST_ABSENCE
        slots = np.r_[0, np.where(breaks, 1, steps).cumsum()]
        every, firsts = np.arange(slots[-1] + 1), slots[np.r_[True, breaks]]
        age = every - firsts[np.searchsorted(firsts, every, "right") - 1]
        return cls(slots, np.interp(every, slots, ticks), age)

    def spread(self, frames: np.ndarray) -> np.ndarray:
        """Put (frame, ...) into (slot, ...), with NaN in the empty ones."""
        if len(frames) == len(self.age):
            return frames
        values = np.full((len(self.age), *frames.shape[1:]), np.nan, frames.dtype)
        values[self.slots] = frames
        return values


@dataclass(frozen=True)
class Stretch:
    """Scaled values as (slot, value), in the order of an autoregression.

    `anomaly` has NaN in the holes, and `error` is the standard deviation of what is seen.
    """

    anomaly: np.ndarray
    normal: np.ndarray
    hour: np.ndarray
    age: np.ndarray
    error: np.ndarray | None = None

    def part(self, slots: slice) -> Stretch:
        age = np.minimum(self.age[slots], np.arange(len(self.age[slots])))
        error = None if self.error is None else self.error[slots]
        return Stretch(self.anomaly[slots], self.normal[slots], self.hour[slots], age, error)
