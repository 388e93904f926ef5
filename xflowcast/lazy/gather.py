"""Lazily pick frames out of a dask array, in chunks of the caller's choosing."""

from __future__ import annotations

from functools import partial
from itertools import product

import dask.array as da
import numpy as np
from dask.base import tokenize

from xflowcast.labels.matching import ABSENT
from xflowcast.lazy.chunks import cut, spans
from xflowcast.lazy.graphs import Source, Tasks, deferred_array


def gather(array: da.Array, axis: int, frames: np.ndarray, chunk: int) -> da.Array:
    """Replace an axis by the two of `frames`, (start, offset), with NaN where one is ABSENT.

    Fancy indexing would size the result's chunks like the input's. Here a chunk holds `chunk`
    starts, so selecting a few starts later reads only the input that they need.
    """
    name = "xflowcast-gather-" + tokenize(array.name, axis, frames, chunk)
    write = partial(_tasks, name, Source.of(array), array.chunks[axis], axis, frames, chunk)
    chunks = (
        *array.chunks[:axis],
        cut(len(frames), chunk),
        frames.shape[1:],
        *array.chunks[axis + 1 :],
    )
    return deferred_array(name, write, [array], chunks, array.dtype)


def _tasks(
    name: str, array: Source, sizes: tuple[int, ...], axis: int, frames: np.ndarray, chunk: int
) -> Tasks:
    edges, tasks = np.cumsum([0, *sizes]), {}
    before, after = array.numblocks[:axis], array.numblocks[axis + 1 :]
    for position, span in enumerate(spans(cut(len(frames), chunk))):
        group = frames[span]
        home = np.where(group == ABSENT, ABSENT, np.searchsorted(edges, group, side="right") - 1)
        # With nothing to read, one block still gives the result its shape.
        sources = np.unique(home[home != ABSENT]).tolist() or [0]
        pick = partial(_pick, axis, [home == source for source in sources], group - edges[home])
        for outer, inner in product(np.ndindex(before), np.ndindex(after)):
            blocks = [array.key(*outer, source, *inner) for source in sources]
            tasks[name, *outer, position, 0, *inner] = (pick, *blocks)
    return tasks


def _pick(axis: int, held: list[np.ndarray], within: np.ndarray, *blocks: np.ndarray) -> np.ndarray:
    shape = blocks[0].shape
    picked = np.full((*shape[:axis], *within.shape, *shape[axis + 1 :]), np.nan, blocks[0].dtype)
    for here, block in zip(held, blocks, strict=True):
        picked[(slice(None),) * axis + (here,)] = np.take(block, within[here], axis)
    return picked


def floating(dtype: np.dtype) -> np.dtype:
    """Return the smallest floating type, from float32 up, that holds a type's values."""
    return np.result_type(dtype, np.float32)
