"""The one path from labelled variables to a model's arrays, and back.

A packed array is (*leading, channel, row, column), in the model's order and units.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xflowcast.errors import InputError
from xflowcast.labels.axes import Plane
from xflowcast.labels.decoding import UNNAMED
from xflowcast.labels.grid import Axis, check_places, pair_up, spellings_beside
from xflowcast.labels.habits.screening import screen
from xflowcast.labels.matching import ABSENT
from xflowcast.labels.names import find_variable
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import Conversion, conversion, units_of
from xflowcast.lazy.gather import floating, gather
from xflowcast.packing.categories import TEXT, indicators, numbered
from xflowcast.packing.layout import Field, Fields, Layout, channel_slices
from xflowcast.packing.roles import single_level

# These describe stored values, and would be wrong, or would mask data, on new ones.
_STALE_ATTRS = ("actual_range", "valid_range", "valid_min", "valid_max")
# Bytes. Values from a file opened without chunks have no name that is the same in every process.
READ_AT_ONCE = 2**28


@dataclass(frozen=True)
class Picks:
    """Which frames to read along `dim`: (start, offset) indices, in chunks of `chunk` starts."""

    dim: str
    frames: np.ndarray
    chunk: int


@dataclass(frozen=True)
class Spelling:
    """How a caller stores one field. Its methods work on NumPy blocks.

    `dims` follow the model's order. Along each, `take` lists the caller's position of every
    label of the model, and `give` the reverse.
    """

    name: str
    dims: tuple[str, ...]
    take: tuple[np.ndarray, ...]
    give: tuple[np.ndarray, ...]
    conversion: Conversion
    plane: tuple[int, int]
    categories: tuple[str, ...] = ()

    @property
    def token(self) -> str:
        return str(
            tokenize(
                self.name,
                repr(self.conversion),
                self.plane,
                [x.tolist() for x in (*self.take, *self.give)],
                *self.categories,
            )
        )

    def to_model(self, block: np.ndarray) -> np.ndarray:
        screen(block, self.name)
        leading = block.shape[: block.ndim - len(self.dims)]
        packed = self.conversion.apply(_reorder(block, self.take)).reshape(
            *leading, -1, *self.plane
        )
        return indicators(packed, len(self.categories)) if self.categories else packed

    def to_caller(self, channels: slice, dtype: np.dtype, packed: np.ndarray) -> np.ndarray:
        block = packed[..., channels, :, :].reshape((*packed.shape[:-3], *map(len, self.take)))
        return self.conversion.undo(_reorder(block, self.give)).astype(dtype, copy=False)


def _reorder(block: np.ndarray, orders: tuple[np.ndarray, ...]) -> np.ndarray:
    for axis, order in enumerate(orders, -len(orders)):
        if not np.array_equal(order, np.arange(block.shape[axis])):
            block = np.take(block, order, axis)
    return block


class Packer:
    """Some fields of a layout, as one Dataset spells them. Making one checks every label.

    Parameters
    ----------
    leading
        The dimensions that are not part of a state: time, runs, members.
    """

    def __init__(
        self, layout: Layout, fields: Fields, labels: Labels, leading: tuple[str, ...]
    ) -> None:
        self.layout, self.fields, self.leading = layout, fields, leading
        self.labels, self.data = labels, labels.data
        self.names = _find_fields(fields, self.data)
        self.plane = self._find_plane()
        self.spellings = [self._spell(*pair) for pair in zip(fields, self.names, strict=True)]

    def area(self) -> np.ndarray:
        """Return weights proportional to cell area, as (row, column)."""
        return self._pack_map(self.labels.areas(self.plane)[0])

    def places(self) -> np.ndarray | None:
        """Return latitude and longitude in degrees, as (2, row, column)."""
        given = self.labels.places(self.plane)
        return None if given is None else self._pack_map(given)

    def check_location(self, places: np.ndarray | None) -> None:
        """Check what row and column labels do not show: the points' positions, and one level."""
        if places is not None and (given := self.places()) is not None:
            check_places(self.layout.grid, places, given)
        level = single_level(self.data[self.names])
        if self.layout.level is not None and level is not None:
            self.layout.level.positions_in(level)

    def within(self, runs: Mapping[str, np.ndarray]) -> Packer:
        """Return the same spelling of some runs, without checking the labels again."""
        narrowed = copy(self)
        narrowed.data = self.data[self.names].isel(runs, missing_dims="ignore")
        return narrowed

    def pack(self, outer: Mapping[str, int], picks: Picks, inner: tuple[str, ...] = ()) -> da.Array:
        """Return (*outer, start, offset, *inner, channel, row, column), lazily.

        `outer` gives the sizes of the runs. A variable that lacks one of them, or time, is
        repeated along it.
        """
        packed = []
        for field, spelling in zip(self.fields, self.spellings, strict=True):
            frames = self._read(spelling, outer, picks, inner)
            sizes = (field.channels, *self.layout.plane)
            packed.append(
                _reshaping(
                    f"pack-{tokenize(frames.name, spelling.token)}",
                    spelling.to_model,
                    frames,
                    len(spelling.dims),
                    sizes,
                    frames.dtype,
                )
            )
        return da.concatenate(packed, axis=-3).rechunk({-3: -1})

    def unpack(self, packed: da.Array, dims: tuple[str, ...]) -> dict[str, xr.Variable]:
        """Return the caller's variables, lazily, from (*dims, channel, row, column)."""
        variables = {}
        for (_, channels), spelling in zip(
            channel_slices(self.fields), self.spellings, strict=True
        ):
            source = self.data[spelling.name].variable
            dtype = floating(source.dtype)
            sizes = tuple(map(len, spelling.give))
            name = f"unpack-{tokenize(packed.name, spelling.token, channels, dtype)}"
            array = _reshaping(
                name, partial(spelling.to_caller, channels, dtype), packed, 3, sizes, dtype
            )
            attrs = {key: value for key, value in source.attrs.items() if key not in _STALE_ATTRS}
            variables[spelling.name] = xr.Variable((*dims, *spelling.dims), array, attrs)
        return variables

    def _pack_map(self, variable: xr.Variable) -> np.ndarray:
        """Return something that the caller holds for each point as (..., row, column)."""
        others = {str(d): n for d, n in variable.sizes.items() if d not in self.plane.dims}
        sizes = others | {dim: self.data.sizes[dim] for dim in self.plane.dims}
        orders = self.spellings[0].take[len(self.spellings[0].dims) - len(self.plane.dims) :]
        ordered = _reorder(variable.set_dims(sizes).values, orders)
        return ordered.reshape(*others.values(), *self.layout.plane)

    def _read(
        self, spelling: Spelling, outer: Mapping[str, int], picks: Picks, inner: tuple[str, ...]
    ) -> da.Array:
        variable = self.data[spelling.name].variable
        frames = picks.frames if picks.dim in variable.dims else np.zeros_like(picks.frames)
        if variable.chunks is None or spelling.categories:
            # Only the frames in use are copied into the graph, or read from a file.
            used = np.unique(np.where(frames == ABSENT, frames.max(initial=0), frames))
            frames = np.where(frames == ABSENT, ABSENT, np.searchsorted(used, frames))
            variable = variable.isel({picks.dim: used}, missing_dims="ignore")
            if spelling.categories:
                variable = numbered(variable.compute(), spelling.categories, spelling.name)
            elif variable.nbytes <= READ_AT_ONCE:
                variable = variable.compute()
            variable = variable.chunk(
                {d: "auto" if d in self.leading else -1 for d in variable.dims}
            )
        sizes = {**outer, picks.dim: variable.sizes.get(picks.dim, 1)}
        sizes |= {dim: self.data.sizes[dim] for dim in inner}
        sizes |= dict(zip(spelling.dims, map(len, spelling.give), strict=True))
        array = variable.set_dims(sizes).data.astype(floating(variable.dtype))
        return gather(array, len(outer), frames, picks.chunk)

    def _find_plane(self) -> Plane:
        """Find the caller's horizontal dimensions, in the model's order."""
        data, plane = self.data[self.names], self.labels.plane_of(self.names, self.leading)
        expected = tuple(axis.name for axis in self.layout.grid)
        if set(expected) <= set(data.dims):
            return Plane(expected, plane.latitude, plane.longitude)
        if len(plane.dims) == len(expected):
            return plane
        if self.fields != self.layout.state:  # forcings and statics may lack dimensions
            plane = self.labels.plane_of(None, self.leading)
            if len(plane.dims) == len(expected):
                return plane
            return Plane(expected, None, None)
        raise InputError(
            f"The grids differ: expected {' and '.join(map(str, self.layout.grid))}, but the "
            f"data's dimensions are {dict(data.sizes)}. Pass data on the model's grid."
        )

    def _spell(self, field: Field, name: str) -> Spelling:
        array = self.data[name]
        if array.dtype.kind in TEXT and not field.categories:
            raise InputError(f"Expected numbers in {name!r}, but it holds text. Convert it.")
        extra = [str(dim) for dim in array.dims if dim not in (*self.leading, *self.plane.dims)]
        given = [Axis.read(self.data, dim) for dim in extra]
        found = [(axis, given.pop(_counterpart(axis, given, name))) for axis in field.axes]
        pairs = [
            pair_up([axis], spellings_beside(self.data, own.name, axis)) for axis, own in found
        ]
        if surplus := [axis for axis in given if axis.size > 1]:
            raise InputError(
                f"Expected {field}, but {name!r} also has {surplus[0]}. Select one of those, or "
                "fit with it (in sample_dims=, if it lists independent runs)."
            )
        pairs += [(axis, axis) for axis in given]
        for axis, dim in zip(self.layout.grid, self.plane.dims, strict=True):
            if dim not in array.dims and self.fields == self.layout.state:
                raise InputError(f"Expected {name!r} on {axis}, but it has {list(array.dims)}.")
            if dim in array.dims:
                pairs.append(pair_up([axis], spellings_beside(self.data, dim, axis)))
            else:
                pairs.append((axis, replace(axis, name=dim)))
        for _, theirs in pairs:
            theirs.check_distinct()
        return Spelling(
            name,
            dims=tuple(theirs.name for _, theirs in pairs),
            take=tuple(ours.positions_in(theirs) for ours, theirs in pairs),
            give=tuple(theirs.positions_in(ours) for ours, theirs in pairs),
            conversion=conversion(units_of(array), field.units, name, array),
            plane=self.layout.plane,
            categories=field.categories,
        )


