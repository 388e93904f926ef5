"""Where observations lie among an ensemble's points."""

from __future__ import annotations

from functools import reduce
from math import prod

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from xflowcast.errors import InputError
from xflowcast.labels.axes import Plane, candidates
from xflowcast.labels.grid import Axis, pair_up, spellings_beside
from xflowcast.labels.matching import ABSENT, match
from xflowcast.labels.pairing.places import own_name
from xflowcast.labels.reading import Labels
from xflowcast.products.remapping import remapping_weights
from xflowcast.statistical.places import on_sphere

POINT = "__point__"
SAME_PLACE = 0.05  # km


def place_names(array: xr.DataArray) -> list[str]:
    """Return the names of an array's latitude and longitude, if it has both."""
    found = [
        next((name for name in candidates(array, role) if name in array.coords), None)
        for role in ("latitude", "longitude")
    ]
    return [] if None in found else [str(name) for name in found]


def labels_among(ours: xr.Dataset, own: str, theirs: xr.Dataset, dim: str) -> np.ndarray:
    """Return where each label of the observations is along the ensemble's dimension, or ABSENT."""
    spellings = spellings_beside(ours, own, Axis.read(theirs, dim))
    mine, given = pair_up(spellings, spellings_beside(theirs, dim, spellings[-1]))
    if mine.labels is None or given.labels is None:
        return given.positions_in(mine)
    return match(np.array(given.labels), np.array(mine.labels), circular=mine.kind == "longitude")


def weights_of(
    ensemble: Labels, plane: Plane, observed: xr.DataArray, dims: tuple[str, ...]
) -> sparse.csr_array:
    """Return (observed point, point). A row is empty for a point outside the ensemble's."""
    data, names = observed.to_dataset(name="observed"), place_names(observed)
    size = prod(observed.sizes[dim] for dim in dims)
    if not plane.dims and size == 1:
        return sparse.csr_array(np.ones((1, 1)))
    scalars = [str(name) for name, label in observed.coords.items() if not label.ndim]
    theirs = {own_name(ensemble, data, dim): dim for dim in (*scalars, *dims)}
    are_placed = bool(names and plane.latitude and plane.longitude)
    shared = [theirs[dim] for dim in plane.dims if dim in theirs]
    if plane.dims and len(shared) == len(plane.dims) and set(dims) <= set(shared):
        is_named = len(shared) == 1 and not Axis.identifying(data, shared[0]).only_counts
        is_named = is_named and not Axis.identifying(ensemble.data, plane.dims[0]).only_counts
        if is_named or not are_placed:
            weights = _by_label(ensemble, plane, data, shared, dims)
            if not are_placed or weights.nnz == size:
                return weights
    if not are_placed:
        raise InputError(
            f"Expected the observations on the ensemble's own {list(plane.dims)}, or both to have "
            f"latitudes and longitudes, but they are on {list(dims)} with the coordinates "
            f"{list(observed.coords)}. Add 'lat' and 'lon' with assign_coords, or rename them."
        )
    sizes = {dim: observed.sizes[dim] for dim in dims}
    places = [observed[name].variable.set_dims(sizes).values.ravel() for name in names]
    return weights_at(ensemble, plane, np.array(places, "f8"))


def weights_at(ensemble: Labels, plane: Plane, places: np.ndarray) -> sparse.csr_array:
    """Interpolate to (2, observation) of latitudes and longitudes."""
    own = ensemble.places(plane)
    if own is None:
        raise InputError(
            "The observations have latitudes and longitudes, but the ensemble has none. Add them "
            "as 'lat' and 'lon', with assign_coords."
        )
    if plane.latitude not in plane.dims or len(plane.dims) != 2:
        ours, theirs = (
            np.nan_to_num(on_sphere(x), nan=far) for x, far in ((own.values, 0), (places, 1e3))
        )
        distance, nearest = KDTree(ours).query(theirs)
        same = _picking(np.where(distance < SAME_PLACE, nearest, ABSENT), len(ours))
        if same.nnz == len(theirs) or len(ours) < 3:
            return same
        return sparse.csr_array(
            same + _interpolated(ensemble, plane, places) * (distance >= SAME_PLACE)[:, None]
        )
    return _interpolated(ensemble, plane, places)


def _interpolated(ensemble: Labels, plane: Plane, places: np.ndarray) -> sparse.csr_array:
    points = xr.Dataset(coords={"lat": (POINT, places[0]), "lon": (POINT, places[1])})
    target = Labels(points, "the observations", is_array=False)
    return remapping_weights(ensemble, plane, target, Plane((POINT,), "lat", "lon"))


def _by_label(
    ensemble: Labels, plane: Plane, data: xr.Dataset, shared: list[str], dims: tuple[str, ...]
) -> sparse.csr_array:
    sizes, along = ensemble.data.sizes, []
    for own, dim in zip(plane.dims, shared, strict=True):
        found = labels_among(ensemble.data, own, data, dim)
        along.append(xr.Variable(dim, found) if dim in dims else xr.Variable((), found[0]))
    number = xr.Variable((), 0)
    for own, index in zip(plane.dims, along, strict=True):
        number = number * sizes[own] + index
    is_absent = reduce(lambda a, b: a | b, (found == ABSENT for found in along))
    numbers = number.where(~is_absent, ABSENT).transpose(*dims).values.ravel()
    return _picking(numbers.astype(int), prod(sizes[dim] for dim in plane.dims))


def _picking(points: np.ndarray, size: int) -> sparse.csr_array:
    rows = np.flatnonzero(points != ABSENT)
    return sparse.csr_array((np.ones(len(rows)), (rows, points[rows])), (len(points), size))
