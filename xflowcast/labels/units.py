"""Read unit strings as geoscience files spell them, and convert between them."""

from __future__ import annotations

import re
import sys
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, TypeVar

import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.quantities import is_anomaly, is_salinity, may_be_water

Values = TypeVar("Values", bound=Any)

_DEGREE = r"(deg(rees?)?\.?[ _]?|[°º] ?)?"
_PRACTICAL_SALINITY = r"psu|pss(-?78)?|practical[ _]salinity[ _]units?"
# Whole strings that pint fails on or, worse, reads as something else: millibarn, coulomb, -1.
_SPELLINGS = {
    _DEGREE + r"k(elvins?)?": "K",
    _DEGREE + r"(c|celsius|centigrade)|℃": "degC",
    _DEGREE + r"f(ahrenheit)?|℉": "degF",
    r"(deg(rees?)?|°)[ _]?(t|true|from north)?": "degree",
    r"mb|mbars?|millibars?|hpa": "hPa",
    r"gpm|geopotential met(er|re)s?": "m",
    r"gpdam": "dam",
    r"\(0 ?- ?1\)|0 ?- ?1|~|-|1|unitless|none|fraction|proportion": "dimensionless",
    r"%|per ?cent(age)?": "percent",
    _PRACTICAL_SALINITY + r"|‰": "0.001",
    r"kts?|kn|knots?": "knot",
    r"km/?hr?|kph": "km/hour",
    r"cumecs?|cms": "m**3/s",
    r"cfs": "ft**3/s",
    r"ppmv?": "1e-6",
    r"ppbv?": "1e-9",
    r"oktas?": "0.125",
}
# Parts of a string, in the order in which they are rewritten.
_REWRITES = {
    r"(?i) (of )?(liquid )?water( equivalent)?| w\.?e\.?$": "",
    r"[{}]": "",
    r"(?<=[A-Za-z\d])\.(?=[A-Za-z])": " ",
    r"/ ?(\d+) ?([A-Za-z]+)": r"/(\1 \2)",
    r"(?<=[A-Za-z])(?<!\d[eE])(-?\d+)": r"**\1",
    r"\bhrs?\b": "hour",
    r"\bmon\b": "month",
    r"\b(?:[A-Z][a-z]{3,}|[A-Z]{4,}|DAY|Day|MM)\b": lambda word: word[0].lower(),
}
_WATER_DENSITY = "1000 kg/m**3"


@dataclass(frozen=True)
class Conversion:
    """``target = source * factor + offset``."""

    factor: float = 1.0
    offset: float = 0.0

    def apply(self, values: Values) -> Values:
        return values if self == Conversion() else values * self.factor + self.offset

    def undo(self, values: Values) -> Values:
        return values if self == Conversion() else (values - self.offset) / self.factor


def units_of(data: xr.DataArray) -> str | None:
    return str(data.attrs.get("units", "")).strip() or None


def conversion(
    source: str | None, target: str | None, variable: str, *arrays: xr.DataArray
) -> Conversion:
    """Return the conversion between two units. Data that states none is taken as it is.

    `arrays` say what is measured: an anomaly takes no offset, and water may be a mass or a depth.
    """
    if source is None or target is None or source == target:
        return Conversion()
    ours, theirs = _respell(source), _respell(target)
    is_salt = any(map(is_salinity, arrays)) or any(
        re.fullmatch(_PRACTICAL_SALINITY, units, re.IGNORECASE) for units in (source, target)
    )
    if is_salt:  # CF gives practical salinity the units "1", for the same numbers as "1e-3"
        ours, theirs = (units.replace("dimensionless", "0.001") for units in (ours, theirs))
    if ours == theirs:
        return Conversion()
    try:
        found = _convert(ours, theirs, all(map(may_be_water, arrays)))
    except Exception as error:  # pint's parser lets many kinds through, AssertionError included
        raise InputError(
            f"Cannot convert {variable!r} from {source!r} to the expected {target!r}. Convert the "
            "values yourself, or correct its 'units' attribute."
        ) from error
    return Conversion(found.factor) if any(map(is_anomaly, arrays)) else found


def difference_units(units: str) -> str:
    """Return the units of an error or a spread: one degree Celsius of error is one kelvin."""
    return {"K": "K", "degC": "K", "degF": "delta_degF"}.get(_respell(units), units)


def dequantify(data: xr.Dataset) -> xr.Dataset:
    """Move the units of pint quantities into attributes."""
    if "pint_xarray" in sys.modules and any(
        type(index).__name__ == "PintIndex" for index in data.xindexes.values()
    ):
        return data.pint.dequantify(format="~D")
    # Importing pint_xarray would change the settings of the user's registry.
    quantity = getattr(sys.modules.get("pint"), "Quantity", ())
    plain = {
        name: xr.Variable(
            v.dims, v.data.magnitude, v.attrs | {"units": f"{v.data.units:~D}"}, v.encoding
        )
        for name, v in data.variables.items()
        if isinstance(v._data, quantity)
    }
    return data.assign(plain) if plain else data


def _respell(units: str) -> str:
    units = units.strip()
    for pattern, spelling in _SPELLINGS.items():
        if re.fullmatch(pattern, units, re.IGNORECASE):
            return spelling
    for pattern, replacement in _REWRITES.items():
        units = re.sub(pattern, replacement, units)  # type: ignore[call-overload]
    return units


@lru_cache(maxsize=256)
def _convert(source: str, target: str, is_water: bool) -> Conversion:
    registry = _registry()
    ours, theirs = (registry.Quantity(registry(units)) for units in (source, target))
    if is_water and ours.dimensionality != theirs.dimensionality:
        density = registry(_WATER_DENSITY)
        is_mass = "[mass]" in ours.dimensionality
        if (theirs if is_mass else ours).dimensionality["[length]"] == 1:
            ours = ours / density if is_mass else ours * density
    zero, one = (
        registry.Quantity(value * ours.magnitude, ours.units).m_as(theirs.units) / theirs.magnitude
        for value in (0.0, 1.0)
    )
    return Conversion(float(f"{one - zero:.12g}"), float(zero))


@cache
def _registry() -> Any:
    """A private registry, so that the user's own is never changed."""
    import pint

    return pint.UnitRegistry()
