"""Reduce other data over the same frames as a forecast of means, sums or extremes."""

from __future__ import annotations

from dataclasses import replace
from math import prod

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.matching import ABSENT, locate, summarise
from xflowcast.labels.reading import Labels
from xflowcast.labels.series import Series
from xflowcast.labels.windows import WINDOW, Window
from xflowcast.lazy.gather import gather
from xflowcast.scores.engine.operands import BLOCK_VALUES, as_dask, screened

NEAR = 0.01  # of the interval between frames


def window_record(series: Series, window: Window) -> Series:
    """Replace each frame, lazily, by the window that ends at it: NaN if that is incomplete."""
    ticks = calendars.to_ticks(series.times, window.unit)
    window = window.sampled(ticks)
    rows = locate(ticks[:, None] + window.offsets, ticks, NEAR * window.interval)
    if (rows == ABSENT).any(1).all():
        raise InputError(
            f"Each value of the forecast is the {window}, but {series.labels.what} has no such "
            f"run of frames among {summarise(series.times)}. Pass the record at the step that the "
            "forecast had before its windows were taken."
        )
    reduced = _reduce(series.labels, series.dim, rows, window.how)
    times = {series.dim: series.data[series.dim].variable} if series.dim in series.data else {}
    return replace(series, labels=reduced.with_data(reduced.data.assign_coords(times)))


def reduce_frames(
    labels: Labels, dim: str, frames: xr.Variable, how: str
) -> tuple[Labels, xr.Variable]:
    """Reduce what `frames` lists along WINDOW, and return where each result is along `dim`."""
    outer = frames.isel({WINDOW: 0})
    listed = frames.transpose(..., WINDOW).values.reshape(outer.size, -1)
    rows, position = np.unique(listed, axis=0, return_inverse=True)
    position = np.where((listed == ABSENT).any(1), ABSENT, position.ravel())
    return _reduce(labels, dim, rows, how), outer.copy(data=position.reshape(outer.shape))


def _reduce(labels: Labels, dim: str, rows: np.ndarray, how: str) -> Labels:
    data, reduced = labels.data, {}
    for name, array in data.data_vars.items():
        if dim not in array.dims or array.dtype.kind not in "iufb":
            continue
        frame_values = array.size // array.sizes[dim]
        together = max(BLOCK_VALUES // frame_values, 1)
        chunked = as_dask(array.variable, {dim: together})  # type: ignore[dict-item]
        lazy = screened(chunked, str(name)).data
        axis = array.get_axis_num(dim)
        block_values = prod(lazy.chunksize) // lazy.chunksize[axis] * rows.shape[1]
        windows = gather(lazy, axis, rows, max(BLOCK_VALUES // block_values, 1))
        values = windows.map_blocks(getattr(np, how), axis + 1, drop_axis=axis + 1, meta=lazy._meta)
        reduced[name] = xr.Variable(array.dims, values, array.attrs)
    return replace(labels.with_data(data.drop_dims(dim).assign(reduced)), was_lazy=labels.is_lazy)
