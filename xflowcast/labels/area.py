"""Cell areas, for the training loss and for scores."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr

from xflowcast.labels.axes import Plane

# Where weights can come from, the least informed first.
SOURCES = ("equal", "cosine of latitude", "latitude bands", "latitude bounds", "cell measure")


def area_weights(data: xr.Dataset, plane: Plane) -> tuple[xr.Variable, str]:
    """Return weights proportional to cell area, on some of the plane's dims, and their source."""
    if measure := _cell_measure(data, plane):
        return data[measure].variable.astype("f8").fillna(0.0), "cell measure"
    if plane.latitude is None:
        return xr.Variable((), 1.0), "equal"
    latitude = data[plane.latitude].variable.to_base_variable().astype("f8")
    if latitude.ndim == 2:
        return latitude.copy(data=_cosine(latitude.values)), "cosine of latitude"
    if plane.longitude and data[plane.longitude].dims == latitude.dims:
        return _point_weights(data, latitude)

    bounds = _bounds(data, plane.latitude)
    edges = _edges(latitude.values) if bounds is None else bounds
    bands = np.abs(np.diff(np.sin(np.deg2rad(edges.clip(-90, 90))), axis=1))[:, 0]
    weights = xr.Variable(latitude.dims, bands)
    if plane.longitude and data[plane.longitude].ndim == 1:
        weights = weights * _widths(data, plane.longitude)
    return weights, "latitude bands" if bounds is None else "latitude bounds"


def eastward(longitudes: np.ndarray) -> np.ndarray:
    """Return longitudes as degrees east of 0 on a global grid, or of a region's western edge."""
    east = np.round(longitudes.astype("f8"), 6) % 360
    ring = np.unique(east)
    if is_periodic(ring):
        return east
    west = ring[(np.argmax(np.diff(ring, append=ring[0] + 360)) + 1) % len(ring)]
    return np.asarray(np.where(east < west, east + 360, east))


def is_periodic(longitudes: np.ndarray) -> bool:
    """Whether longitudes go all the way round, with no gap much wider than the others."""
    ring = np.unique(longitudes.astype("f8") % 360)
    gaps = np.sort(np.diff(ring, append=ring[0] + 360))
    return bool(len(ring) >= 3 and gaps[-1] < 1.5 * gaps[-2])


def _cell_measure(data: xr.Dataset, plane: Plane) -> str | None:
    for variable in data.data_vars.values():
        measures = variable.attrs.get("cell_measures") or variable.encoding.get("cell_measures")
        named = re.search(r"area:\s*(\S+)", str(measures))
        if named and named[1] in data.variables and set(data[named[1]].dims) <= set(plane.dims):
            return named[1]
    return None


def _bounds(data: xr.Dataset, name: str) -> np.ndarray | None:
    """Return a coordinate's CF bounds as (cells, 2), if the data has them."""
    coordinate = data[name]
    bounds = coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds")
    if bounds not in data.variables or coordinate.dims[0] not in data[bounds].dims:
        return None
    # Concatenating files gives bounds a time dimension, along which they repeat.
    ends = data[bounds].transpose(coordinate.dims[0], ...)
    vertex = next((dim for dim in ends.dims[:0:-1] if ends.sizes[dim] == 2), None)
    if vertex is None:
        return None
    return ends.isel({dim: 0 for dim in ends.dims[1:] if dim != vertex}).values.astype("f8")


def _edges(centres: np.ndarray) -> np.ndarray:
    """Put edges midway between centres, and half a step beyond the outer two."""
    ordered, position = np.unique(centres, return_inverse=True)
    if len(ordered) == 1:
        return centres[:, None] + [-0.5, 0.5]
    padded = np.r_[2 * ordered[0] - ordered[1], ordered, 2 * ordered[-1] - ordered[-2]]
    edges = (padded[1:] + padded[:-1]) / 2
    return np.stack([edges[position], edges[position + 1]], axis=1)


def _widths(data: xr.Dataset, longitude: str) -> xr.Variable:
    """Return relative widths of columns, or a scalar when they are all alike."""
    east = eastward(data[longitude].values)
    bounds = _bounds(data, longitude)
    widths = np.abs(np.diff(_edges(east) if bounds is None else bounds, axis=1))[:, 0]
    widths = np.minimum(widths, 360 - widths) if len(widths) > 2 else widths
    # A column repeated at 0 and 360 degrees shares one column's weight.
    _, position, repeats = np.unique(east, return_inverse=True, return_counts=True)
    widths = widths / repeats[position]
    if np.allclose(widths, widths[0], rtol=1e-3):
        return xr.Variable((), 1.0)
    return xr.Variable(data[longitude].dims, widths)


def _point_weights(data: xr.Dataset, latitude: xr.Variable) -> tuple[xr.Variable, str]:
    """Weigh stations equally; the points of a reduced Gaussian grid share their row's band."""
    kinds = {variable.attrs.get("GRIB_gridType") for variable in data.data_vars.values()}
    if "reduced_gg" not in kinds:
        return xr.Variable((), 1.0), "equal"
    _, row, counts = np.unique(latitude.values, return_inverse=True, return_counts=True)
    bands = np.diff(np.sin(np.deg2rad(_edges(latitude.values).clip(-90, 90))), axis=1)[:, 0]
    return xr.Variable(latitude.dims, bands / counts[row]), "latitude bands"


def _cosine(degrees: np.ndarray) -> np.ndarray:
    return np.asarray(np.nan_to_num(np.cos(np.deg2rad(degrees))).clip(min=0))
