"""Variables of any backing, as dask arrays on a forecast's dimensions and chunks."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.habits.screening import screen
from xflowcast.labels.matching import ABSENT
from xflowcast.labels.names import ENSEMBLE
from xflowcast.lazy.chunks import cut
from xflowcast.lazy.gather import floating, gather

BLOCK_VALUES = 2**23  # of an in-memory forecast, for each task
LEAST_BLOCKS, LEAST_BLOCK_VALUES = 8, 2**18

Operand = np.ndarray | da.Array
Chunks = Mapping[str, tuple[int, ...]]


class _Views:
    """Lets dask slice a variable in memory or in a file, without copying or hashing it first."""

    def __init__(self, variable: xr.Variable) -> None:
        self.variable = variable
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.variable[key].values


def as_dask(variable: xr.Variable, chunks: Chunks) -> xr.Variable:
    """Return a dask-backed variable of floats. Only data that has no chunks is given `chunks`."""
    if variable.chunks is None:
        own = tuple(-1 if dim == ENSEMBLE else chunks.get(str(dim), -1) for dim in variable.dims)
        meta = np.empty((0,) * variable.ndim, variable.dtype)
        array = da.from_array(
            _Views(variable), own, name=False, asarray=False, fancy=False, meta=meta
        )
    else:
        array = variable.data
    return xr.Variable(variable.dims, array.astype(floating(variable.dtype)))


def screened(variable: xr.Variable, name: str) -> xr.Variable:
    """Refuse undecoded fill values as each chunk is computed, before anything hides them."""
    return variable.copy(data=variable.data.map_blocks(_screen, name, meta=variable.data._meta))


def _screen(block: np.ndarray, name: str) -> np.ndarray:
    screen(block, name)
    return block


def choose_chunks(forecast: xr.Variable, whole: tuple[str, ...]) -> Chunks:
    """Keep the forecast's own chunks, splitting further only to make room for whole dimensions."""
    dims = [str(dim) for dim in forecast.dims]
    if forecast.chunks is None:
        most = int(np.clip(forecast.size // LEAST_BLOCKS, LEAST_BLOCK_VALUES, BLOCK_VALUES))
        current: dict[str, tuple[int, ...]] = {
            dim: (size,) for dim, size in zip(dims, forecast.shape, strict=True)
        }
        strides = getattr(forecast._data, "strides", range(forecast.ndim, 0, -1))
        dims = [
            dim
            for _, dim in sorted(zip(strides, dims, strict=True), key=lambda pair: -abs(pair[0]))
        ]
    else:
        current = dict(zip(dims, forecast.chunks, strict=True))
        most = max(prod(map(max, forecast.chunks)), 4 * BLOCK_VALUES)
    chunks = current | {dim: (forecast.sizes[dim],) for dim in whole}
    for dim in (dim for dim in dims if dim not in whole):
        size = max(max(chunks[dim]) * most // prod(map(max, chunks.values())), 1)
        chunks[dim] = tuple(piece for length in chunks[dim] for piece in cut(length, size))
    return chunks


def take_frames(
    variable: xr.Variable, dim: str, frames: xr.Variable, chunks: Chunks
) -> xr.Variable:
    """Replace a dimension by those of `frames`, with NaN where one is ABSENT."""
    if shared := [name for name in frames.dims if name in variable.dims]:
        raise InputError(
            f"Expected the forecast's times to be the same along {shared}. Score one at a time."
        )
    if variable.chunks is None:
        used = frames.values[frames.values != ABSENT]
        first, last = (used.min(), used.max() + 1) if used.size else (0, 1)
        variable = variable.isel({dim: slice(first, last)})
        frames = frames.copy(data=np.where(frames.values == ABSENT, ABSENT, frames.values - first))
    axis = variable.get_axis_num(dim)
    dims = (*variable.dims[:axis], *frames.dims, *variable.dims[axis + 1 :])
    if frames.ndim == 1 and np.array_equal(frames.values, np.arange(variable.sizes[dim])):
        return xr.Variable(dims, variable._data)
    array = as_dask(variable, {name: sizes for name, sizes in chunks.items() if name != dim}).data
    rows = frames.values.reshape(frames.shape[0] if frames.ndim else 1, -1)
    together = chunks.get(str(frames.dims[0]), (1,))[0] if frames.ndim else 1
    picked = gather(array, axis, rows, together)
    return xr.Variable(
        dims, picked.reshape(*array.shape[:axis], *frames.shape, *array.shape[axis + 1 :])
    )


def conform(variable: xr.Variable, chunks: Chunks) -> Operand:
    """Return an array on all of `chunks`' dimensions, of length 1 on those that it lacks.

    Along each of the others it has those chunks, or a single one that tasks cut for themselves.
    """
    if not isinstance(variable._data, np.ndarray):
        variable = as_dask(variable, chunks)
    array = variable.transpose(*(dim for dim in chunks if dim in variable.dims)).data
    if variable.ndim < len(chunks):
        array = array[tuple(slice(None) if dim in variable.dims else None for dim in chunks)]
    if isinstance(array, np.ndarray):
        return array
    wanted = [
        sizes if count > 1 and dim != ENSEMBLE else -1
        for (dim, sizes), count in zip(chunks.items(), array.numblocks, strict=True)
    ]
    return array.rechunk(tuple(wanted))
