"""Choose parts of a record evenly. The golden ratio keeps them out of step with any cycle."""

from __future__ import annotations

import numpy as np

GOLDEN = (5**0.5 - 1) / 2
RUN_LENGTH, MOST_RUNS = 128, 48


def spread_blocks(size: int, count: int, length: int) -> np.ndarray:
    """Mark a block in each of `count` equal parts of a range."""
    edges, chosen = np.arange(count + 1) * size // count, np.zeros(size, bool)
    places = (np.arange(count) * GOLDEN + 0.5) % 1
    for first in edges[:-1] + (places * (np.diff(edges) - length).clip(min=0)).astype(int):
        chosen[first : first + length] = True
    return chosen


def long_runs(size: int, room: int, overlap: int = 0) -> np.ndarray:
    """Mark about `room` of a range in a few long runs, leaving room for `overlap` after each."""
    count = int(np.clip(room // RUN_LENGTH, 1, MOST_RUNS))
    return spread_blocks(size, count, max(room // count - overlap, room // count // 2))


def scattered(items: np.ndarray) -> np.ndarray:
    """Reorder items so that any first few are spread evenly through them."""
    return items[np.argsort(np.arange(len(items)) * GOLDEN % 1)]


def evenly(items: np.ndarray, count: int) -> np.ndarray:
    return np.sort(scattered(items)[:count])
