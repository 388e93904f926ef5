"""The places of a calibration: which of another's they are, and what is known of each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xflowcast.labels.axes import candidates, station_ids
from xflowcast.labels.grid import Axis, pair_up
from xflowcast.labels.matching import ABSENT, match
from xflowcast.labels.reading import Labels
from xflowcast.statistical.geography import on_sphere

ROLES = ("latitude", "longitude", "level", "y", "x")
SAME_PLACE = 2e-5  # radians, about 100 m


@dataclass(frozen=True)
class Dimension:
    """A dimension of places, with each way to label it. `points` are its stations' positions."""

    role: str | None
    spellings: tuple[Axis, ...]
    points: np.ndarray | None

    @classmethod
    def of(cls, data: xr.Dataset, dim: str, is_stations: bool) -> Dimension:
        role = next((role for role in ROLES if dim in candidates(data, role)), None)
        points = degrees(data, (dim,))
        is_stations = role is None and (is_stations or points is not None)
        points = None if points is None or not is_stations else on_sphere(*points)
        return cls("station" if is_stations else role, tuple(Axis.spellings(data, dim)), points)

    @property
    def name(self) -> str:
        return self.spellings[-1].name

    @property
    def size(self) -> int:
        return self.spellings[-1].size

    def positions_in(self, other: Dimension) -> np.ndarray:
        """Return where each of its places is on the other, or ABSENT."""
        ours, theirs = pair_up(list(self.spellings), list(other.spellings))
        are_counted = ours.only_counts or theirs.only_counts
        if are_counted and self.points is not None and other.points is not None:
            if np.array_equal(self.points, other.points, equal_nan=True):
                return np.arange(self.size)
            tree = KDTree(np.nan_to_num(other.points, nan=9))
            distance, found = tree.query(np.nan_to_num(self.points, nan=-9))
            return np.where(distance < SAME_PLACE, found, ABSENT)
        if ours.labels is None or theirs.labels is None or ours.labels == theirs.labels:
            return np.arange(self.size) if self.size == other.size else np.full(self.size, ABSENT)
        theirs.check_distinct()
        circular = "longitude" in (ours.kind, theirs.kind)
        return match(np.array(ours.labels), np.array(theirs.labels), circular=circular)


Dimensions = tuple[Dimension, ...]


def place_dims(labels: Labels, name: str | None = None) -> tuple[str, ...]:
    """Return a variable's dimensions other than times and members, with its plane last."""
    names = [name] if name else labels.variables
    plane = labels.plane_for(names[0]).dims
    dims = dict.fromkeys(str(dim) for name in names for dim in labels.data[name].dims)
    found = [dim for dim in dims if dim not in (*labels.time_dims, labels.naming.ensemble)]
    return (*(dim for dim in found if dim not in plane), *(dim for dim in plane if dim in found))


def dimensions_of(labels: Labels, name: str | None = None) -> Dimensions:
    plane = labels.plane_for(name or labels.variables[0]).dims
    return tuple(Dimension.of(labels.data, d, (d,) == plane) for d in place_dims(labels, name))


def counterpart(dimension: Dimension, others: Dimensions) -> Dimension | None:
    named = [other for other in others if other.name.casefold() == dimension.name.casefold()]
    alike = [other for other in others if dimension.role and other.role == dimension.role]
    return next(iter(named + alike), None)


def size_of(dimensions: Dimensions) -> int:
    return prod(dimension.size for dimension in dimensions)


def degrees(data: xr.Dataset, dims: tuple[str, ...]) -> np.ndarray | None:
    """Return (2, place) of latitudes and longitudes, if they lie along some dimensions."""
    sizes, found = {dim: data.sizes[dim] for dim in dims}, []
    for role in ("latitude", "longitude"):
        named = [data[name].variable for name in candidates(data, role) if name in data.coords]
        along = [x for x in named if x.ndim and set(x.dims) <= set(dims)]
        if not along:
            return None
        found.append(along[0].set_dims(sizes).values.ravel())
    return np.array(found, "f8")


