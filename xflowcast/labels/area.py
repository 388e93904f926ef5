"""Cell areas, for the training loss and for scores."""

from __future__ import annotations

import re
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from xflowcast.labels.axes import Plane, candidates, station_ids
from xflowcast.labels.habits.bookkeeping import bounds_of

# Where weights can come from, the least informed first.
SOURCES = (
    "equal",
    "cosine of latitude",
    "distances between points",
    "latitude bands",
    "latitude bounds",
    "cell measure",
)
_AREA_NAMES = ("cell_area", "areacella", "areacello", "areacell", "tarea", "uarea", "area_t")
_HOLE = 1.5  # a spacing this many times those on both sides of it is not part of any cell
_SPARSEST_GRID = 0.1  # of a stacked grid's cells that are left, as when only land is kept

Weighted = tuple[xr.Variable, str]
_EQUAL: Weighted = (xr.Variable((), 1.0), "equal")


def area_weights(data: xr.Dataset, plane: Plane) -> Weighted:
    """Return weights proportional to cell area, on some of the plane's dims, and their source."""
    if (measure := _cell_measure(data, plane)) is not None:
        return measure, "cell measure"
    rotated = [d for d in plane.dims if data[d].attrs.get("standard_name") == "grid_latitude"]
    if rotated or "rlat" in set(plane.dims) & set(data.coords):
        return _bands(data, next(iter(rotated), "rlat"), None)
    if plane.latitude is None:
        return _EQUAL
    latitude = data[plane.latitude].variable.to_base_variable().astype("f8")
    longitude = None if plane.longitude is None else data[plane.longitude].variable
    if latitude.ndim == 2:
        if longitude is None or min(latitude.shape) < 2:
            cosine = np.nan_to_num(np.cos(np.deg2rad(latitude.values))).clip(min=0)
            return latitude.copy(data=cosine), "cosine of latitude"
        east = longitude.set_dims(latitude.sizes).values.astype("f8")
        return latitude.copy(data=_quadrilaterals(latitude.values, east)), SOURCES[2]
    if longitude is not None and longitude.dims == latitude.dims:
        return _point_weights(data, latitude, longitude.values.astype("f8"))
    has_columns = longitude is not None and longitude.ndim == 1
    return _bands(data, plane.latitude, plane.longitude if has_columns else None)


def cell_edges(data: xr.Dataset, name: str) -> np.ndarray:
    """Return (cell, 2) of the lower and upper edges along a 1-D latitude or longitude, in degrees.

    They are the CF bounds if those hold their coordinate, and otherwise midway between neighbours.
    Longitudes are as `eastward` gives them, so that no cell is split.
    """
    stated = _stated_edges(data, name)
    return _edges(_centres(data, name)) if stated is None else stated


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


def _cell_measure(data: xr.Dataset, plane: Plane) -> xr.Variable | None:
    stated = (
        v.attrs.get("cell_measures") or v.encoding.get("cell_measures")
        for v in data.data_vars.values()
    )
    named = [name for text in stated for name in re.findall(r"area:\s*(\S+)", str(text))]
    usual = [
        str(name)
        for name, v in data.variables.items()
        if str(name).casefold() in _AREA_NAMES or v.attrs.get("standard_name") == "cell_area"
        if v.ndim == len(plane.dims)
    ]
    for name in (*named, *usual):
        if name in data.variables and set(data[name].dims) <= set(plane.dims):
            area = data.variables[name].to_base_variable().compute().astype("f8").fillna(0.0)
            if area.values.any():
                return area
    return None


def _centres(data: xr.Dataset, name: str) -> np.ndarray:
    values = data[name].values.astype("f8")
    return eastward(values) if name in candidates(data, "longitude") else values


def _stated_edges(data: xr.Dataset, name: str) -> np.ndarray | None:
    if (bounds := bounds_of(data, name)) is None:
        return None
    centres = _centres(data, name)[:, None]
    around = np.sort((bounds.values - centres + 180) % 360 - 180, axis=1)
    holds = (around[:, 0] <= 1e-3) & (around[:, 1] >= -1e-3) & (around[:, 0] < around[:, 1])
    return np.asarray(centres + around) if holds.all() else None


def _edges(centres: np.ndarray) -> np.ndarray:
    """Put edges midway between centres, and half a step out at each end and beside a hole."""
    ordered, position = np.unique(centres, return_inverse=True)
    if len(ordered) == 1:
        return np.asarray(centres[:, None] + [-0.5, 0.5])
    gaps = np.diff(ordered)
    nearby = np.fmin.reduce(sliding_window_view(np.pad(gaps, 2, constant_values=np.nan), 2), 1)
    usual = np.fmax(nearby[:-3], nearby[3:])
    gaps = np.where(gaps > _HOLE * usual, usual, gaps)
    edges = np.stack([ordered - np.r_[gaps[0], gaps] / 2, ordered + np.r_[gaps, gaps[-1]] / 2], 1)
    return np.asarray(edges[position])


