"""Which frames make up each example, and which examples are held out. This reads labels only."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.data.archive import Archive
from xflowcast.data.labels import ABSENT
from xflowcast.errors import InputError


@dataclass(frozen=True)
class Part:
    """The starts of training or of validation, and the frames that their windows may reach."""

    starts: np.ndarray
    allowed: np.ndarray


class Windows:
    """Runs of frames a step apart. Making one checks that the archive is long enough."""

    def __init__(self, archive: Archive, validation: float, needs_history: bool) -> None:
        self.archive, self.layout, self.validation = archive, archive.layout, validation
        self._neighbours: dict[int, np.ndarray] = {}
        self._required = slice(0 if needs_history else self.layout.history - 1, None)
        self.split(np.ones(archive.shape, bool))

    def frames(self, allowed: np.ndarray, starts: np.ndarray, ahead: int) -> np.ndarray:
        """Return the frames of each window. Those after a gap in its future are ABSENT too."""
        history, length = self.layout.history, self.archive.shape[1]
        if ahead not in self._neighbours:
            self._neighbours[ahead] = self.archive.neighbours(np.arange(1 - history, ahead + 1))
        times = self._neighbours[ahead][starts % length]
        frames = (starts - starts % length)[:, None] + times
        there = (times != ABSENT) & allowed.ravel()[frames]
        there[:, history:] = np.logical_and.accumulate(there[:, history:], axis=1)
        return np.where(there, frames, ABSENT)

    def _part(self, allowed: np.ndarray) -> Part:
        starts = np.flatnonzero(allowed)
        windows = self.frames(allowed, starts, self.layout.horizon)
        return Part(starts[(windows[:, self._required] != ABSENT).all(1)], allowed)

    def split(self, usable: np.ndarray) -> tuple[Part, Part | None]:
        """Return training and validation, given (run, time) of which frames can be used."""
        share = self.validation
        whole, (runs, length) = self._part(usable), usable.shape
        training, validation = whole, None
        if share > 0 and len(whole.starts):
            run, time = np.divmod(whole.starts, length)
            by_run = run[0] != run[-1]
            position = run if by_run else time
            places = np.unique(position)
            held = max(round(share * len(places)), 1 if by_run else 2 * self.layout.horizon)
            cut = places[-min(held, max(len(places) - 1, 1))]
            early = np.arange(runs)[:, None] < cut if by_run else np.arange(length) <= cut
            training = self._part(usable & early)
            validation = Part(whole.starts[position >= cut], usable)
        windows = self.frames(training.allowed, training.starts, self.layout.horizon)
        if not (windows != ABSENT).all(1).any():
            window = self.layout.history + self.layout.horizon
            raise InputError(
                f"Too few frames: expected at least {window} in a row, {self.layout.step} apart, "
                f"to train on{' and more to validate on' * (share > 0)}, but got {usable.sum()} "
                f"usable of {usable.size}. Pass a longer record, a shorter history or horizon, or "
                "the step= that the data has."
            )
        return training, validation
