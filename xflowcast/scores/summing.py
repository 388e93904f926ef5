"""Take the sums of several scores over one variable, in one lazy pass."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod
from operator import or_
from uuid import uuid4

import dask.array as da
import numpy as np

from xflowcast.scores.kernels.summary import Needs
from xflowcast.scores.metric import Metric
from xflowcast.scores.operands import ENSEMBLE
from xflowcast.scores.points import Ensemble, Points

# A piece's results stay in cache, and a score that copies its members copies few.
PIECE_POINTS, PIECE_VALUES = 2**15, 2**21


@dataclass(frozen=True)
class Summing:
    """The task for each block. `ensembles` gives (is_moments, size) of operands with members."""

    metrics: Sequence[Metric]
    dims: tuple[str, ...]
    reduced: tuple[str, ...]
    operands: tuple[str, ...]
    ensembles: Mapping[str, tuple[bool, float]]
    skipna: bool

    def lazily(self, arrays: Sequence[da.Array]) -> da.Array:
        """Return (*dims that are kept, sum) from operands on all of `dims`."""
        axes, size = range(len(self.dims)), sum(metric.size for metric in self.metrics)
        gone = [axis for axis in axes if self.dims[axis] in (*self.reduced, ENSEMBLE)]
        # An operand's own axes get labels of their own, so that their lengths need not agree.
        pairs = [
            item
            for n, array in enumerate(arrays)
            for item in (
                array,
                tuple(
                    axis if array.chunks[axis] == arrays[0].chunks[axis] else (n + 1) * 100 + axis
                    for axis in axes
                ),
            )
        ]
        blocks = da.blockwise(
            self.sum_block,
            (*axes, -1),
            *pairs,
            new_axes={-1: size},
            adjust_chunks=dict.fromkeys(gone, 1),
            concatenate=True,
            align_arrays=False,
            name=f"sums-{uuid4().hex}",
            meta=np.empty((0,) * (len(axes) + 1)),
        )
        return blocks.sum(tuple(gone), split_every=32)

    def sum_block(self, *blocks: np.ndarray) -> np.ndarray:
        # Following the forecast's order in memory makes any order of axes equally fast.
        order = np.argsort([-abs(stride) for stride in blocks[0].strides], kind="stable")
        dims = tuple(self.dims[axis] for axis in order)
        arrays = [block.transpose(order) for block in blocks]
        reduced = tuple(axis for axis, dim in enumerate(dims) if dim in (*self.reduced, ENSEMBLE))
        shape = [1 if axis in reduced else n for axis, n in enumerate(arrays[0].shape)]
        sums = np.zeros((*shape, sum(metric.size for metric in self.metrics)))
        whole = {ENSEMBLE, *(dim for metric in self.metrics for dim in metric.whole)}
        with np.errstate(divide="ignore", invalid="ignore"):
            for piece in _pieces(
                arrays[0].shape, [dim in whole for dim in dims], dims.index(ENSEMBLE)
            ):
                points = self._points(dims, reduced, [_cut(array, piece) for array in arrays])
                parts = [part for metric in self.metrics for part in metric.sums(points)]
                _cut(sums, piece)[...] += np.concatenate(parts, axis=-1)
        return sums.transpose(*np.argsort(order), -1)

    def _points(
        self, dims: tuple[str, ...], reduced: tuple[int, ...], arrays: list[np.ndarray]
    ) -> Points:
        fields, axis = dict(zip(self.operands, arrays, strict=True)), dims.index(ENSEMBLE)
        needs = reduce(or_, (metric.needs for metric in self.metrics), Needs.NOTHING)
        truth, ensembles = fields.get("truth", np.zeros(())), {}
        for name, (is_moments, size) in self.ensembles.items():
            values = fields.pop(name)
            shape = [
                values.shape[n] if n == axis else length for n, length in enumerate(arrays[0].shape)
            ]
            ensembles[name] = Ensemble(
                np.broadcast_to(values, shape), axis, is_moments, size, self.skipna, needs, truth
            )
        return Points(dims, reduced, ensembles, fields)


def _pieces(shape: tuple[int, ...], whole: list[bool], members: int) -> Iterator[tuple[slice, ...]]:
    room = min(PIECE_POINTS, PIECE_VALUES // shape[members]) * shape[members]
    room //= prod(n for n, is_whole in zip(shape, whole, strict=True) if is_whole)
    cuts = []
    for length, is_whole in zip(shape[::-1], whole[::-1], strict=True):
        size = length if is_whole else min(max(room, 1), length)
        room //= 1 if is_whole else size
        cuts.append(
            [slice(None)]
            if size == length
            else [slice(n, n + size) for n in range(0, length, size)]
        )
    return product(*cuts[::-1])


def _cut(array: np.ndarray, piece: tuple[slice, ...]) -> np.ndarray:
    return array[
        tuple(part if n > 1 else slice(None) for part, n in zip(piece, array.shape, strict=False))
    ]
