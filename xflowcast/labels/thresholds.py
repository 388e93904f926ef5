"""The one reading of a threshold: a number, text with units, a list of those, or a field."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.decoding import as_dataset, same_kind
from xflowcast.labels.units import attributes_of, conversion, units_of

THRESHOLD = "threshold"
MOST_THRESHOLDS = 1_000

Level = float | str
Threshold = Level | Sequence[Level] | np.ndarray | Mapping[str, Level] | xr.DataArray | xr.Dataset

_NUMBER_AND_UNITS = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^,]*)")


@dataclass(frozen=True)
class Thresholds:
    """What a user gave as a threshold, before it is put on a forecast's labels.

    Attributes
    ----------
    each
        One field for each threshold, with its units in its attributes if it has any.
    texts
        What to call each in a name, such as "10 mm/day".
    coordinate
        Labels along `threshold` if there was a list, and otherwise None.
    """

    each: tuple[Labelled, ...]
    texts: tuple[str, ...]
    coordinate: xr.Variable | None = None

    @classmethod
    def of(cls, given: Threshold, argument: str = THRESHOLD) -> Thresholds:
        if isinstance(given, xr.DataArray | xr.Dataset):
            return cls._of_field(given)
        if isinstance(given, Mapping):
            levels = {name: _level(value, argument) for name, value in given.items()}
            text = ", ".join(f"{_text(level)} for {name}" for name, level in levels.items())
            return cls((xr.Dataset(levels),), (text,))
        if not isinstance(given, list | tuple | range) and not getattr(given, "ndim", 0):
            level = _level(given, argument)
            return cls((level,), (_text(level),))
        assert not isinstance(given, float | int)
        if not 0 < len(given) <= MOST_THRESHOLDS:
            raise InputError(
                f"Expected {argument} to list 1 to {MOST_THRESHOLDS:,} values, but got "
                f"{len(given):,}."
            )
        each = tuple(_level(value, argument) for value in given)
        return cls(each, tuple(map(_text, each)), _coordinate(each))

    @classmethod
    def _of_field(cls, field: Labelled) -> Thresholds:
        field = same_kind(as_dataset(field, "the threshold"), field)
        dim = next((dim for dim in (THRESHOLD, "quantile") if dim in field.dims), None)
        if dim is None:
            field = field.drop_vars("quantile", errors="ignore")
            return cls((field,), (_text(field),))
        each = tuple(field.isel({dim: n}, drop=True) for n in range(field.sizes[dim]))
        labels = xr.Variable(THRESHOLD, field[dim].values, field[dim].attrs)
        return cls(each, tuple(map(_text, each)), labels)

    @property
    def text(self) -> str:
        return self.texts[0] if self.coordinate is None else "the threshold"


def numbers_in(given: Threshold, like: xr.DataArray, argument: str) -> list[float]:
    """Read numbers, text with units or quantities, in the units of some data or coordinate."""
    numbers = []
    for level in Thresholds.of(given, argument).each:
        if isinstance(level, xr.Dataset) or level.ndim:
            raise InputError(f"Expected {argument} to be numbers, or text such as '500 hPa'.")
        check_units(level, like)
        convert = conversion(units_of(level), units_of(like), str(like.name), level, like)
        numbers.append(float(convert.exactly(level.values) if units_of(level) else level))
    return numbers


def check_units(threshold: xr.DataArray, variable: xr.DataArray) -> None:
    """Refuse "0 degC" for data that might as well be in kelvin."""
    if threshold.attrs.get("is_text") and units_of(variable) is None:
        raise InputError(
            f"The threshold is {_text(threshold)!r}, but {variable.name!r} has no 'units' "
            "attribute to convert it to. Add one, or give the threshold as a plain number."
        )


def _level(given: object, argument: str) -> xr.DataArray:
    if isinstance(given, xr.DataArray) and not given.ndim:
        plain = same_kind(as_dataset(given, argument), given)
        stated = {
            key: plain.attrs[key] for key in ("units", "units_metadata") if key in plain.attrs
        }
        return _with_units(_level(plain.values, argument), stated)
    if hasattr(given, "magnitude") and hasattr(given, "units"):
        return _with_units(_level(given.magnitude, argument), attributes_of(given.units))
    if isinstance(given, np.ndarray | np.floating) and not given.ndim:
        # A float32 is read as it prints.
        given = float(str(given)) if given.dtype == "f4" else given.item()
    if isinstance(given, Real) and not np.isnan(float(given)):
        return xr.DataArray(float(given))
    if isinstance(given, str) and (parts := _NUMBER_AND_UNITS.fullmatch(given.replace("−", "-"))):  # noqa: RUF001
        return _with_units(xr.DataArray(float(parts[1])), {"units": parts[2].strip()})
    raise InputError(
        f"Expected {argument} to be a number, text such as '10 mm/day', a list of those, a dict "
        f"with one for each variable, or a field, but got {given!r:.60}."
    )


def _with_units(level: xr.DataArray, attrs: Mapping[str, str]) -> xr.DataArray:
    return level.assign_attrs(attrs, is_text=1) if attrs.get("units") else level


def _text(level: Labelled) -> str:
    if isinstance(level, xr.Dataset) or level.ndim or level.chunks is not None:
        return "the local threshold"
    units = units_of(level)
    return f"{float(level):g}" + f" {units}" * (units not in (None, "1"))


def _coordinate(levels: Sequence[xr.DataArray]) -> xr.Variable:
    """Label a list with numbers in the first one's units, or with text if only some have units."""
    units = [units_of(level) for level in levels]
    if any(units) and not all(units):
        return xr.Variable(THRESHOLD, [_text(level) for level in levels])
    values = [
        float(conversion(own, units[0], THRESHOLD, *levels).exactly(float(level)))
        for level, own in zip(levels, units, strict=True)
    ]
    return xr.Variable(THRESHOLD, values, {"units": units[0]} if units[0] else {})
