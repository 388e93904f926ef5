"""Reduce frames, lazily, to the means, sums or extremes of longer spans."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import prod

import dask.array as da
import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.cell_methods import statistic_of
from xflowcast.labels.matching import ABSENT, locate, summarise
from xflowcast.labels.rates import Rate
from xflowcast.labels.reading import Labels
from xflowcast.labels.series import Series
from xflowcast.labels.spans import NEAR, Spans, Tiling
from xflowcast.labels.step import Step
from xflowcast.labels.units import units_of
from xflowcast.labels.windows import WINDOW, Window
from xflowcast.lazy.gather import gather
from xflowcast.scores.engine.operands import BLOCK_VALUES, as_dask, screened

Hows = Mapping[str, str]  # for each variable, a key of CELL_METHODS


def combined(
    values: xr.Variable, dim: str, tiling: Tiling, how: str, lengths: xr.Variable | None = None
) -> xr.Variable:
    """Replace a dimension of a lazy variable by spans. A mean weighs frames by their `lengths`."""
    if how == "mean" and lengths is not None and np.ptp(lengths.values) > 0:
        weights = (lengths / lengths.mean()).astype(values.dtype)
        total = combined(as_dask(weights, {}), dim, tiling, "sum")
        return combined((values * weights).transpose(*values.dims, ...), dim, tiling, "sum") / total
    lazy, axis = values.data, values.get_axis_num(dim)
    block_values = prod(lazy.chunksize) // lazy.chunksize[axis] * tiling.frames.shape[1]
    tiles = gather(lazy, axis, tiling.frames, max(BLOCK_VALUES // block_values, 1))
    counts = da.from_array(tiling.counts, tiles.chunks[axis : axis + 2])
    counts = counts[(..., *[None] * (lazy.ndim - axis - 1))]
    reduced = da.map_blocks(
        _reduce_tiles, tiles, counts, axis + 1, how, drop_axis=axis + 1, meta=lazy._meta
    )
    return xr.Variable(values.dims, reduced)


def _reduce_tiles(tiles: np.ndarray, counts: np.ndarray, axis: int, how: str) -> np.ndarray:
    reduce = getattr(np, how)
    is_plain = how in ("min", "max") or counts.all()
    return np.asarray(reduce(tiles, axis) if is_plain else reduce(tiles, axis, where=counts))


def weighs_by_length(array: xr.DataArray) -> bool:
    """A longer month counts for more in a mean, unless its value is already its own total."""
    rate = Rate.of(units_of(array))
    return not rate.is_by_calendar if rate else statistic_of(array).how != "sum"


def month_lengths(labels: Labels, dim: str) -> xr.Variable | None:
    """Return the length of each frame along a dimension of leads, if the frames are months."""
    valid = labels.valid
    if valid is None or valid.unit != "months" or dim not in valid.labels.dims:
        return None
    times = (
        valid.labels.fillna(valid.labels.max()) if valid.labels.dtype.kind == "M" else valid.labels
    )
    return xr.Variable(times.dims, Spans.of_calendar(times.values, Step(1, "months")).lengths)


def window_record(series: Series, window: Window, hows: Hows) -> Series:
    """Replace each frame, lazily, by the window that ends at it: NaN if that is incomplete."""
    ticks = calendars.to_ticks(series.times, window.unit)
    tiling = Tiling.of(locate(ticks[:, None] + window.offsets, ticks, NEAR * window.interval))
    if not tiling.is_whole.any():
        raise InputError(
            f"Each value of the forecast is the {window}, but {series.labels.what} has no such "
            f"run of frames among {summarise(series.times)}. Pass the record at the step that the "
            "forecast had before its windows were taken. If its values are totals or means over "
            "longer periods, say where those lie, with time bounds or period='day'."
        )
    lengths = None
    if window.unit == "months" and calendars.holds_dates(series.times):
        lengths = Spans.of_calendar(series.times, Step(window.interval, "months")).lengths
    reduced = reduce_labels(series.labels, series.dim, hows, lambda _: tiling, lengths)
    times = {series.dim: series.data[series.dim].variable} if series.dim in series.data else {}
    return replace(series, labels=reduced.with_data(reduced.data.assign_coords(times)))


def reduce_frames(
    labels: Labels, dim: str, frames: xr.Variable, hows: Hows, lengths: xr.Variable | None
) -> tuple[Labels, xr.Variable]:
    """Reduce what `frames` lists along WINDOW, and return where each result is along `dim`.

    `lengths` are those of the frames, if they differ.
    """
    outer = frames.isel({WINDOW: 0})
    listed = frames.transpose(..., WINDOW).values.reshape(outer.size, -1)
    rows, position = np.unique(listed, axis=0, return_inverse=True)
    position = np.where((listed == ABSENT).any(1), ABSENT, position.ravel())
    reduced = reduce_labels(labels, dim, hows, lambda _: Tiling.of(rows), lengths)
    return reduced, outer.copy(data=position.reshape(outer.shape))


def reduce_labels(
    labels: Labels,
    dim: str,
    hows: Hows,
    tiling_of: Callable[[str], Tiling],
    lengths: np.ndarray | xr.Variable | None,
) -> Labels:
    """Replace a dimension by spans, in the variables of `hows`. Others along it are dropped."""
    data, reduced = labels.data, {}
    weights = xr.Variable(dim, lengths) if isinstance(lengths, np.ndarray) else lengths
    for name, how in hows.items():
        array = data[name]
        if dim not in array.dims or array.dtype.kind not in "iufb":
            continue
        together = max(BLOCK_VALUES * array.sizes[dim] // array.size, 1)
        lazy = screened(as_dask(array.variable, {dim: together}), name)  # type: ignore[dict-item]
        is_weighed = weights is not None and weighs_by_length(array)
        is_weighed = is_weighed and set(getattr(weights, "dims", ())) <= set(array.dims)
        values = combined(lazy, dim, tiling_of(name), how, weights if is_weighed else None)
        reduced[name] = xr.Variable(values.dims, values.data, array.attrs)
    return replace(labels.with_data(data.drop_dims(dim).assign(reduced)), was_lazy=labels.is_lazy)
