"""What kind of quantity a variable holds, as far as its name and attributes say."""

from __future__ import annotations

import re
from math import tau

import xarray as xr

_ANOMALY = re.compile(
    r"anomal|\banoms?\b|\b(sst|sat|tas)a\b|\bdifference\b|\bdeparture|\bchange in\b"
    r"|\bbias\b(?!.(corr|adj))"
    r"|standard deviation|standard error|\bspread\b|(diurnal|daily) (temperature )?range"
)
_DIRECTION = re.compile(r"direction|\b(wdir|wind ?dir|wd|wdd|dd|mwd|drct)(10m?)?\b|\bdir\b")
RADIANS = ("rad", "radian", "radians")
_DEGREES = re.compile(r"(deg(rees?)?|°)[ _]?(t|true|n|north|from north)?")
_WATER = re.compile(
    r"precip|rain|snowfall|water|runoff|evap|transpiration|moisture|melt|\b(lwe|swe|tp|pr|prcp)\b"
)
_FROZEN_DEPTH = re.compile(r"(snow|ice)(fall)? ?(depth|thickness|height)|thickness of snow")
_WATER_EQUIVALENT = re.compile(r"water equivalent|\b(lwe|swe)\b")


def is_anomaly(variable: xr.DataArray) -> bool:
    """Whether values are differences, which have either sign and take no offset between units."""
    return bool(_ANOMALY.search(_wording(variable, "units_metadata", "cell_methods")))


def is_direction(variable: xr.DataArray) -> bool:
    """Whether values are compass directions, so that 359 degrees is next to 1."""
    return full_turn(variable) is not None


def full_turn(variable: xr.DataArray) -> float | None:
    """Return one turn in a direction's own units, or None for any other variable."""
    wording, units = _wording(variable), str(variable.attrs.get("units", "")).strip().casefold()
    if not _DIRECTION.search(wording) or re.search("spread|width|directional|shear", wording):
        return None
    if _DEGREES.fullmatch(units) or (not units and re.search("(from|to|wind) direction", wording)):
        return 360.0
    return tau if units in RADIANS else None


def may_be_water(variable: xr.DataArray) -> bool:
    """Whether a kilogram of it on a square metre can be taken as a millimetre."""
    wording = _wording(variable, "units")
    if _FROZEN_DEPTH.search(wording) and not _WATER_EQUIVALENT.search(wording):
        return False
    is_named = variable.attrs.get("standard_name", "unknown") != "unknown"
    return not is_named or bool(_WATER.search(wording)) or "snow amount" in wording


def is_salinity(variable: xr.DataArray) -> bool:
    return "salinity" in _wording(variable)


def _wording(variable: xr.DataArray, *more: str) -> str:
    keys = ("standard_name", "long_name", *more)
    texts = (variable.name, *(variable.attrs.get(key, "") for key in keys))
    return " ; ".join(map(str, texts)).casefold().replace("_", " ")


def subject_of(array: xr.DataArray) -> dict[str, str]:
    """Return attributes that say what a result is about, since its name and units are its own."""
    quantity = array.attrs.get("long_name") or array.attrs.get("standard_name")
    stated = {"quantity": quantity, "quantity_units": array.attrs.get("units")}
    return {key: str(value) for key, value in stated.items() if value}
