"""Training data as numbered frames, which can be read a part at a time."""

from __future__ import annotations

from collections.abc import Iterator
from math import prod

import numpy as np

from xflowcast.labels.matching import ABSENT
from xflowcast.labels.series import Series
from xflowcast.packing.layout import Layout, count_channels
from xflowcast.packing.packer import Packer, Picks
from xflowcast.statistical.sampling import evenly

BLOCKS_IN_MEMORY = 64
LEAST_PAIRS = 0.3  # as a share of the pairs of frames one step apart


class Archive:
    """Frame ``run * len(times) + n`` is the n-th of a run, in order of time.

    A *block* is a set of frames that lie together in storage, and is read at once.
    """

    def __init__(self, series: Series, layout: Layout, memory: int) -> None:
        self.series, self.layout, self.memory = series, layout, memory
        self.order = np.argsort(series.times)
        self.ticks = layout.step.ticks(series.times[self.order])
        self.calendar = series.calendar
        self.runs = series.sizes_of(layout.sample_dims)
        self.shape = (prod(self.runs.values()), len(self.ticks))
        self.packers = {
            role: Packer(layout, fields, series.labels, (series.dim, *self.runs))
            for role, fields in layout.groups.items()
        }
        moving = layout.state + layout.forcings + layout.inputs
        self.frame_bytes = 4 * count_channels(moving) * prod(layout.plane)
        self.frame_values = self.frame_bytes // 4 + layout.clock.size  # in an example
        self.block_frames = max(memory // (BLOCKS_IN_MEMORY * self.frame_bytes), 1)

    def __len__(self) -> int:
        return prod(self.shape)

    def neighbours(
        self, offsets: np.ndarray, interpolate: bool = False, of: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (time, offset, 2) of the times some steps from each, or from those `of` frames.

        See `Series.around`.
        """
        step, ticks = self.layout.step, self.ticks if of is None else self.ticks_of(of)
        found, share = self.series.around(ticks[:, None] + offsets * step.size, step, interpolate)
        return np.where(found == ABSENT, ABSENT, np.argsort(self.order)[found]), share

    def usual_reach(self, most: int) -> int:
        """Return how many steps ahead, up to `most`, a frame is often there."""
        some = evenly(np.arange(self.shape[1]), 2048)
        pairs = (self.neighbours(np.arange(1, most + 1), of=some)[0][..., 0] != ABSENT).sum(0)
        return int(np.cumprod(pairs > LEAST_PAIRS * pairs[0]).sum())

    def ticks_of(self, frames: np.ndarray) -> np.ndarray:
        return np.asarray(self.ticks[frames % self.shape[1]])

    def clock_at(self, starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return self.layout.clock_at(self.ticks_of(starts), offsets, self.calendar)

    def blocks(self, frames: np.ndarray) -> list[np.ndarray]:
        """Split sorted frames by the block that holds them."""
        run, time = np.divmod(frames, self.shape[1])
        runs_in_block = max(self.block_frames // self.shape[1], 1)
        block = run // runs_in_block * self.shape[1] + time // self.block_frames
        return np.split(frames, np.flatnonzero(np.diff(block)) + 1)

    def read(self, role: str, frames: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield sorted frames a block at a time, with their values as (frame, *state)."""
        for block in self.blocks(frames):
            index = np.unravel_index(block, (*self.runs.values(), self.shape[1]))
            needed, positions = zip(
                *(np.unique(i, return_inverse=True) for i in index), strict=True
            )
            runs = dict(zip(self.runs, needed[:-1], strict=True))
            picks = Picks(self.series.dim, self.order[needed[-1], None], len(needed[-1]))
            sizes = {dim: len(chosen) for dim, chosen in runs.items()}
            yield (
                block,
                self.packers[role].within(runs).pack(sizes, picks).compute()[(*positions, 0)],
            )

    def standing_for(self, role: str, frames: np.ndarray) -> np.ndarray:
        """Return the frames to read for a role. A static field is read once for each run."""
        if role != "statics":
            return frames
        by_run = self.runs.keys() & self.series.data[self.packers[role].names].dims
        return frames - frames % self.shape[1] if by_run else np.zeros_like(frames)
