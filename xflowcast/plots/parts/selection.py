"""Choose labels along the dimensions that a figure does not draw."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.axes import Plane, candidates
from xflowcast.labels.matching import as_text, summarise
from xflowcast.labels.naming import ROLES, read_leads
from xflowcast.labels.reading import Labels
from xflowcast.labels.thresholds import THRESHOLD, Thresholds
from xflowcast.labels.units import conversion, units_of
from xflowcast.plots.parts import text
from xflowcast.plots.parts.panels import check_panels
from xflowcast.plots.parts.text import degrees

_POSITION = {"latitude": ("lat", "latitude"), "longitude": ("lon", "longitude")}
NEIGHBOURS = 4  # a position further from a point than these are is outside the data


def choose(
    labels: Labels, plane: Plane, free: Collection[str], where: Mapping[str, Any]
) -> dict[str, list[int]]:
    """Return positions along some of the `free` dimensions, for a user's keywords.

    A keyword is a dimension, a coordinate along one, or the usual name of its role. Stations and
    the points of a curved grid are also found by latitude and longitude together.
    """
    data, found = labels.data, {}
    aliases = {role: getattr(labels.naming, role) for role in ROLES}
    aliases |= {key: getattr(plane, role) for role, keys in _POSITION.items() for key in keys}
    known = {*data.dims, *data.coords}
    asked = {key if key in known else aliases.get(key) or key: v for key, v in where.items()}
    if {plane.latitude, plane.longitude} <= asked.keys() - set(plane.dims) and set(
        plane.dims
    ) <= set(free):
        found = _nearest(
            labels, plane, *(asked.pop(str(n)) for n in (plane.latitude, plane.longitude))
        )
    for name, wanted in asked.items():
        dims = data[name].dims if name in known else ()
        if len(dims) != 1 or dims[0] not in free:
            raise InputError(f"Expected to select along some of {list(free)}, but got {name!r}.")
        several = isinstance(wanted, list | tuple | range) or bool(getattr(wanted, "ndim", 0))
        is_lead = name == labels.naming.lead_time
        found[str(dims[0])] = [
            _find(data, name, label, is_lead) for label in (wanted if several else [wanted])
        ]
        if not found[str(dims[0])]:
            raise InputError(f"Expected at least one {name}, but got none.")
    return found


def few_leads(lead: xr.DataArray, few: int, most: int) -> list[int]:
    """Return all of up to `most` leads. Of more, return a `few` from the first to the last.

    They are whole days if possible, and closer together at first, where a forecast changes fastest.
    """
    if lead.size <= most:
        return list(range(lead.size))
    days = np.flatnonzero(read_leads(lead)[0] % calendars.DAY == 0)
    among = days if len(days) >= few else np.arange(lead.size)
    later = (max(round(len(among) * (n / (few - 1)) ** 1.5) - 1, n) for n in range(1, few))
    return among[[0, *later]].tolist()


def names_along(data: xr.Dataset, dim: str) -> list[str]:
    """Return the coordinates that hold text along a dimension, such as stations' names."""
    return [
        str(name)
        for name, coordinate in data.coords.items()
        if coordinate.dims == (dim,)
        and coordinate.dtype.kind in "OSUT"
        and not calendars.holds_dates(coordinate.variable)
    ]


def _find(data: xr.Dataset, name: str, label: Any, is_lead: bool) -> int:
    """Return a label's position. A number takes the nearest, if that is within a spacing of it."""
    coordinate, given = data[name], label
    labels = coordinate.values
    if isinstance(label, xr.DataArray | np.ndarray):
        label = np.asarray(label)[()]
    is_numeric = labels.dtype.kind in "iuf"
    is_measure = name == THRESHOLD or name in candidates(data, "level")
    is_text = (
        isinstance(label, str) and is_measure and not names_along(data, str(coordinate.dims[0]))
    )
    if is_numeric and (is_text or hasattr(label, "magnitude")):
        (level,) = Thresholds.of(label, name).each
        assert isinstance(level, xr.DataArray)
        label = conversion(units_of(level), units_of(coordinate), name).apply(float(level))
    if is_numeric and isinstance(label, Real) and not isinstance(label, np.timedelta64):
        offsets = labels - float(label)
        is_circular = name in candidates(data, "longitude")
        distance = np.abs((offsets + 180) % 360 - 180 if is_circular else offsets)
        # Levels, thresholds and numbered stations are not a continuum.
        is_exact = name == THRESHOLD or names_along(data, str(coordinate.dims[0]))
        spacing = 0 if is_exact else np.diff(np.sort(labels)).max(initial=0)
        if np.nanmin(distance) <= max(spacing, 1e-6 * max(abs(float(label)), 1e-9)):
            return int(np.nanargmin(distance))
    elif (position := _find_label(data, name, label, is_lead)) is not None:
        return position
    shown = labels.astype("m8[s]").astype(object) if labels.dtype.kind == "m" else labels
    others = [
        data[other].values for other in names_along(data, str(coordinate.dims[0])) if other != name
    ]
    choices = " or ".join(map(summarise, [shown, *others]))
    raise InputError(f"Expected one {name} among {choices}, but got {given!r}.")


