"""As much of a record as fits in memory, and the stretches of frames in it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
import torch
from torch import Tensor

from xflowcast.labels.matching import ABSENT
from xflowcast.methods.flow.regression import Origin
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.packing.archive import Archive
from xflowcast.training.data.thinning import spread_blocks

FOLDS = 5
SHARE_OF_MEMORY, MOST_FRAMES = 1 / 4, 2**16
SEGMENT, MOST_SEGMENTS = 128, 48  # frames in a row, and how many such, if not all fit
PIECE_VALUES = 2**20
LEAST_FRAMES = 32


def read_excerpt(archive: Archive, memory: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of some frames, and their physical values as (frame, *state)."""
    shape = archive.layout.state_shape
    room = int(SHARE_OF_MEMORY * memory) // (4 * prod(shape))
    count = min(
        max(room, 4 * (archive.layout.history + archive.layout.horizon), LEAST_FRAMES), MOST_FRAMES
    )
    frames = np.arange(len(archive))
    if count < len(frames):
        segments = int(np.clip(count // SEGMENT, 1, MOST_SEGMENTS))
        frames = np.flatnonzero(spread_blocks(len(frames), segments, count // segments))
    values = None
    for block, raw in archive.read("state", frames):
        values = np.empty((len(frames), *shape), raw.dtype) if values is None else values
        values[np.searchsorted(frames, block)] = raw
    assert values is not None
    return frames, values


def contiguous_folds(count: int, folds: int = FOLDS) -> np.ndarray:
    return np.arange(count) * folds // max(count, 1)


@dataclass(frozen=True)
class Stretches:
    """Starts and what followed. `change` and `seen` are (start, lead, *state), and 0 in holes."""

    origin: Origin
    change: Tensor
    seen: Tensor


@dataclass(frozen=True)
class Excerpt:
    """Each array has a row for each of `frames`, and a last one that stands for absent frames.

    Attributes
    ----------
    values
        Scaled, with NaN in holes.
    around
        The rows of each frame's history, and then of the leads after it.
    cycles
        (fold, clock feature, *state): the normal state as it is fitted without each fold.
    recency
        A frame's weight in the size and texture of errors. Its mean is 1.
    """

    static: StaticFields
    frames: np.ndarray
    values: Tensor
    clock: Tensor
    around: np.ndarray
    cycles: Tensor
    recency: Tensor

    @staticmethod
    def rows_around(archive: Archive, frames: np.ndarray, leads: int) -> np.ndarray:
        times = archive.neighbours(archive.layout.offsets(leads), of=frames)[0][..., 0]
        wanted = (frames - frames % archive.shape[1])[:, None] + times
        rows = np.searchsorted(frames, wanted).clip(max=len(frames) - 1)
        return np.where((times != ABSENT) & (frames[rows] == wanted), rows, ABSENT)

    @property
    def leads(self) -> int:
        return self.around.shape[1] - self.static.history

    @property
    def starts(self) -> np.ndarray:
        """The rows that have their history and a next frame."""
        return np.flatnonzero((self.around[:, : self.static.history + 1] != ABSENT).all(1))

    def anomalies(self, rows: np.ndarray, cycle: Tensor) -> Tensor:
        normal = (self.clock[rows] @ cycle.flatten(1)).unflatten(-1, cycle.shape[1:])
        return normal.neg_().add_(self.values[rows]).masked_fill_(self.static.active == 0, 0)

    def pieces(
        self, rows: np.ndarray, groups: np.ndarray, leads: slice
    ) -> Iterator[tuple[np.ndarray, Stretches]]:
        """Yield positions in `rows`, all of one group, with their stretches.

        Anomalies are from a normal state that has not seen the start, as they will be in use.
        """
        history, folds = self.static.history, contiguous_folds(len(self.frames))[rows]
        columns = np.r_[:history, history + np.arange(self.leads)[leads]]
        least = int(np.clip(4 * PIECE_VALUES // (len(columns) * self.static.active.numel()), 1, 8))
        size = max(PIECE_VALUES // (len(columns) * self.static.active.numel()), least)
        kinds = groups * FOLDS + folds
        for kind in np.unique(kinds):
            alike = np.flatnonzero(kinds == kind)
            for at in np.array_split(alike, -(-len(alike) // size)):
                yield at, self._stretches(rows[at], columns, self.cycles[kind % FOLDS])

    def _stretches(self, rows: np.ndarray, columns: np.ndarray, cycle: Tensor) -> Stretches:
        needed, index = np.unique(self.around[rows][:, columns], return_inverse=True)
        frames = self.anomalies(needed, cycle)[torch.from_numpy(index.reshape(len(rows), -1))]
        history = self.static.history
        latest = frames[:, history - 1 : history]
        change = self.static.near(frames, latest) - latest
        seen = (change[:, history:] == change[:, history:]) * self.static.active
        past = latest.nan_to_num() + change.nan_to_num_()[:, :history]
        origin = Origin.of(past, torch.ones(past.shape[:2]), self.clock[rows])
        return Stretches(origin, change[:, history:], seen)
