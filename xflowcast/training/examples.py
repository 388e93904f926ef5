"""Windows of frames to learn from, held in memory or streamed."""

from __future__ import annotations

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count

import numpy as np

from xflowcast.data.archive import Archive
from xflowcast.data.climate import Climate
from xflowcast.data.labels import ABSENT
from xflowcast.errors import InputError
from xflowcast.methods.situation import Batch
from xflowcast.tensors import as_tensor, build_situation, fill_state

BLOCKS_IN_POOL = 8


@dataclass(frozen=True)
class Frames:
    """Scaled values of some sorted frames of an archive, and one more frame of NaN."""

    numbers: np.ndarray
    values: np.ndarray

    def __getitem__(self, frames: np.ndarray) -> np.ndarray:
        rows = np.where(frames == ABSENT, -1, np.searchsorted(self.numbers, frames))
        return np.asarray(self.values[rows])


Pool = dict[str, Frames]


@dataclass(frozen=True)
class Part:
    """The starts of training or of validation, and the frames that their windows may reach."""

    starts: np.ndarray
    allowed: np.ndarray


class Examples:
    """An archive's windows, split into training and validation."""

    def __init__(
        self,
        archive: Archive,
        climate: Climate,
        usable: np.ndarray,
        *,
        validation: float,
        needs_history: bool,
        memory: int,
    ) -> None:
        self.archive, self.climate, self.memory = archive, climate, memory
        self.layout = archive.layout
        self._neighbours: dict[int, np.ndarray] = {}
        self._required = slice(0 if needs_history else self.layout.history - 1, None)
        self.training, self.validation = self._split(usable, validation)
        fits = len(archive) * archive.frame_bytes <= memory // 2
        self._resident = self._load(np.flatnonzero(usable)) if fits else None

    def sample(self, part: Part, size: int, ahead: int) -> Batch:
        """Return windows spread evenly through a part, with repeats if it has too few."""
        # A golden-ratio sequence covers the record without falling in step with the time of day.
        spread = np.arange(size) * (5**0.5 - 1) / 2 % 1
        order = np.argsort(np.argsort(spread))
        chosen = (spread if size < len(part.starts) else (order + 0.5) / size) * len(part.starts)
        starts = part.starts[chosen.astype(int)]
        return self._batch(self._pool(part, starts, ahead), part, starts, ahead)

    def batches(self, size: int, ahead: int, key: tuple[int, ...], first: int) -> Generator[Batch]:
        """Yield training batches from number `first` on. Each depends only on `key` and its number.

        Data that does not fit in memory is visited a few random blocks at a time, while the next
        few are read.
        """
        part = self.training
        blocks = [part.starts] if self._resident else self.archive.blocks(part.starts)
        together = min(BLOCKS_IN_POOL, len(blocks))
        rounds = max(together * len(part.starts) // (len(blocks) * size), 1)

        def visit(number: int) -> tuple[np.ndarray, Pool]:
            random = np.random.default_rng([*key, number])
            chosen = random.choice(len(blocks), together, replace=False)
            starts = random.permutation(np.concatenate([blocks[block] for block in chosen]))
            return np.resize(starts, (rounds, size)), self._pool(part, starts, ahead)

        number, skipped = divmod(first, rounds)
        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(visit, number)
            for following in count(number + 1):
                rows, pool = coming.result()
                coming = reader.submit(visit, following)
                for starts in rows[skipped:]:
                    yield self._batch(pool, part, starts, ahead)
                skipped = 0

    def _windows(self, allowed: np.ndarray, starts: np.ndarray, ahead: int) -> np.ndarray:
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
        windows = self._windows(allowed, starts, self.layout.horizon)
        return Part(starts[(windows[:, self._required] != ABSENT).all(1)], allowed)

    def _split(self, usable: np.ndarray, share: float) -> tuple[Part, Part | None]:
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
            training, validation = self._part(usable & early), Part(whole.starts[position >= cut], usable)
        windows = self._windows(training.allowed, training.starts, self.layout.horizon)
        if not (windows != ABSENT).all(1).any():
            window = self.layout.history + self.layout.horizon
            raise InputError(
                f"Too few frames: expected at least {window} in a row, {self.layout.step} apart, "
                f"to train on{' and more to validate on' * (share > 0)}, but got {usable.sum()} "
                f"usable of {usable.size}. Pass a longer record, a shorter history or horizon, or "
                "the step= that the data has."
            )
        return training, validation

    def _pool(self, part: Part, starts: np.ndarray, ahead: int) -> Pool:
        if self._resident:
            return self._resident
        frames = np.unique(self._windows(part.allowed, starts, ahead))
        return self._load(frames[frames != ABSENT])

    def _load(self, frames: np.ndarray) -> Pool:
        pool = {}
        for role, scaling in self.climate.scalings.items():
            numbers = np.unique(self.archive.standing_for(role, frames))
            values = np.full((len(numbers) + 1, *scaling.mean.shape), np.nan, "f4")
            for block, raw in self.archive.read(role, numbers):
                values[np.searchsorted(numbers, block)] = scaling.encode(raw)
            pool[role] = Frames(numbers, values)
        return pool

    def _batch(self, pool: Pool, part: Part, starts: np.ndarray, ahead: int) -> Batch:
        history = self.layout.history
        windows = self._windows(part.allowed, starts, ahead)
        past, future = np.split(pool["state"][windows], [history], axis=1)
        known = windows[:, :history] != ABSENT
        frames = {"forcings": windows[:, history - 1 :], "statics": starts, "inputs": starts}
        drivers = {
            role: pool[role][self.archive.standing_for(role, frames[role])] for role in frames if role in pool
        }
        clock = self.archive.clock_around(starts, ahead)
        start = build_situation(self.climate, fill_state(self.climate, past, known), known, clock, drivers)
        # A change from a filled hole is an artefact of the filling, and teaches nothing.
        missing = np.isnan(future) | np.isnan(past[:, -1:])
        return Batch(start, as_tensor(np.where(missing, 0, future)), as_tensor(self.climate.loss_weights * ~missing))
