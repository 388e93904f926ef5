"""Read unit strings as geoscience files spell them, and convert between them."""

from __future__ import annotations

import re
import sys
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import xarray as xr

from xflowcast.errors import InputError

Values = TypeVar("Values", bound=Any)

# Whole strings that pint fails on or, worse, reads as something else: millibarn, coulomb, -1.
_SPELLINGS = {
    r"(deg(rees?)?[ _]?|°)?k(elvins?)?": "K",
    r"(deg(rees?)?[ _]?|°)?c(elsius)?": "degC",
    r"(deg(rees?)?[ _]?|°)?f(ahrenheit)?": "degF",
    r"mb|millibars?|hpa": "hPa",
    r"gpm|m of water equivalent|m of water": "m",
    r"\(0 ?- ?1\)|~|-|1|unitless|none|fraction|proportion": "dimensionless",
    r"%": "percent",
}
_BARE_EXPONENT = re.compile(r"(?<=[A-Za-z])(-?\d+)")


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


def conversion(source: str | None, target: str | None, variable: str) -> Conversion:
    """Return the conversion between two units. Data that states none is taken as it is."""
    if source is None or target is None or _respell(source) == _respell(target):
        return Conversion()
    import pint_xarray  # noqa: F401  (registers the .pint accessor)

    try:
        probe = xr.DataArray([0.0, 1.0]).pint.quantify(_respell(source), unit_registry=_registry())
        zero, one = probe.pint.to(_respell(target)).pint.magnitude
    except Exception as error:  # pint's parser lets many kinds through, AssertionError included
        raise InputError(
            f"Cannot convert {variable!r} from {source!r} to the expected {target!r}. Convert the "
            "values yourself, or correct its 'units' attribute."
        ) from error
    return Conversion(float(f"{one - zero:.12g}"), float(zero))


def difference_units(units: str) -> str:
    """Return the units of an error or a spread: one degree Celsius of error is one kelvin."""
    return {"K": "K", "degC": "K", "degF": "delta_degF"}.get(_respell(units), units)


def dequantify(data: xr.Dataset) -> xr.Dataset:
    """Move the units of pint quantities into attributes."""
    if "pint" not in sys.modules:
        return data
    import pint

    wrapped = any(isinstance(variable._data, pint.Quantity) for variable in data.variables.values())
    indexed = any(type(index).__name__ == "PintIndex" for index in data.xindexes.values())
    if not wrapped and not indexed:
        return data
    import pint_xarray  # noqa: F401

    return data.pint.dequantify(format="~D")


def _respell(units: str) -> str:
    for pattern, spelling in _SPELLINGS.items():
        if re.fullmatch(pattern, units.strip(), re.IGNORECASE):
            return spelling
    return _BARE_EXPONENT.sub(r"**\1", re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", units))


@cache
def _registry() -> Any:
    """A private registry, so that the user's own is never changed."""
    import pint

    return pint.UnitRegistry(force_ndarray_like=True)
