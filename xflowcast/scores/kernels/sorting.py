"""Sort the members of many points at once, with a fixed network of comparisons."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numba import njit

from xflowcast.scores.kernels.lanes import WIDTH, load, select, store

LARGEST_NETWORK = 4096  # members; past this the network and its column outgrow the cache


@lru_cache(maxsize=16)
def comparators(members: int) -> np.ndarray:
    """Return Batcher's merge exchange (Knuth, algorithm 5.2.2M) as pairs of offsets in a column."""
    index, pairs = np.arange(members), [np.empty((0, 2), int)]
    top = 1 << max((members - 1).bit_length() - 1, 0)
    stride = top
    while stride:
        half, bit, distance = top, 0, stride
        while distance > 0:
            low = index[(index + distance < members) & (index & stride == bit)]
            pairs.append(np.stack([low, low + distance], axis=1))
            half, bit, distance = half // 2, stride, half - stride
        stride //= 2
    return (np.concatenate(pairs) * WIDTH).astype(np.uint32).ravel()


@njit(nogil=True)
def sort_column(tile: np.ndarray, column: int, network: np.ndarray) -> None:
    """Sort each lane of the (member, lane) block at an offset of the tile. It must hold no NaN."""
    for n in range(0, len(network), 2):
        first, second = column + network[np.uintp(n)], column + network[np.uintp(n + 1)]
        a, b = load(tile, first), load(tile, second)
        store(tile, first, select(a < b, a, b))
        store(tile, second, select(b < a, a, b))