def _find_label(data: xr.Dataset, name: str, label: Any, is_lead: bool) -> int | None:
    coordinate = data[name]
    for other in sorted(names_along(data, str(coordinate.dims[0])), key=lambda n: n != name):
        texts = [entry.strip() for entry in as_text(data[other].values)]
        for spell in (str, str.casefold):
            if (wanted := spell(str(label))) in (spelt := list(map(spell, texts))):
                return spelt.index(wanted)
    labels = coordinate.values
    if isinstance(label, str) and label == "latest" and calendars.holds_dates(labels):
        return int(labels.argmax())
    try:
        if is_lead and read_leads(coordinate)[1] == "seconds":
            labels, label = read_leads(coordinate)[0], pd.Timedelta(label).total_seconds()
        positions = xr.DataArray(np.arange(len(labels)), {name: labels})
        return int(positions.sel({name: np.asarray(label)[()]}).values.flat[0])
    except (KeyError, IndexError, TypeError, ValueError):
        return None


def _nearest(labels: Labels, plane: Plane, latitude: Any, longitude: Any) -> dict[str, list[int]]:
    places = labels.places(plane)
    assert places is not None
    if not isinstance(latitude, Real) or not isinstance(longitude, Real):
        raise InputError(f"Expected one position in degrees, but got {latitude!r}, {longitude!r}.")
    points = places.values.reshape(2, -1)
    away = _angles(points, np.array([latitude, longitude], float))
    nearest = int(away.argmin())
    others = np.sort(_angles(points, points[:, nearest]))[: NEIGHBOURS + 1]
    if not away[nearest] <= others[np.isfinite(others)].max(initial=1.0):
        there = f"{degrees(points[0, nearest], 'NS')} {degrees(points[1, nearest], 'EW')}"
        raise InputError(
            f"There is no point near latitude {latitude}, longitude {longitude}: the nearest is at "
            f"{there}. Check the signs: south and west are negative."
        )
    index = np.unravel_index(nearest, places.shape[1:])
    return {dim: [int(n)] for dim, n in zip(plane.dims, index, strict=True)}


def _angles(points: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Return great-circle distances in degrees, which are infinite for an unknown position."""
    (lat, lon), (own_lat, own_lon) = np.deg2rad(points), np.deg2rad(place)
    cosine = np.sin(lat) * np.sin(own_lat) + np.cos(lat) * np.cos(own_lat) * np.cos(lon - own_lon)
    return np.nan_to_num(np.rad2deg(np.arccos(cosine.clip(-1, 1))), nan=np.inf)


def split(
    labels: Labels, array: xr.DataArray, drawn: Collection[str | None]
) -> list[tuple[xr.DataArray, str]]:
    """Return each part of a result that has only the `drawn` dimensions, with its caption."""
    sizes = {str(dim): size for dim, size in array.sizes.items() if dim not in drawn}
    check_panels(prod(sizes.values()))
    array, parts = array.compute(), []
    for index in np.ndindex(*sizes.values()):
        at = dict(zip(sizes, index, strict=True))
        part = array.isel(at)
        parts.append(
            (part, text.joined(text.quantity(part, is_result=True), caption(labels, part, at)))
        )
    return parts


def caption(
    labels: Labels, part: xr.DataArray, at: Mapping[str, int], is_brief: bool = False
) -> str:
    """Describe the place, the level and the times of a part, which is `at` some positions.

    A brief caption leaves out the position of a place that has a name.
    """
    dims = [dim for dim in at if dim not in (*labels.time_dims, THRESHOLD, "metric", "bound")]
    chosen = [name for dim in dims for name in names_along(labels.data, dim) or [dim]]
    if is_brief:
        named = [dim for dim in dims if names_along(labels.data, dim)]
        position = [name for role in _POSITION for name in candidates(labels.data, role)]
        part = part.drop_vars([n for n in position if set(labels.data[n].dims) & set(named)])
    times = text.when(labels.with_data(labels.data.isel(at)))
    return text.joined(
        text.where(part.assign_coords({d: at[d] for d in dims if d not in part.coords}), chosen),
        times,
    )