def _reshaping(
    name: str,
    function: Callable[[np.ndarray], np.ndarray],
    array: da.Array,
    taken: int,
    sizes: tuple[int, ...],
    dtype: np.dtype,
) -> da.Array:
    """Apply a function that turns the last `taken` axes of each block into new ones."""
    kept, new = range(array.ndim - taken), range(array.ndim, array.ndim + len(sizes))
    return da.blockwise(
        function,
        (*kept, *new),
        array,
        tuple(range(array.ndim)),
        new_axes=dict(zip(new, sizes, strict=True)),
        concatenate=True,
        name=name,
        meta=np.empty((0,) * (len(kept) + len(new)), dtype),
    )


def _counterpart(axis: Axis, given: list[Axis], variable: str) -> int:
    for index, other in enumerate(given):
        if other.name.casefold() == axis.name.casefold() or other.kind == axis.kind == "level":
            return index
    raise InputError(
        f"Expected {variable!r} on {axis}, but it has no such dimension. Pass all of those."
    )


def _find_fields(fields: Fields, data: xr.Dataset) -> list[str]:
    available = [str(name) for name in data.data_vars]
    if len(fields) == len(available) == 1 and UNNAMED in (fields[0].name, *available):
        return available
    found = {field.name: find_variable(field.name, available) for field in fields}
    if missing := [wanted for wanted, name in found.items() if name is None]:
        raise InputError(
            f"The model needs the variables {missing}, but the data has {available}. Add them, or "
            "rename yours to match."
        )
    return [name for name in found.values() if name is not None]
