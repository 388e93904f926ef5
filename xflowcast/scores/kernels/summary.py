"""One pass over an ensemble, giving at each point all that the pointwise scores need."""

from __future__ import annotations

from enum import IntFlag
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from xflowcast.scores.kernels.lanes import WIDTH, any_lane, cast, filled, load, select, store
from xflowcast.scores.kernels.sorting import LARGEST_NETWORK, sort_column, sorters

TILE_BYTES = 2**17  # members are far apart in memory, so each is read in runs this fills
CACHE_LINE = 64


class Needs(IntFlag):
    NOTHING = 0
    MOMENTS = 1
    RANKS = 2
    CRPS = 4


class Summary(NamedTuple):
    """Float64 arrays over the members that are not NaN. Those that were not asked for are junk.

    With errors e sorted upward and numbered i from 0, `outer` is the sum of (count - 1 - i) e over
    positive errors and of -i e over negative ones. CRPS follows from it with no cancellation.
    """

    present: np.ndarray
    mean: np.ndarray
    squares: np.ndarray  # of departures from the mean
    below: np.ndarray
    ties: np.ndarray
    absolute: np.ndarray
    outer: np.ndarray


PRESENT, MEAN, SQUARES, BELOW, TIES, ABSOLUTE, OUTER = range(len(Summary._fields))
_MOMENTS, _RANKS, _CRPS = int(Needs.MOMENTS), int(Needs.RANKS), int(Needs.CRPS)


