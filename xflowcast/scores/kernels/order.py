"""The members' quantiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import njit

from xflowcast.scores.kernels.lanes import WIDTH, cast, filled, load, store
from xflowcast.scores.kernels.sorting import prepare, sort_column
from xflowcast.scores.kernels.tiles import PRESENT, Census, over_columns, put_gaps_last, run


def quantiles(
    members: np.ndarray,
    axis: int,
    levels: Sequence[float],
    by_rank: bool = False,
    unroll: bool = True,
) -> tuple[Census, list[np.ndarray]]:
    """Interpolate linearly between the members that are not NaN, as NumPy does by default.

    With `by_rank`, the ith of M members is the i / (M + 1) quantile (NumPy's "weibull").
    To `unroll` the sort costs a compilation for each M, so it does not pay where M varies.
    """
    members, unrolled, network = prepare(members, axis, unroll)
    given = np.array(levels, "f8"), float(by_rank), unrolled, network
    return run(_quantiles, members, axis, len(levels), *given)


@over_columns
@njit(nogil=True)
def _quantiles(
    tile: np.ndarray,
    column: int,
    members: int,
    has_gaps: bool,
    out: np.ndarray,
    point: int,
    given: Any,
) -> None:
    levels, margin, unrolled, network = given
    if has_gaps:
        put_gaps_last(tile, column, members)
    sort_column(tile, column, unrolled, network)
    for row in range(len(levels)):
        if not has_gaps:
            lower, upper, share = _neighbours(levels[row], members, margin)
            low = cast(out, load(tile, column + lower * WIDTH))
            high = cast(out, load(tile, column + upper * WIDTH))
            store(out, (1 + row) * out.shape[1] + point, low + (high - low) * filled(out, share))
            continue
        for lane in range(WIDTH):
            present = int(out[PRESENT, point + lane])
            lower, upper, share = _neighbours(levels[row], max(present, 1), margin)
            first = np.float64(tile[column + lower * WIDTH + lane])
            second = np.float64(tile[column + upper * WIDTH + lane])
            out[1 + row, point + lane] = first + (second - first) * share if present else np.nan


@njit(nogil=True)
def _neighbours(level: float, count: int, margin: float) -> tuple[int, int, float]:
    position = min(max(level * (count - 1 + 2 * margin) - margin, 0.0), count - 1.0)
    return int(position), min(int(position) + 1, count - 1), position - int(position)