def positions_of(labels: Labels, name: str) -> np.ndarray:
    """Return (place, axis): on the sphere, or else on a grid's own axes, or else with no axis."""
    dims, plane = place_dims(labels, name), labels.plane_for(name).dims
    if (found := degrees(labels.data, dims)) is not None:
        return on_sphere(*found)
    sizes = {dim: labels.data.sizes[dim] for dim in dims}
    axes = [labels.data[dim].variable for dim in plane if len(plane) == 2 and dim in dims]
    columns = [x.set_dims(sizes).values.ravel() for x in axes if x.dtype.kind in "iuf"]
    return np.array(columns, "f8").reshape(len(columns), prod(sizes.values())).T


def traits_of(labels: Labels, name: str) -> dict[str, xr.Variable]:
    """Return the numeric coordinates that describe places, such as their heights."""
    data, dims = labels.data, place_dims(labels, name)
    labelling = {*dims, *candidates(data, "latitude"), *candidates(data, "longitude")}
    labelling |= {other for dim in dims for other in station_ids(data, dim)}
    return {
        str(key): x.to_base_variable()
        for key, x in data.coords.variables.items()
        if key not in labelling and x.ndim and set(x.dims) <= set(dims) and x.dtype.kind in "iufb"
    }


def on_places(other: Labels, like: Labels) -> Labels | None:
    """Return other data at another's places and under its labels, with NaN at stations it lacks.

    Return None if it is on other points altogether: another grid, or none of the stations.
    """
    ours, theirs, data = dimensions_of(like), dimensions_of(other), other.data
    planes = [len(x.plane.dims) for x in (like, other) if degrees(x.data, x.plane.dims) is not None]
    if len(set(planes)) > 1:
        return None
    for dimension in ours:
        if (found := counterpart(dimension, theirs)) is None:
            continue
        index, dim = dimension.positions_in(found), dimension.name
        is_lacking, is_station = index == ABSENT, dimension.role == "station"
        is_finer = len(index) > 1 and np.abs(np.diff(np.sort(index))).min() > 1
        if dim in like.plane.dims and (
            is_lacking.all() or (not is_station and (is_lacking.any() or is_finer))
        ):
            return None
        if is_lacking.any() and not is_station:
            continue  # levels, say, of which the alignment will tell
        if not np.array_equal(index, np.arange(found.size)):
            data = data.isel({found.name: index.clip(min=0)})
        if is_station:
            data = _as_stations(data, found.name, like.data, dim, is_lacking)
    return replace(other, data=data, was_lazy=other.is_lazy, _naming=None)


def _as_stations(
    data: xr.Dataset, old: str, like: xr.Dataset, dim: str, is_lacking: np.ndarray
) -> xr.Dataset:
    """Take another's labels for the stations, and keep what else describes them."""
    along = [name for name, x in data.coords.variables.items() if old in x.dims]
    labelling = {old, *station_ids(data, old)}
    if degrees(like, (dim,)) is not None:
        labelling |= {*candidates(data, "latitude"), *candidates(data, "longitude")}
    dropped = [
        n for n in along if n in labelling or n in like.coords or data[n].dtype.kind in "OSU"
    ]
    data = data.drop_vars(dropped).rename_dims({old: dim} if old != dim else {})
    if is_lacking.any():
        kept = xr.Variable(dim, ~is_lacking)
        numeric = [n for n, x in data.variables.items() if dim in x.dims and x.dtype.kind in "iufb"]
        masked = {name: data.variables[name].where(kept) for name in numeric}
        data = data.assign(masked).set_coords([name for name in masked if name in data.coords])
    return data.assign_coords(coordinates_on(like, (dim,)))


def coordinates_on(data: xr.Dataset, dims: tuple[str, ...]) -> xr.Coordinates:
    """Return the coordinates that lie along some dimensions and no others."""
    along = data.coords.variables.items()
    off = [name for name, x in along if not x.ndim or not set(x.dims) <= set(dims)]
    return data.drop_vars([*data.data_vars, *off]).coords
