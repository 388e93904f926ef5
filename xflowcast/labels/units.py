"""Read unit strings as geoscience files spell them, and convert between them."""

from __future__ import annotations

import re
import sys
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.quantities import DIFFERENCE, is_anomaly, is_salinity, may_be_water

Values = TypeVar("Values", bound=Any)

_DEGREE_SIGN = r"(deg(rees?)?\.?[ _]?|[°º] ?)"
_DEGREE = _DEGREE_SIGN + "?"
_DELTA = "(delta_|Δ)"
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
    # In a product, as in "degC day-1", a degree is a difference (CF 3.1.2).
    rf"(?i){_DELTA}?({_DEGREE_SIGN}(c|celsius|k|kelvin)\b|\bcelsius\b|℃)": "K",
    rf"(?i){_DELTA}?({_DEGREE_SIGN}(f|fahrenheit)\b|\bfahrenheit\b|℉)": "degR",
    r"\bhrs?\b": "hour",
    r"\bmon\b": "month",
    r"\b(?:[A-Z][a-z]{3,}|[A-Z]{4,}|DAY|Day|MM)\b": lambda word: word[0].lower(),
}
_WATER_DENSITY = "1000 kg/m**3"
# UDUNITS reads most of pint's names, but of its symbols only these: its "a" is not a year.
_SHARED_SYMBOLS = re.compile(r"([nµmcdhkMGT]|da)?(m|g|s|K|Pa|bar|W|J|N|Hz|mol|l)|h|min|rad|%|ppm")
_SHARED_NAMES = {
    "degree_Celsius": "degC",
    "degree_Fahrenheit": "degF",
    "degree_Rankine": "degR",
    "delta_degree_Celsius": "K",
    "delta_degree_Fahrenheit": "degR",
    "kilowatt_hour": "kW h",
    "mile_per_hour": "mile/hour",
    "kilometer_per_hour": "km/h",
    "meter_per_second": "m/s",
    "permille": "g/kg",
}
_SINGLE_DIGITS = 6  # that float32 keeps of any decimal
_DOUBLE_DIGITS, _FACTOR_ERROR = 9, 1e-11  # a factor has 12 digits
_POWERS_OF_TEN = np.array([float(10**n) for n in range(60)])
_CACHED_VALUES = 2**13


@dataclass(frozen=True)
class Conversion:
    """``target = source * factor + offset``."""

    factor: float = 1.0
    offset: float = 0.0

    def apply(self, values: Values) -> Values:
        return values if self == Conversion() else values * self.factor + self.offset

    def undo(self, values: Values) -> Values:
        return values if self == Conversion() else (values - self.offset) / self.factor

    def exactly(self, values: np.ndarray | float) -> np.ndarray:
        """Convert to float64, so that a value on a threshold stays on it.

        A float32 0.2 mm gives the very number 0.0002 m. No value moves by more than its own
        rounding, or that of the factor.
        """
        given = np.asarray(values)
        flat, converted = given.ravel(), np.empty(given.size)
        with np.errstate(invalid="ignore", over="ignore"):
            for first in range(0, flat.size, _CACHED_VALUES):
                some = slice(first, first + _CACHED_VALUES)
                converted[some] = self._exactly(flat[some])
        return converted.reshape(given.shape)

    def _exactly(self, given: np.ndarray) -> np.ndarray:
        meant = self._meant(given) if given.dtype == "f4" else given.astype("f8")
        converted, size = self.apply(meant), self._size(meant)
        short = _rounded(converted, size, _DOUBLE_DIGITS)[0]
        return np.where(np.abs(short - converted) <= _FACTOR_ERROR * size, short, converted)

    def _meant(self, single: np.ndarray) -> np.ndarray:
        """Return the shortest decimal, in either units, that each float32 may stand for."""
        wide = single.astype("f8")
        ours, our_digits = _rounded(wide, np.abs(wide), _SINGLE_DIGITS)
        theirs, their_digits = _rounded(self.apply(wide), self._size(wide), _SINGLE_DIGITS)
        theirs = self.undo(theirs)
        is_ours, is_theirs = (x.astype("f4") == single for x in (ours, theirs))
        both = is_ours & is_theirs & (np.abs(ours - theirs) > _FACTOR_ERROR * np.abs(wide))
        roundness = [
            np.gcd(digits[both].astype(int), 10**_SINGLE_DIGITS)
            for digits in (our_digits, their_digits)
        ]
        is_ours[both] = roundness[0] >= roundness[1]
        return np.where(is_ours, ours, np.where(is_theirs, theirs, wide))

    def _size(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(np.abs(values * self.factor), abs(self.offset)))


def _rounded(values: np.ndarray, size: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
    """Round to some significant digits of `size`. Also return those digits, as a whole number."""
    places = digits - 1 - np.floor(np.log10(np.where(size > 0, size, 1))).astype(int)
    # Powers of ten are exact, as their inverses would not be.
    up, down = (_POWERS_OF_TEN.take(n, mode="clip") for n in (places, -places))
    whole = np.rint(values * up / down)
    return whole * down / up, whole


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
    is_delta = any(re.match(_DELTA, units) for units in (source, target))
    return Conversion(found.factor) if is_delta or is_anomaly(*arrays) else found


def difference_units(units: str) -> str:
    """Return the units of an error or a spread, which have no offset: K for degC, degR for degF."""
    return {"K": "K", "degC": "K", "degF": "degR", "degR": "degR"}.get(_respell(units), units)


def is_temperature(units: str | None) -> bool:
    return difference_units(units or "") in ("K", "degR")


def dequantify(data: xr.Dataset) -> xr.Dataset:
    """Move the units of pint quantities into attributes."""
    # Importing pint_xarray would change the settings of the user's registry.
    quantity = getattr(sys.modules.get("pint"), "Quantity", ())
    found = {n: v._data.units for n, v in data.variables.items() if isinstance(v._data, quantity)}
    indexes = [index for index in data.xindexes.values() if type(index).__name__ == "PintIndex"]
    for index in indexes:
        found |= {name: units for name, units in vars(index)["units"].items() if units is not None}
    if not found:
        return data
    if indexes:
        data = data.pint.dequantify()
    else:
        plain = {name: data.variables[name] for name in found}
        data = data.assign({name: v.copy(data=v.data.magnitude) for name, v in plain.items()})
    for name, units in found.items():
        data.variables[name].attrs = data.variables[name].attrs | attributes_of(units)
    return data


def attributes_of(units: Any) -> dict[str, str]:
    """Return CF's attributes for pint's units, in a spelling that both UDUNITS and pint read."""
    powers = dict((1 * units).unit_items())
    above: list[str] = []
    below: list[str] = []
    for name, power in powers.items():
        symbol = f"{type(units)(name):~D}".replace("μ", "µ")
        text = _SHARED_NAMES.get(name, symbol if _SHARED_SYMBOLS.fullmatch(symbol) else name)
        text = f"({text})" if re.search("[ /]", text) and powers != {name: 1} else text
        (above if power > 0 else below).append(text + f"^{abs(power):g}" * (abs(power) != 1))
    attrs = {"units": "/".join([" ".join(above) or "1", *below])}
    is_difference = any(name.startswith("delta_") for name in powers)
    return attrs | DIFFERENCE if is_difference else attrs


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
