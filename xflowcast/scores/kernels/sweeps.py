"""Sums over the members that need no order: their mean, and how many lie beyond some limits.

These keep up with memory, by reading a few members at a time where they lie.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from xflowcast.scores.kernels.lanes import WIDTH, cast, filled, load, select, store
from xflowcast.scores.kernels.tiles import PRESENT, Census, by_point, fill, run

GROUP = 7  # members read side by side. More would evict each other from the first cache
_ABOVE, _BELOW, _EXCESS = range(3)


def count_beyond(
    members: np.ndarray, axis: int, limits: np.ndarray, below: bool
) -> tuple[Census, list[np.ndarray]]:
    """Count members strictly above, or below, each of the limits along `axis`.

    They are compared in the members' precision: a float32 0.1 is not above a limit of 0.1.
    """
    rows = by_point(limits, members, axis, members.dtype)
    return run(_sweep, members, axis, len(rows), rows, _BELOW if below else _ABOVE)


def average(members: np.ndarray, axis: int) -> tuple[Census, np.ndarray]:
    """Sum about the first member, so that equal members have exactly their own value as mean."""
    pivot = members[(slice(None),) * axis + (slice(1),)]
    rows = by_point(pivot, members, axis, members.dtype)
    rows[np.isnan(rows)] = 0
    census, (mean,) = run(_sweep, members, axis, 1, rows, _EXCESS)
    mean /= census.present
    mean += rows[0, : mean.size].reshape(mean.shape)
    return census, mean


@njit(nogil=True)
def _sweep(
    origin: np.ndarray,
    shape: tuple[int, int, int],
    strides: tuple[int, int, int],
    tile: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
    given: Any,
) -> None:
    """Only points that are not side by side in memory, or do not fill the lanes, go by the tile."""
    rows, members, points = shape
    span = len(tile) // (min(members, GROUP) | 1) // WIDTH * WIDTH
    for row in range(rows):
        first = 0
        while first < points:
            count = min(span, points - first)
            is_direct = strides[2] == 1 and count >= WIDTH
            count -= count % WIDTH if is_direct else 0
            for member in range(0, members, GROUP):
                source, size = origin, min(GROUP, members - member)
                offset = row * strides[0] + member * strides[1] + first * strides[2]
                layout = offset, strides[1], WIDTH
                if not is_direct:
                    fill(tile, origin, offset, strides, size, count)
                    source, layout = tile, (0, WIDTH, (size | 1) * WIDTH)
                point = row * points + first
                _add_group(source, layout, size, member > 0, ends, out, point, count, given)
            first += count


@njit(nogil=True)
def _add_group(
    source: np.ndarray,
    layout: tuple[int, int, int],
    members: int,
    adds: bool,
    ends: np.ndarray,
    out: np.ndarray,
    first: int,
    count: int,
    given: Any,
) -> None:
    """`layout` is where the values begin, and how far apart members and columns are."""
    (column, apart, pitch), (limits, kind) = layout, given
    zero, one, nothing = filled(ends, 0.0), filled(ends, 1.0), filled(out, 0.0)
    for point in range(first, first + count, WIDTH):
        present, low, high = zero, load(ends, 0), load(ends, WIDTH)
        for member in range(members):
            value = load(source, column + member * apart)
            present = present + select(value == value, one, zero)
            low, high = select(value < low, value, low), select(high < value, value, high)
        store(ends, 0, low)
        store(ends, WIDTH, high)
        place = PRESENT * out.shape[1] + point
        store(out, place, cast(out, present) + (load(out, place) if adds else nothing))
        for row in range(len(limits)):
            limit, beyond = load(limits, row * limits.shape[1] + point), zero
            place = (1 + row) * out.shape[1] + point
            if kind == _EXCESS:
                total = nothing
                for member in range(members):
                    value = load(source, column + member * apart)
                    total = total + (
                        cast(out, select(value == value, value, limit)) - cast(out, limit)
                    )
            else:
                for member in range(members):
                    value = load(source, column + member * apart)
                    if kind == _BELOW:
                        beyond = beyond + select(value < limit, one, zero)
                    else:
                        beyond = beyond + select(limit < value, one, zero)
                total = cast(out, beyond)
            store(out, place, total + (load(out, place) if adds else nothing))
        column += pitch
