"""Anyone's ensemble, as the arrays that a filter updates."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xflowcast.errors import InputError
from xflowcast.labels.area import is_periodic
from xflowcast.labels.axes import Plane
from xflowcast.labels.names import LAG
from xflowcast.labels.quantities import full_turn
from xflowcast.labels.reading import Labels
from xflowcast.model.parts import ModelParts
from xflowcast.packing.layout import channel_slices
from xflowcast.packing.normaliser import restored
from xflowcast.packing.packer import Packer
from xflowcast.statistical.histories import windows_of
from xflowcast.statistical.places import on_lattice, on_sphere
from xflowcast.statistical.transforms import Transform

MOST_BORROWED = 256


@dataclass(frozen=True)
class Quantity:
    """One variable of one case, whose values are (member, row, point).

    Attributes
    ----------
    rows
        The sizes of its lags, leads and levels.
    blank
        Its name and attributes, with no values.
    positions
        (point, axis), in km if there are latitudes and longitudes, or NaN.
    borrowed, bounds
        What a model knows of it: (sample, row, point) of real departures, and its range.
    """

    rows: dict[str, int]
    plane: Plane
    blank: xr.DataArray
    positions: np.ndarray
    borrowed: np.ndarray | None = None
    bounds: Transform | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return prod(self.rows.values()), len(self.positions)

    def alike(self, rows: ArrayLike) -> np.ndarray:
        """Mark some rows, and those that are earlier frames of them."""
        marked = np.isin(np.arange(self.shape[0]), rows).reshape(*self.rows.values(), 1)
        if LAG in self.rows:
            marked |= marked.any(list(self.rows).index(LAG), keepdims=True)
        return marked.ravel()

    @property
    def turn(self) -> float | None:
        return full_turn(self.blank)


@dataclass(frozen=True)
class Ensemble:
    """`cases` are the dimensions, such as starts, whose labels are each updated by themselves."""

    labels: Labels
    member: str
    cases: dict[str, int]
    quantities: dict[str, Quantity]
    is_on_sphere: bool

    @classmethod
    def of(cls, labels: Labels, parts: ModelParts | None) -> Ensemble:
        if LAG in labels.data.dims and (np.diff(labels.data[LAG].values).astype("f8") < 0).any():
            raise InputError("Expected 'lag' to run from the earliest frame to 0. Sort by it.")
        labels = without_lags(labels)
        data, member = labels.data, read_member(labels)
        start = labels.naming.init_time
        separate = set(data[start].dims if start else labels.time_dims) - {LAG, *labels.lead_dims}
        separate |= set(parts.layout.sample_dims if parts else ()) - {member}
        names = [name for name in labels.variables if member in data[name].dims]
        separate &= {dim for name in names for dim in data[name].dims}
        cases = {str(dim): size for dim, size in data.sizes.items() if dim in separate}
        besides = (member, LAG, *cases, *labels.time_dims, *labels.lead_dims)
        planes = {name: labels.plane_of([name], besides) for name in names}
        positions, is_on_sphere = _positions(labels, list(dict.fromkeys(planes.values())))
        lent = _lent(labels, parts, (member, LAG, *cases)) if parts else {}
        quantities = {}
        for name, plane in planes.items():
            whole = (member, *cases, *plane.dims)
            rows = {str(dim): n for dim, n in data[name].sizes.items() if dim not in whole}
            blank = xr.DataArray(np.nan, name=name, attrs=data[name].attrs)
            borrowed, bounds = lent.get(name, (None, None))
            samples = None
            if borrowed is not None:
                sizes = {member: borrowed.sizes[member], **rows}
                sizes |= {dim: data.sizes[dim] for dim in plane.dims}
                samples = borrowed.set_dims(sizes).values.reshape(
                    sizes[member], prod(rows.values()), -1
                )
            quantities[name] = Quantity(rows, plane, blank, positions[plane], samples, bounds)
        return cls(labels, member, cases, quantities, is_on_sphere)

    def ordered(self, name: str) -> xr.Variable:
        """Return a variable as (*cases, member, *rows, *plane)."""
        data, quantity = self.labels.data, self.quantities[name]
        dims = (*self.cases, self.member, *quantity.rows, *quantity.plane.dims)
        return data.variables[name].set_dims({dim: data.sizes[dim] for dim in dims})


def without_lags(labels: Labels) -> Labels:
    """Unlabelled, the earlier frames of a start are not taken for the leads of a forecast."""
    return replace(labels, data=labels.data.drop_vars(LAG, errors="ignore"))


def read_member(labels: Labels) -> str:
    member = labels.naming.member
    if member is None or labels.data.sizes.get(member, 1) < 2:
        found = "one member" if member else f"the dimensions {list(labels.data.dims)}"
        raise InputError(
            f"assimilate needs an ensemble of at least two members, whose spread says how sure it "
            f"is, but got {found}. Make one with perturb, fill or forecast, or name your "
            "dimension 'member'."
        )
    return member


def _positions(labels: Labels, planes: list[Plane]) -> tuple[dict[Plane, np.ndarray], bool]:
    """With no latitudes, neighbours in the largest array count as near. Trials show if they are."""
    shapes = {plane: tuple(labels.data.sizes[dim] for dim in plane.dims) for plane in planes}
    places = {plane: _places(labels, plane) for plane in planes}
    known = {plane: on_sphere(x) for plane, x in places.items() if x is not None}
    is_on_sphere = bool(known)
    if not known:
        largest = max(planes, key=lambda plane: prod(shapes[plane]))
        wraps = largest.longitude in largest.dims[-1:]
        wraps = wraps and is_periodic(labels.data[largest.longitude].values)
        known = {largest: on_lattice(shapes[largest] or (1,), wraps)}
    axes = next(iter(known.values())).shape[1]
    nowhere = {plane: np.full((prod(shape), axes), np.nan) for plane, shape in shapes.items()}
    return nowhere | known, is_on_sphere


def _places(labels: Labels, plane: Plane) -> np.ndarray | None:
    """A cell with no position, as on land in an ocean model, is put with another."""
    if (places := labels.places(plane)) is None or np.isnan(places.values).any(0).all():
        return None
    flat = places.values.reshape(2, -1)
    is_known = np.isfinite(flat).all(0)
    return np.where(is_known, flat, flat[:, is_known.argmax(), None])


def _lent(
    labels: Labels, parts: ModelParts, leading: tuple[str, ...]
) -> dict[str, tuple[xr.Variable | None, Transform | None]]:
    """Return a model's real departures and bounds, as the ensemble spells its variables."""
    layout, data, packer = parts.layout, labels.data, None
    with suppress(InputError):  # states keep their model through any selection
        packer = Packer(layout, layout.state, labels, leading)
    arrays, state = parts.statistics.arrays, parts.statistics.state
    scaled = arrays.get("histories", arrays.get("departures"))
    if packer is None or scaled is None:
        return {}
    scaled = windows_of(scaled, data.sizes.get(LAG, 1))[:MOST_BORROWED]
    values = scaled.astype("f4") * state.scale + state.centre
    is_known = ~np.isnan(values)
    values = restored(state.fields, values, values, np.zeros((), bool))
    mean = np.nansum(values, 0) / is_known.sum(0).clip(min=1)
    values = np.where(is_known, values - mean, 0)
    lent: dict[str, tuple[xr.Variable | None, Transform | None]] = {}
    for (field, channels), spelling in zip(
        channel_slices(state.fields), packer.spellings, strict=True
    ):
        own = spelling.to_caller(channels, values.dtype, values) - spelling.conversion.undo(0.0)
        variable = xr.Variable((leading[0], LAG, *spelling.dims), own.astype("f4"))
        variable = variable if LAG in data[spelling.name].dims else variable.isel({LAG: -1})
        ends = field.transform.lower, field.transform.upper
        lower, upper = (None if end is None else spelling.conversion.undo(end) for end in ends)
        lent[spelling.name] = (
            variable * (not field.transform.circle),
            Transform("identity", lower, upper),
        )
    return lent
