"""Catch values that cannot be measurements."""

from __future__ import annotations

import numpy as np

from xflowcast.errors import InputError

_FILL_VALUES = np.array(
    [-999, -999.9, -999.99, -9999, -9999.9, -32767, -32768, -99999, -999999, -1e20, 1e20]
)
_BEYOND_PHYSICS = 1e30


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
        if abs(extreme) >= _BEYOND_PHYSICS or _stands_apart(extreme, values):
            raise InputError(
                f"{variable!r} holds {extreme:g}, which looks like an undecoded fill value. Mark "
                f"it as missing by setting attrs['_FillValue'] = {float(extreme)!r} on the "
                "variable."
            )


def _stands_apart(extreme: float, values: np.ndarray) -> bool:
    """A usual fill value counts as one only far from the rest: an anomaly can be -999."""
    if not np.isclose(extreme, _FILL_VALUES, rtol=1e-6).any():
        return False
    rest = values[(values != extreme) & ~np.isnan(values)]
    if rest.size == 0:
        return True
    gap = np.abs(rest - extreme).min()
    return bool(gap > 3 * np.ptp(rest) and gap > abs(extreme) / 2)
