"""What kind of quantity a variable holds, as far as its name and attributes say."""

from __future__ import annotations

import re
from collections.abc import Collection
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
_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}
_NO_UNITS = ("", "1", "~", "-", "none", "unitless", "dimensionless", "flag", "index", "n/a")
_CLASS = re.compile(
    r"\b(p?type|class(es|ification)?|categor(y|ical)|codes?|flag|lccs|land ?use)\b|binary mask"
)
_MEASURED = re.compile(r"fraction|concentration|probability|frequency|share|number of|albedo")
_PER_CELL = re.compile(r"(\bper |\bin each |/ ?)(grid ?)?(cell|box|pixel)\b")
DIFFERENCE = {"units_metadata": "temperature: difference"}


def is_anomaly(*variables: xr.DataArray) -> bool:
    """Whether values are differences, which have either sign and take no offset between units.

    The variables measure one thing. What CF's attributes say of any overrules the names of all.
    """
    stated = {_is_stated_difference(variable) for variable in variables} - {None}
    return any(stated or (_ANOMALY.search(wording_of(v, "cell_methods")) for v in variables))


def _is_stated_difference(variable: xr.DataArray) -> bool | None:
    """CF 3.1.2 and appendix E."""
    metadata = str(variable.attrs.get("units_metadata", ""))
    if kind := re.search(r"temperature:\s*(difference|on_scale)", metadata):
        return kind[1] == "difference"
    return (
        True
        if re.search(r":\s*(range|standard_deviation|variance)\b", _methods(variable))
        else None
    )


def is_class_code(variable: xr.DataArray) -> bool:
    """Whether values name classes, such as kinds of soil, so that their mean is meaningless."""
    units = str(variable.attrs.get("units", "")).strip().casefold()
    wording = wording_of(variable, "description")
    if re.search(r"code.?table|categor|class", units):
        return True
    # Measurements have flags too, for land or for no signal.
    if units not in _NO_UNITS or _MEASURED.search(wording):
        return False
    return bool(_FLAGS & variable.attrs.keys() or _CLASS.search(wording))


def is_cell_total(variable: xr.DataArray, dims: Collection[str]) -> bool:
    """Whether values are totals over their cells along these dimensions, as counts are."""
    summed = " ".join(re.findall(r"((?:\w+:\s*)+)sum\b", _methods(variable)))
    is_stated = {"area", "latitude", "longitude", *dims} & set(re.findall(r"\w+", summed))
    return bool(is_stated or _PER_CELL.search(wording_of(variable, "units")))


def _methods(variable: xr.DataArray) -> str:
    """Return the cell methods, without their comments."""
    return re.sub(r"\(.*?\)", "", str(variable.attrs.get("cell_methods", "")))


def is_direction(variable: xr.DataArray) -> bool:
    """Whether values are compass directions, so that 359 degrees is next to 1."""
    return full_turn(variable) is not None


def full_turn(variable: xr.DataArray) -> float | None:
    """Return one turn in a direction's own units, or None for any other variable."""
    wording, units = wording_of(variable), str(variable.attrs.get("units", "")).strip().casefold()
    if not _DIRECTION.search(wording) or re.search("spread|width|directional|shear", wording):
        return None
    if _DEGREES.fullmatch(units) or (not units and re.search("(from|to|wind) direction", wording)):
        return 360.0
    return tau if units in RADIANS else None


def may_be_water(variable: xr.DataArray) -> bool:
    """Whether a kilogram of it on a square metre can be taken as a millimetre."""
    wording = wording_of(variable, "units")
    if _FROZEN_DEPTH.search(wording) and not _WATER_EQUIVALENT.search(wording):
        return False
    is_named = variable.attrs.get("standard_name", "unknown") != "unknown"
    return not is_named or bool(_WATER.search(wording)) or "snow amount" in wording


def is_salinity(variable: xr.DataArray) -> bool:
    return "salinity" in wording_of(variable)


def wording_of(variable: xr.DataArray, *more: str) -> str:
    keys = ("standard_name", "long_name", *more)
    texts = (variable.name, *(variable.attrs.get(key, "") for key in keys))
    return " ; ".join(map(str, texts)).casefold().replace("_", " ")


def subject_of(array: xr.DataArray) -> dict[str, str]:
    """Return attributes that say what a result is about, since its name and units are its own."""
    quantity = array.attrs.get("long_name") or array.attrs.get("standard_name")
    stated = {"quantity": quantity, "quantity_units": array.attrs.get("units")}
    return {key: str(value) for key, value in stated.items() if value}
