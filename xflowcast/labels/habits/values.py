"""Packed values, fill values, valid ranges and pandas' own types, as plain floats with NaN."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.coding.common import lazy_elemwise_func
from xarray.core.indexing import LazilyIndexedArray

_FILLS = ("_FillValue", "missing_value")
_PACKING = {"scale_factor", "add_offset", *_FILLS}
_RANGES = ("valid_range", "valid_min", "valid_max")
_ROUNDING = 1e-6
_MOST_CODES = 16  # distinct values, such as those for land, coast and lake


def plain_values(data: xr.Dataset) -> xr.Dataset:
    """Decode values, and mark as NaN whatever the attributes say is missing. Nothing loads."""
    data = _replacing(_replacing(data, _without_pandas_types), _unpacked)
    measured = data.drop_vars(list(data.coords))
    changed = _changes(_replacing(measured, _without_rounded_fills), _within_range, measured)
    return data.assign(changed) if changed else data


def _changes(
    data: xr.Dataset, change: Callable[[xr.Variable], xr.Variable], before: xr.Dataset
) -> dict[Hashable, xr.Variable]:
    made = {name: change(variable) for name, variable in data.variables.items()}
    return {name: new for name, new in made.items() if new is not before.variables[name]}


def _replacing(data: xr.Dataset, change: Callable[[xr.Variable], xr.Variable]) -> xr.Dataset:
    changed = _changes(data, change, data)
    return data.assign(changed) if changed else data


def _without_pandas_types(variable: xr.Variable) -> xr.Variable:
    dtype = variable.dtype
    if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype | pd.IntervalDtype):
        return variable
    if not isinstance(dtype, np.dtype):
        column = pd.array(variable.data)
        if dtype.kind not in "iufb":
            return xr.Variable(variable.dims, np.asarray(column), variable.attrs)
        has_holes = column.isna().any()
        values = column.to_numpy("f8", na_value=np.nan) if has_holes else column.to_numpy()
        return xr.Variable(variable.dims, values, variable.attrs)
    if dtype.kind == "O" and isinstance(variable._data, np.ndarray):
        # As nullable columns become when a table is unstacked.
        values = variable.values
        known = ~pd.isna(values)
        kind = pd.api.types.infer_dtype(values[known])
        if kind in ("floating", "integer", "mixed-integer-float", "decimal"):
            return xr.Variable(
                variable.dims, np.where(known, values, np.nan).astype("f8"), variable.attrs
            )
    return variable


def _unpacked(variable: xr.Variable) -> xr.Variable:
    if not _PACKING & variable.attrs.keys() or variable.dtype.kind not in "iuf":
        return variable
    texts = {key: text for key in _FILLS if isinstance(text := variable.attrs.get(key), str)}
    packed = variable.to_base_variable()
    packed.attrs |= {key: pd.to_numeric(text, errors="coerce") for key, text in texts.items()}
    # A fill that the user declares on opened data takes the place of the file's.
    packed.encoding = {k: v for k, v in packed.encoding.items() if k not in packed.attrs}
    alone = xr.Dataset({"packed": packed})  # xarray cannot decode beside a zoned time
    decoded = xr.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False)
    return decoded.variables["packed"]


def _without_rounded_fills(variable: xr.Variable) -> xr.Variable:
    """xarray misses a fill of -999.9 when only one of it and the data is float32."""
    if variable.dtype.kind != "f":
        return variable
    stated = [np.ravel(variable.encoding.get(key, ())) for key in _FILLS]
    fills = [
        float(fill)
        for fills in stated
        if fills.dtype.kind == "f"
        for fill in fills[np.abs(fills) < 1e38]
        if float(np.float32(fill)) != float(f"{fill:.7g}")
        and (fill.dtype != variable.dtype or variable.dtype == "f8")
    ]
    return _masking(variable, partial(_is_near, tuple(fills))) if fills else variable


def _is_near(fills: tuple[float, ...], values: np.ndarray) -> np.ndarray:
    near = [np.abs(values - fill) <= 2e-7 * abs(fill) for fill in fills]
    return np.asarray(np.any(near, axis=0))


def _within_range(variable: xr.Variable) -> xr.Variable:
    stated = {key: np.ravel(variable.attrs[key]) for key in _RANGES if key in variable.attrs}
    is_sound = all(
        ends.dtype.kind in "iuf" and ends.size == 1 + (key == "valid_range")
        for key, ends in stated.items()
    )
    if not stated or not is_sound or variable.dtype.kind not in "iuf":
        return variable
    scale = float(variable.encoding.get("scale_factor", 1))
    offset = float(variable.encoding.get("add_offset", 0))
    is_packed = (scale, offset) != (1, 0)
    if is_packed and all(ends.dtype.kind != "f" for ends in stated.values()):
        # CF states the range of packed data in the packed integers.
        stated = {key: ends.astype("f8") * scale + offset for key, ends in stated.items()}
        variable = variable.copy(deep=False)
        variable.attrs |= {key: ends if ends.size > 1 else ends[0] for key, ends in stated.items()}
    low, high = stated.get(
        "valid_range", [*stated.get("valid_min", [-np.inf]), *stated.get("valid_max", [np.inf])]
    )
    if not low < high:
        return variable
    slack = abs(scale) / 2 * is_packed
    return _masking(variable, partial(_is_outside, float(low), float(high), slack))


def _is_outside(low: float, high: float, slack: float, values: np.ndarray) -> np.ndarray:
    """Find codes and wild values, but not the data itself.

    xarray keeps a range through arithmetic, so anomalies and converted values often lie outside it.
    """
    below, above = low - slack - _ROUNDING * abs(low), high + slack + _ROUNDING * abs(high)
    outside = np.asarray((values < below) | (values > above))
    found = values[outside].astype("f8")
    if not found.size:
        return outside
    are_few = len(np.unique(found)) <= _MOST_CODES
    if not are_few and found.size > np.isfinite(values).sum() / 2:
        return np.zeros_like(outside)
    is_round = np.abs(found - found.round(2)) <= 2e-7 * np.abs(found)
    is_far = np.maximum(low - found, found - high) > (high - low) / 4
    outside[outside] = is_round | is_far
    return outside


def _masking(variable: xr.Variable, find: Callable[[np.ndarray], np.ndarray]) -> xr.Variable:
    dtype = np.result_type(variable.dtype, np.float32)
    if isinstance(variable._data, np.ndarray):
        if not find(variable._data).any():
            return variable
        masked: Any = _masked(find, dtype, variable._data)
    else:
        masked = lazy_elemwise_func(variable._data, partial(_masked, find, dtype), dtype)
        masked = masked if variable.chunks is not None else LazilyIndexedArray(masked)
    return xr.Variable(variable.dims, masked, variable.attrs, variable.encoding)


def _masked(
    find: Callable[[np.ndarray], np.ndarray], dtype: np.dtype, values: np.ndarray
) -> np.ndarray:
    values = np.asarray(values, dtype)
    return np.where(find(values), np.nan, values)