def _zones(edges: np.ndarray) -> np.ndarray:
    return np.asarray(np.diff(np.sin(np.deg2rad(edges.clip(-90, 90))), axis=1)[:, 0])


def _bands(data: xr.Dataset, latitude: str, longitude: str | None) -> Weighted:
    weights = xr.Variable(data[latitude].dims, _zones(cell_edges(data, latitude)))
    if longitude:
        # A column repeated at 0 and 360 degrees shares one column's weight.
        widths = np.diff(cell_edges(data, longitude))[:, 0] / _repeats(_centres(data, longitude))
        if not np.allclose(widths, widths[0], rtol=1e-3):
            weights = weights * xr.Variable(data[longitude].dims, widths)
    is_stated = _stated_edges(data, latitude) is not None
    return weights, "latitude bounds" if is_stated else "latitude bands"


def _repeats(values: np.ndarray) -> np.ndarray:
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(counts[position])


def _quadrilaterals(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Return each cell's area from the positions of its neighbours, on any 2-D grid."""
    for north, east, back in ((latitude, longitude, False), (latitude.T, longitude.T, True)):
        if np.allclose(north, north[:, :1], 0, 1e-4) and np.allclose(east, east[:1], 0, 1e-4):
            areas = _zones(_edges(north[:, 0]))[:, None] * np.diff(_edges(eastward(east[0])))[:, 0]
            return np.asarray(areas.T if back else areas)
    north, east = np.deg2rad(latitude), np.deg2rad(longitude)
    points = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    padded = np.pad(points, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    rows = (padded[:, :-2, 1:-1] - points, padded[:, 2:, 1:-1] - points)
    columns = (padded[:, 1:-1, :-2] - points, padded[:, 1:-1, 2:] - points)
    corners = np.stack(
        [np.linalg.norm(np.cross(a, b, axis=0), axis=0) for a, b in product(rows, columns)]
    )
    # A far neighbour lies across a hole in a selection, or has a filler for its position.
    corners[corners == 0] = np.nan
    sound = corners <= _HOLE * np.fmin.reduce(corners, 0)
    return np.asarray(np.where(sound, corners, 0).sum(0) / sound.sum(0).clip(min=1))


def _point_weights(data: xr.Dataset, latitude: xr.Variable, longitude: np.ndarray) -> Weighted:
    """Weigh stations equally, and the points of a stacked or reduced grid by their cells."""
    north, dim = latitude.values, str(latitude.dims[0])
    kinds = {str(variable.attrs.get("GRIB_gridType")) for variable in data.data_vars.values()}
    if kinds & {"reduced_gg", "reduced_ll"}:
        return latitude.copy(data=_zones(_edges(north)) / _repeats(north)), "latitude bands"
    index = data.indexes.get(dim)
    is_stacked = isinstance(index, pd.MultiIndex)
    is_named = station_ids(data, dim) or (index is not None and index.dtype.kind not in "iuf")
    if (is_named and not is_stacked) or not np.isfinite(north + longitude).all():
        return _EQUAL
    if _is_lattice(north, east := eastward(longitude)):
        areas = _zones(_edges(north)) * np.diff(_edges(east))[:, 0]
        return latitude.copy(data=areas), "latitude bands"
    if isinstance(index, pd.MultiIndex) and index.nlevels == 2 and _is_grid(index):
        grids = np.full((2, *index.levshape), np.nan)
        row, column = np.asarray(index.codes)
        grids[:, row, column] = north, longitude
        areas = _quadrilaterals(*grids)[row, column]
        return latitude.copy(data=np.where(areas > 0, areas, np.median(areas))), SOURCES[2]
    return _EQUAL


def _is_grid(index: pd.MultiIndex) -> bool:
    rows, columns = index.remove_unused_levels().levshape
    is_numeric = all(level.dtype.kind in "iuf" for level in index.levels)
    return is_numeric and min(rows, columns) > 1 and len(index) >= 2 * max(rows, columns)


def _is_lattice(north: np.ndarray, east: np.ndarray) -> bool:
    """Whether points share their rows and columns, as stations and HEALPix cells do not."""
    rows, row = np.unique(north, return_inverse=True)
    columns, column = np.unique(east, return_inverse=True)
    cells = np.unique(row * (len(columns) + 1) + column)
    is_full = len(cells) >= _SPARSEST_GRID * len(rows) * len(columns)
    has_neighbours = (np.diff(cells) == 1).sum() >= len(cells) / 2
    return bool(len(cells) == len(north) and len(rows) > 1 and is_full and has_neighbours)
