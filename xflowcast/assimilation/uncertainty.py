"""The one reading of `error`: how far observations may be from the truth."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.decoding import as_dataset, same_kind
from xflowcast.labels.names import find_variable
from xflowcast.labels.thresholds import Thresholds
from xflowcast.labels.units import conversion, units_of

One = float | str | xr.DataArray
ErrorLike = One | Mapping[str, One] | xr.Dataset


def read_errors(error: ErrorLike, observed: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the standard deviation of each variable that has one, in its units and on its dims."""
    names = [str(name) for name in observed.data_vars]
    if not isinstance(error, Mapping):
        return {name: _one(error, observed[name]) for name in names}
    found = {name: find_variable(name, [str(key) for key in error]) for name in names}
    if not any(found.values()):
        raise InputError(
            f"Expected error to name some of the variables {names}, but it has {list(error)}. "
            "Rename its keys, or pass one number for all."
        )
    return {name: _one(error[key], observed[name]) for name, key in found.items() if key}


def _one(given: One, observed: xr.DataArray) -> xr.Variable:
    name = str(observed.name)
    if isinstance(given, xr.DataArray):
        error = _beside(same_kind(as_dataset(given, "error"), given), observed)
    else:
        error = _single(given)
        if units_of(error) and not units_of(observed):
            raise InputError(
                f"The error is {given!r}, but {name!r} has no 'units' attribute to convert it to. "
                "Add one, or give the error as a plain number."
            )
    # An error is a difference, so it takes no offset.
    factor = conversion(units_of(error), units_of(observed), name, observed).factor
    size = error.variable.astype("f8") * abs(factor)
    is_bad = ~((size > 0) & (size < np.inf))
    if is_bad.any() and (is_bad & observed.variable.notnull()).any():
        shown = "missing, infinite, zero or negative at some of them" if size.ndim else repr(given)
        raise InputError(
            f"Expected the error of the observations of {name!r} to be a positive standard "
            f"deviation, but it is {shown}. Give even the best instrument a small one."
        )
    return size


def _single(given: object) -> xr.DataArray:
    try:
        (level,) = (read := Thresholds.of(given)).each  # type: ignore[arg-type]
        if read.coordinate is None and isinstance(level, xr.DataArray):
            return level
    except ValueError:
        pass
    raise InputError(
        "Expected error to be a positive number, text such as '0.5 K', a DataArray, or a dict with "
        f"one for each variable, but got {given!r:.60}."
    )


def _beside(error: xr.DataArray, observed: xr.DataArray) -> xr.DataArray:
    if surplus := [dim for dim in error.dims if dim not in observed.dims]:
        raise InputError(
            f"Expected error to lie along the dimensions of the observations, "
            f"{list(observed.dims)}, but it has {surplus}. Rename them, or select from it."
        )
    try:
        return xr.align(observed, error, join="left", copy=False)[1]
    except ValueError as problem:
        raise InputError(
            f"Expected error to have the labels of the observations, but it has "
            f"{dict(error.sizes)} and they have {dict(observed.sizes)}. Give both the same."
        ) from problem
