"""Regions to score apart: WeatherBench 2's, boxes of latitude and longitude, or masks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.matching import summarise
from xflowcast.labels.reading import Labels
from xflowcast.limits import as_names, check_choice
from xflowcast.scores.engine.alignment import align
from xflowcast.scores.engine.zones import Zones

REGION = "region"
MOST_REGIONS = 1_000
ROUNDING = 1e-4  # degrees: a float32 coordinate on an edge is inside

Box = Mapping[str, tuple[float, float] | slice]
Regions = str | Iterable[str] | Mapping[str, Box | xr.DataArray] | xr.DataArray | xr.Dataset

STANDARD: dict[str, list[Box]] = {
    "global": [{}],
    "tropics": [{"lat": (-20, 20)}],
    "extra-tropics": [{"lat": (-90, -20)}, {"lat": (20, 90)}],
    "northern-hemisphere": [{"lat": (20, 90)}],
    "southern-hemisphere": [{"lat": (-90, -20)}],
    "europe": [{"lat": (35, 75), "lon": (-12.5, 42.5)}],
    "north-america": [{"lat": (25, 60), "lon": (-120, -75)}],
    "north-atlantic": [{"lat": (25, 65), "lon": (-70, -10)}],
    "north-pacific": [{"lat": (25, 60), "lon": (145, -130)}],
    "east-asia": [{"lat": (25, 60), "lon": (102.5, 150)}],
    "ausnz": [{"lat": (-45, -12.5), "lon": (120, 175)}],
    "arctic": [{"lat": (60, 90)}],
    "antarctic": [{"lat": (-90, -60)}],
}
_AXES = {"lat": "latitude", "latitude": "latitude", "lon": "longitude", "longitude": "longitude"}


def read_regions(
    given: Regions, forecast: Labels, averaged: Mapping[str, tuple[str, ...]]
) -> tuple[xr.Variable, dict[str, Zones]]:
    """Return labels along `region`, and the zones of each variable, given what it averages."""
    if REGION in forecast.data.dims:
        raise InputError(
            f"The forecast already has a {REGION!r} dimension. Keep it with dim=, or rename it."
        )
    regions = _by_name(given)
    if not 0 < len(regions) <= MOST_REGIONS:
        raise InputError(f"Expected 1 to {MOST_REGIONS:,} regions, but got {len(regions):,}.")
    masks = {
        name: {label: _mask(label, region, forecast, name) for label, region in regions.items()}
        for name in averaged
    }
    empty = [label for label in regions if not any(own[label].any() for own in masks.values())]
    if empty and not (isinstance(given, str) and given == "standard"):
        raise InputError(
            f"The regions {empty} are empty: none of the forecast's points is in them"
            f"{_extent(forecast)}. Widen the regions, or leave them out."
        )
    labels, zones = [label for label in regions if label not in empty], {}
    for name, own in masks.items():
        zones[name] = Zones.of([own[label] for label in labels])
        dims = zones[name].index.dims
        if not set(dims) <= set(averaged[name]) - set(forecast.time_dims):
            raise InputError(
                f"Expected regions to lie along dimensions of space that are averaged over, but "
                f"they lie along {list(dims)}, and dim is {list(averaged[name])}. Leave out dim=, "
                "or regions=."
            )
    return xr.Variable(REGION, labels), zones


def _by_name(given: Regions) -> dict[Any, Any]:
    if isinstance(given, xr.DataArray):
        if REGION not in given.dims:
            raise InputError(
                f"Expected masks along {REGION!r}, but got the dimensions {list(given.dims)}. "
                "Name a single mask, as in regions={'land': mask}."
            )
        labels = given[REGION].values.tolist()
        if len(set(labels)) < len(labels):
            raise InputError(f"Expected each region to have its own name, but got {labels}.")
        return {label: given.isel({REGION: n}, drop=True) for n, label in enumerate(labels)}
    if isinstance(given, Mapping):
        return {
            label: region if isinstance(region, xr.DataArray) else [region]
            for label, region in given.items()
        }
    if not isinstance(given, Iterable):
        raise InputError(f"Expected regions to be 'standard', a dict or masks, but got {given!r}.")
    if (names := as_names(given)) == ("standard",):
        return dict(STANDARD)
    return {
        name: STANDARD[check_choice("a region ('standard' gives all)", name, STANDARD)]
        for name in names
    }


def _mask(label: Any, region: xr.DataArray | list[Box], forecast: Labels, name: str) -> xr.Variable:
    """Return the share of each point that is in a region."""
    if not isinstance(region, xr.DataArray):
        first, *others = (_inside(label, box, forecast, name) for box in region)
        return first | others[0] if others else first
    plain = region.astype("f8").fillna(0).drop_attrs(deep=False).rename(None).compute()
    if plain.min() < 0 or plain.max() > 1 + 1e-6:
        raise InputError(
            f"Expected the mask of {label!r} to be true or false, or shares from 0 to 1, but it "
            f"has {summarise(np.unique(plain))}. Make one for each region, as in mask == 3."
        )
    aligned = align(forecast, plain, f"the mask of {label!r}", broadcast=True, is_measured=False)
    return aligned.take(name, {}).compute(scheduler="synchronous")


def _inside(label: Any, box: Box, forecast: Labels, name: str) -> xr.Variable:
    plane, inside = forecast.plane_for(name), xr.Variable((), True)
    for axis, (low, high) in _sides(label, box).items():
        if (coordinate := getattr(plane, axis)) is None:
            raise InputError(
                f"Expected {name!r} to have a {axis}, to find the region {label!r}. Add that "
                "coordinate, leave the variable out, or pass masks along 'region'."
            )
        degrees = forecast.data[coordinate].variable.to_base_variable().compute().astype("f8")
        if axis == "latitude":
            inside = inside & (degrees >= low - ROUNDING) & (degrees <= high + ROUNDING)
        elif high - low < 360:
            inside = inside & (
                (degrees - low + ROUNDING) % 360 <= (high - low) % 360 + 2 * ROUNDING
            )
    return inside


def _sides(label: Any, box: Box) -> dict[str, tuple[float, float]]:
    try:
        ends = {
            _AXES[key]: (x.start, x.stop) if isinstance(x, slice) else x for key, x in box.items()
        }
        sides = {axis: (float(low), float(high)) for axis, (low, high) in ends.items()}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"Expected the region {label!r} to be a mask, or a box such as "
            f"{{'lat': (south, north), 'lon': (west, east)}}, but got {box!r:.80}."
        ) from None
    south, north = sides.get("latitude", (0, 0))
    if not -90 <= south <= north <= 90:
        raise InputError(
            f"Expected the latitudes of {label!r} as (south, north), from -90 to 90, but got "
            f"({south:g}, {north:g})."
        )
    return sides


def _extent(forecast: Labels) -> str:
    if (places := forecast.places(forecast.plane)) is None:
        return ""
    (south, north), (west, east) = ((np.nanmin(x), np.nanmax(x)) for x in places.values)
    return f". It covers latitudes {south:g} to {north:g}, and longitudes {west:g} to {east:g}"
