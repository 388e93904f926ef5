"""Which frames make up each example, and which examples are held out. This reads labels only."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.errors import InputError
from xflowcast.labels.matching import ABSENT
from xflowcast.packing.archive import Archive
from xflowcast.statistical.sampling import spread_blocks

MOST_BLOCKS = 16


@dataclass(frozen=True)
class Split:
    """The starts of training or of validation, and the frames that their windows may reach.

    `following` is the frame after each. Its extra last entry leads from ABSENT to ABSENT.
    """

    starts: np.ndarray
    allowed: np.ndarray
    following: np.ndarray

    def future(self, starts: np.ndarray, ahead: int) -> np.ndarray:
        """Return (start, frame ahead). Frames after a gap are ABSENT too."""
        frames = np.empty((ahead, len(starts)), int)
        for row in frames:
            row[:] = starts = self.following[starts]
        return frames.T


class Windows:
    """Runs of frames a step apart. Making one checks that the archive is long enough.

    With `irregular`, a future frame may come at any time, and history is interpolated. With
    `block`, validation is spread over the record in blocks of about that many frames. Otherwise it
    is the end. `held` is (run, time) of the frames to validate on, if the user chose them.
    """

    def __init__(
        self,
        archive: Archive,
        validation: float,
        needs_history: bool,
        irregular: bool = False,
        block: int = 0,
        held: np.ndarray | None = None,
    ) -> None:
        self.held = held
        self.archive, self.layout, self.validation = archive, archive.layout, validation
        self.needs_history, self.irregular, self.block = needs_history, irregular, block
        self._earlier, self._blend = archive.neighbours(self.layout.offsets(), irregular)
        self._later = archive.neighbours(np.ones(1))[0][:, 0, 0]
        self.split(np.ones(archive.shape, bool))

    def past(self, allowed: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (start, history, 2) of the frames to blend, or ABSENT, and the second's share."""
        time = starts % self.archive.shape[1]
        frames = (starts - time)[:, None, None] + self._earlier[time]
        there = ((self._earlier[time] != ABSENT) & allowed.ravel()[frames]).all(-1, keepdims=True)
        return np.where(there, frames, ABSENT), self._blend[time]

    def across_gaps(self, allowed: np.ndarray, starts: np.ndarray, ahead: int) -> np.ndarray:
        """Return (start, frame ahead) by timestamp, with ABSENT for those that are not allowed."""
        first, later = starts - starts % self.archive.shape[1], np.empty((len(starts), ahead), int)
        for lead in range(ahead):
            time = self.archive.neighbours(np.full(1, lead + 1), of=starts)[0][:, 0, 0]
            later[:, lead] = np.where(
                (time != ABSENT) & allowed.ravel()[first + time], first + time, ABSENT
            )
        return later

    def split(self, usable: np.ndarray) -> tuple[Split, Split | None]:
        """Return training and validation, given (run, time) of which frames can be used."""
        share = self.validation
        whole, (runs, length) = self.part(usable), usable.shape
        training, validation = whole, None
        if self.held is not None:
            training, validation = self.part(usable & ~self.held), self.part(usable & self.held)
            if len(validation.starts) < 2:
                raise InputError(
                    f"The validation data has too few frames in a row, {self.layout.step} apart. "
                    "Pass a longer stretch."
                )
        elif share > 0 and len(whole.starts):
            run, time = np.divmod(whole.starts, length)
            by_run = run[0] != run[-1]
            position = run if by_run else time
            places = np.unique(position)
            held = max(round(share * len(places)), 1 if by_run else 2 * self.layout.horizon)
            held = min(held, max(len(places) - 1, 1))
            if self.block and not (by_run and len(places) >= MOST_BLOCKS):
                training, validation = self._in_blocks(whole, share)
            else:
                cut = places[-held]
                early = np.arange(runs)[:, None] < cut if by_run else np.arange(length) <= cut
                training = self.part(usable & early)
                validation = Split(whole.starts[position >= cut], usable, whole.following)
        if not self.has_history(training.allowed, training.starts).any():
            window = self.layout.history + self.layout.horizon
            raise InputError(
                f"Too few frames: expected at least {window} in a row, {self.layout.step} apart, "
                f"to train on{' and more to validate on' * (share > 0)}, but got {usable.sum()} "
                f"usable of {usable.size}. Pass a longer record, a shorter history or horizon, or "
                "the step= that the data has."
            )
        return training, validation

    def _in_blocks(self, whole: Split, share: float) -> tuple[Split, Split]:
        horizon, size = self.layout.horizon, len(whole.starts)
        held = max(round(share * size), 2 * horizon)
        count = int(np.clip(round(held / self.block), 1 + (held >= 8 * horizon), MOST_BLOCKS))
        starts = whole.starts[spread_blocks(size, count, held // count)]
        targets = np.zeros(whole.allowed.shape, bool)
        targets.ravel()[whole.future(starts, horizon)] = True
        return self.part(whole.allowed & ~targets), Split(
            starts, whole.allowed, self._following(targets)
        )

    def has_history(self, allowed: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return np.asarray((self.past(allowed, starts)[0] != ABSENT).all((1, 2)))

    def part(self, allowed: np.ndarray) -> Split:
        """Return the windows that lie within (run, time) of some frames."""
        following, starts = self._following(allowed), np.flatnonzero(allowed)
        # By doubling, since a table of every start's future can be far larger than the data.
        ends, jump = starts, following
        for bit in range(self.layout.horizon.bit_length()):
            ends, jump = jump[ends] if self.layout.horizon >> bit & 1 else ends, jump[jump]
        starts = starts[ends != ABSENT]
        if self.needs_history:
            starts = starts[self.has_history(allowed, starts)]
        return Split(starts, allowed, following)

    def _following(self, allowed: np.ndarray) -> np.ndarray:
        (runs, length), ticks = allowed.shape, self.archive.ticks
        times = np.where((self._later != ABSENT) & allowed[:, self._later], self._later, ABSENT)
        if self.irregular:
            onward = np.where(allowed, np.arange(length), length)[:, :0:-1]
            nearest = np.c_[np.minimum.accumulate(onward, axis=1)[:, ::-1], np.full(runs, length)]
            near = np.append(ticks, np.inf)[nearest] - ticks <= self.layout.step.longest_gap
            times = np.where((times == ABSENT) & near, nearest, times)
        frames = np.where(times == ABSENT, ABSENT, times + length * np.arange(runs)[:, None])
        return np.append(frames, ABSENT)