def summarise(members: np.ndarray, axis: int, truth: np.ndarray, needs: Needs) -> Summary:
    """Summarise float members along an axis. Truth and the results have length 1 on that axis."""
    count, shape = members.shape[axis], (*members.shape[:axis], 1, *members.shape[axis + 1 :])
    if needs & Needs.CRPS and count > LARGEST_NETWORK:
        members = np.sort(members.astype("f8"), axis)  # sums this long also need the precision
    rows = members.reshape(int(np.prod(shape[:axis])), count, -1)
    if rows.shape[2] < 2 * WIDTH:
        rows = rows.swapaxes(0, 1).reshape(1, count, -1)
    if any(stride % rows.itemsize for stride in rows.strides):
        rows = rows.copy()
    size = len(rows) * rows.shape[2]
    # Lanes past the end of a row spill into the next, which overwrites them, or into this margin.
    padded = np.zeros(size + WIDTH)
    padded[:size].reshape(shape)[...] = truth
    out = np.empty((len(Summary._fields), size + WIDTH))
    columns = max(min(TILE_BYTES // (count * WIDTH * rows.itemsize), -(-rows.shape[2] // WIDTH)), 1)
    # An odd number of vectors between columns spreads them over the sets of the cache.
    tile = _aligned_zeros(columns * (count | 1) * WIDTH, rows.dtype)
    unrolled, network = sorters(
        count if needs & Needs.CRPS and count <= LARGEST_NETWORK else 1, rows.dtype
    )
    strides = tuple(stride // rows.itemsize for stride in rows.strides)
    origin = np.lib.stride_tricks.as_strided(rows, (1,), (rows.itemsize,), writeable=False)
    _summarise(origin, rows.shape, strides, padded, tile, unrolled, network, int(needs), out)
    return Summary(*(values[:size].reshape(shape) for values in out))


def _aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    spare = np.zeros(size + CACHE_LINE, dtype)
    first = -spare.ctypes.data % CACHE_LINE // spare.itemsize
    return spare[first : first + size]


@njit(nogil=True)
def _summarise(
    origin: np.ndarray,
    shape: tuple[int, int, int],
    strides: tuple[int, int, int],
    truth: np.ndarray,
    tile: np.ndarray,
    unrolled: int,
    network: np.ndarray,
    needs: int,
    out: np.ndarray,
) -> None:
    """The members come as their first value and strides, so one compilation serves any layout."""
    rows, members, points = shape
    pitch = (members | 1) * WIDTH
    span = len(tile) // pitch * WIDTH
    for row in range(rows):
        for first in range(0, points, span):
            count = min(span, points - first)
            _fill_tile(tile, origin, row * strides[0] + first * strides[2], strides, members, count)
            for column in range(-(-count // WIDTH)):
                here, point = column * pitch, row * points + first + column * WIDTH
                has_gaps = _count(tile, here, members, out, point)
                if needs & _MOMENTS:
                    _moments(tile, here, members, has_gaps, out, point)
                if needs & _RANKS:
                    _rank(tile, here, members, truth, out, point)
                if needs & _CRPS:
                    if has_gaps:
                        _put_gaps_last(tile, here, members)
                    sort_column(tile, here, unrolled, network)
                    _crps_terms(tile, here, members, truth, out, point)


@njit(nogil=True)
def _fill_tile(
    tile: np.ndarray,
    origin: np.ndarray,
    offset: int,
    strides: tuple[int, int, int],
    members: int,
    count: int,
) -> None:
    """Copy some points of every member to the tile, as (column, member, lane)."""
    pitch, whole = (members | 1) * WIDTH, count // WIDTH if strides[2] == 1 else 0
    for member in range(members):
        source = offset + member * strides[1]
        for column in range(whole):
            store(tile, column * pitch + member * WIDTH, load(origin, source + column * WIDTH))
    for point in range(whole * WIDTH, count):
        target = point // WIDTH * pitch + point % WIDTH
        for member in range(members):
            tile[np.uintp(target + member * WIDTH)] = origin[
                np.uintp(offset + member * strides[1] + point * strides[2])
            ]


@njit(nogil=True)
def _count(tile: np.ndarray, column: int, members: int, out: np.ndarray, point: int) -> bool:
    """Count the members that are not NaN, and say whether any is."""
    one, count = filled(tile, 1.0), filled(tile, 0.0)
    for member in range(members):
        value = load(tile, column + member * WIDTH)
        count = select(value == value, count + one, count)
    store(out, PRESENT * out.shape[1] + point, cast(out, count))
    return any_lane(count < filled(tile, members))


@njit(nogil=True)
def _moments(
    tile: np.ndarray, column: int, members: int, has_gaps: bool, out: np.ndarray, point: int
) -> None:
    """Sum about one of the members, so that equal members have a spread of exactly 0."""
    pivot, count = load(tile, column), load(out, PRESENT * out.shape[1] + point)
    for member in range(members if has_gaps else 0):
        pivot = select(pivot == pivot, pivot, load(tile, column + member * WIDTH))
    total = filled(out, 0.0)
    for member in range(members):
        value = load(tile, column + member * WIDTH)
        total = total + (
            cast(out, select(value == value, value, pivot) if has_gaps else value)
            - cast(out, pivot)
        )
    mean = cast(out, pivot) + total / count
    centre, squares = cast(tile, mean), filled(tile, 0.0)
    for member in range(members):
        value = load(tile, column + member * WIDTH)
        departure = (select(value == value, value, centre) if has_gaps else value) - centre
        squares = squares + departure * departure
    rounding = mean - cast(out, centre)
    store(out, MEAN * out.shape[1] + point, mean)
    store(out, SQUARES * out.shape[1] + point, cast(out, squares) - count * rounding * rounding)


@njit(nogil=True)
def _rank(
    tile: np.ndarray, column: int, members: int, truth: np.ndarray, out: np.ndarray, point: int
) -> None:
    high, low = _split(tile, truth, point)
    one, below, ties = filled(tile, 1.0), filled(tile, 0.0), filled(tile, 0.0)
    for member in range(members):
        excess = load(tile, column + member * WIDTH) - high
        below = select(excess < low, below + one, below)
        ties = select(excess == low, ties + one, ties)
    store(out, BELOW * out.shape[1] + point, cast(out, below))
    store(out, TIES * out.shape[1] + point, cast(out, ties))


@njit(nogil=True)
def _put_gaps_last(tile: np.ndarray, column: int, members: int) -> None:
    for offset in range(column, column + members * WIDTH, WIDTH):
        value = load(tile, offset)
        store(tile, offset, select(value == value, value, filled(tile, np.inf)))


@njit(nogil=True)
def _split(tile: np.ndarray, truth: np.ndarray, point: int) -> tuple[Any, Any]:
    """Return float64 truth as a sum of two of the tile's type. Subtracting each loses nothing."""
    high = cast(tile, load(truth, point))
    return high, cast(tile, load(truth, point) - cast(truth, high))


@njit(nogil=True)
def _crps_terms(
    tile: np.ndarray, column: int, members: int, truth: np.ndarray, out: np.ndarray, point: int
) -> None:
    zero, one = filled(tile, 0.0), filled(tile, 1.0)
    high, low = _split(tile, truth, point)
    under, over = zero, cast(tile, load(out, PRESENT * out.shape[1] + point)) - one
    absolute, outer = zero, zero
    for member in range(members):
        error = select(over < zero, zero, load(tile, column + member * WIDTH) - high - low)
        size = select(error < zero, zero - error, error)
        absolute, outer = absolute + size, outer + size * select(error < zero, under, over)
        under, over = under + one, over - one
    store(out, ABSOLUTE * out.shape[1] + point, cast(out, absolute))
    store(out, OUTER * out.shape[1] + point, cast(out, outer))
