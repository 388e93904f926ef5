"""Catch values that cannot be measurements."""

from __future__ import annotations

from bisect import bisect_left

import numpy as np

from xflowcast.errors import InputError

_NINES = [
    10.0**digits - last
    for digits in range(2, 8)
    for last in (1, 0.1, 0.01)
    if digits < 5 or last == 1
]
_HUGE = [first * 10.0**power for power in range(8, 30) for first in (1, 9.99, 9.999)]
_INTEGER_LIMITS = [-32768, -32767, 32767, 65535, -(2**31), 2**31 - 1]
# A positive 99.9 is too often real, as rain or humidity, to count.
_CODES = sorted(
    [
        *(-x for x in (*_NINES, *_HUGE, 8888, 7777, 99999.9)),
        *_NINES[3:],
        99999.9,
        *_HUGE,
        *_INTEGER_LIMITS,
    ]
)
_ROUNDING = 2e-7  # of float32
_BEYOND_PHYSICS = 1e30


def suspect(low: float, high: float) -> bool:
    """Whether values with these extremes need `screen`. Nearly all do not."""
    return any(abs(extreme) >= _BEYOND_PHYSICS or _is_code(extreme) for extreme in (low, high))


def screen(values: np.ndarray, variable: str) -> None:
    """Raise if the values hold an infinity or a fill value that was never decoded."""
    if values.size == 0 or values.dtype.kind != "f":
        return
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        if np.isinf(extreme):
            raise InputError(
                f"{variable!r} holds infinite values. Mark them as missing with "
                "ds.where(np.isfinite(ds))."
            )
        if abs(extreme) >= _BEYOND_PHYSICS or (
            _is_code(extreme) and _stands_apart(extreme, values, variable)
        ):
            raise InputError(
                f"{variable!r} holds {extreme:g}, which looks like an undecoded fill value. Mark "
                f"it as missing by setting attrs['_FillValue'] = {extreme!s} on the variable."
            )


def _is_code(value: float) -> bool:
    value = float(value)
    slack = _ROUNDING * abs(value)
    above = bisect_left(_CODES, value - slack)
    return above < len(_CODES) and abs(_CODES[above] - value) <= slack


def _stands_apart(code: float, values: np.ndarray, variable: str) -> bool:
    """A code counts only far from the rest: 999.9 is a pressure, and -999 can be an anomaly."""
    if 0 < code < 1e4 and variable.casefold().startswith("vis"):
        return False  # airports report any good visibility as 9999 m
    rest = values[(values != code) & ~np.isnan(values)].astype("f8")
    if rest.size == 0:
        return bool(code <= -999 or code > 1e5 or (code > 1000 and values.size > 8))
    gap, extent = np.abs(rest - code).min(), np.ptp(rest)
    if gap <= abs(code) / 2:
        return False
    if code < 0:
        return bool(rest.min() >= 0 or gap > extent / 2)
    # A flood is far above the other flows, so skewed data must leave a wider gap.
    is_skewed = rest.min() >= 0 and rest.max() > 4 * np.median(rest)
    return bool(gap > (3 if is_skewed else 1.5) * extent)
