"""An ensemble on another grid, or at stations."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import sparse

from xflowcast.errors import InputError, warn
from xflowcast.labels.axes import Data, Labelled, Plane, candidates
from xflowcast.labels.habits.bookkeeping import bounds_of
from xflowcast.labels.reading import Labels
from xflowcast.products import ensembles
from xflowcast.products.remapping import remapping_weights
from xflowcast.scores.engine.keywords import RoleNames

POINT = "__point__"
LEAST_PRESENT = 0.5  # of a point's weight
CACHED_VALUES = 2**18
_GRID_REFERENCES = ("grid_mapping", "cell_measures", "coordinates", "GRIB_gridType")


def regrid(forecast: Data, like: Labelled, *, names: RoleNames = None) -> Data:
    """Put a forecast on another's latitudes and longitudes: a grid, or stations.

    Between latitude-longitude grids, an axis that gets coarser is averaged by area, which
    conserves totals. Everything else is interpolated: bilinearly from such a grid, and linearly
    in triangles from a projected grid or a mesh.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's forecast, or a record, with latitude and longitude.
    like : Dataset or DataArray
        Anything with the latitudes and longitudes wanted. Its values are not read.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.

    Returns
    -------
    Dataset or DataArray
        With the horizontal dimensions and coordinates of `like`. Points outside the forecast's
        grid are NaN, with a warning. Missing values are left out, and a point is NaN if they
        carry more than half of its weight.
    """
    labels = ensembles.read(forecast, names, None)
    ensembles.refuse_moments(labels, "regrid")
    target, wanted = _places_of(like)
    planes = {name: labels.plane_for(name) for name in labels.variables}
    placed = [name for name in planes if set(planes[name].dims) <= set(labels.data[name].dims)]
    placed = [name for name in placed if planes[name].latitude and planes[name].longitude]
    if not placed:
        raise InputError(_no_places(labels))
    sources = dict.fromkeys(planes[name] for name in placed)
    old = {dim for plane in sources for dim in plane.dims}
    if taken := sorted(set(wanted.dims) & set(labels.data.dims) - old):
        raise InputError(f"The forecast already has {taken}, as do the new points. Rename one.")
    weights = {plane: remapping_weights(labels, plane, target, wanted) for plane in sources}
    _check_overlap(list(weights.values()))

    shape = {dim: target.data.sizes[dim] for dim in wanted.dims}
    variables = {name: labels.data.variables[name] for name in labels.variables}
    for name in placed:
        variables[name] = _remapped(labels, name, planes[name], weights[planes[name]], shape)
    mappings = [name for name, v in labels.data.variables.items() if "grid_mapping_name" in v.attrs]
    rest = ensembles.without(labels, old).drop_vars(mappings, errors="ignore")
    rest = rest.assign_coords(_coordinates(target, wanted))
    result = ensembles.finished(rest, variables, forecast, labels.is_lazy)
    return result.squeeze(POINT) if POINT in shape else result


def _places_of(like: Labelled) -> tuple[Labels, Plane]:
    """Find the points wanted. A single one is given a dimension for the time being."""
    target = Labels.of(like, "like")
    data = target.data
    found = [
        next((name for name in candidates(data, role) if name in data.coords), None)
        for role in ("latitude", "longitude")
    ]
    if None in found:
        raise InputError(_no_places(target))
    if not any(data[name].ndim for name in found):
        point = data.assign_coords({name: data[name].variable.set_dims(POINT) for name in found})
        return target.with_data(point), Plane((POINT,), *found)
    plane = target.plane_within([str(dim) for name in found for dim in data[name].dims])
    if not plane.latitude or not plane.longitude:
        raise InputError(_no_places(target))
    return target, plane


def _no_places(labels: Labels) -> str:
    return (
        f"Expected {labels.what} to have latitudes and longitudes along its points, but its "
        f"coordinates are {list(labels.data.coords)}. Add them as 'lat' and 'lon', with "
        "assign_coords."
    )


def _check_overlap(weights: list[sparse.csr_array]) -> None:
    outside = np.any([matrix.sum(1) == 0 for matrix in weights], 0)
    if outside.all():
        raise InputError(
            f"None of the {outside.size:,} points asked for is inside the forecast's grid. Check "
            "that both are in degrees, and that latitude and longitude are not swapped."
        )
    if outside.any():
        warn(
            f"{outside.sum():,} of the {outside.size:,} points asked for are outside the "
            "forecast's grid, and are NaN. Select the others, or score with skipna=True."
        )


def _remapped(
    forecast: Labels, name: str, plane: Plane, weights: sparse.csr_array, shape: dict[str, int]
) -> xr.Variable:
    values = ensembles.values_of(forecast, name, plane.dims)
    remapped = xr.apply_ufunc(
        _remap_block,
        values,
        kwargs={"weights": weights, "axes": len(plane.dims), "shape": tuple(shape.values())},
        input_core_dims=[plane.dims],
        output_core_dims=[list(shape)],
        exclude_dims=set(plane.dims),
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": shape},
        output_dtypes=[values.dtype],
    )
    result = ensembles.like_input(remapped, forecast, name)
    result.attrs = {k: v for k, v in result.attrs.items() if k not in _GRID_REFERENCES}
    result.encoding = {}
    return result


def _remap_block(
    block: np.ndarray, weights: sparse.csr_array, axes: int, shape: tuple[int, ...]
) -> np.ndarray:
    fields = block.reshape(-1, weights.shape[1])
    remapped = np.empty((len(fields), weights.shape[0]), block.dtype)
    covered = weights.sum(1)
    together = max(CACHED_VALUES // weights.shape[1], 1)
    for first in range(0, len(fields), together):
        some = np.ascontiguousarray(fields[first : first + together].T)
        total, present = weights @ some, covered[:, None]
        if np.isnan(total).any():
            total, present = weights @ np.nan_to_num(some), weights @ ~np.isnan(some)
        enough = np.where(present >= LEAST_PRESENT - 1e-9, present, np.nan)
        remapped[first : first + together] = (total / enough).T
    return remapped.reshape(*block.shape[:-axes], *shape)


def _coordinates(target: Labels, plane: Plane) -> dict[str, xr.Variable]:
    """Return all that labels the new points, such as station names and cell bounds."""
    data = target.data
    found = {
        str(name): coordinate
        for name, coordinate in data.coords.variables.items()
        if coordinate.ndim and set(coordinate.dims) <= set(plane.dims)
    }
    for name, coordinate in list(found.items()):
        if coordinate.ndim == 1 and (bounds := bounds_of(data, name)) is not None:
            found[coordinate.attrs.get("bounds") or coordinate.encoding["bounds"]] = bounds
    return found
