"""The bounds of a variable, and the scale on which its errors are nearest to Gaussian."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from xflowcast.labels.quantities import is_anomaly
from xflowcast.labels.units import is_temperature, units_of

Bounds = tuple[float | None, float | None]

ROUNDING = 1e-6  # of the largest value: packed files hold zeros that are slightly negative
SKEWED = 0.5  # standard deviation over mean, from which the bound shapes a positive variable


class Scale(NamedTuple):
    """Bounds, which may be infinite, and whether to take the root of the height above the lower."""

    lower: float
    upper: float
    is_root: bool

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Return a new array. Values past a bound stay apart: a biased model has many."""
        values = values.astype("f8", order="C")
        if not self.is_root:
            return values
        values -= self.lower
        return np.asarray(np.copysign(np.sqrt(np.abs(values)), values))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        values = values.clip(min=0) ** 2 + self.lower if self.is_root else values
        return values.clip(self.lower, self.upper)

    @property
    def ends(self) -> tuple[float, float]:
        """The bounds after `forward`."""
        return (0.0, np.inf) if self.is_root else (self.lower, self.upper)


def summarise_truth(truth: xr.Variable, starts: str) -> xr.Variable:
    """Return (start, statistic) over all places: least, greatest, count, sum, sum of squares."""
    others = [dim for dim in truth.dims if dim != starts]
    plain = truth.astype("f8")
    extremes = plain.fillna(np.inf).min(others), plain.fillna(-np.inf).max(others)
    sums = (x.sum(others) for x in (plain.notnull(), plain.fillna(0), plain.fillna(0) ** 2))
    return xr.Variable.concat([*extremes, *sums], "statistic").transpose(starts, "statistic")


def choose_scale(summary: np.ndarray, variable: xr.DataArray, given: Bounds | None) -> Scale:
    """Take what was given, or infer 0, 1 and 100 as bounds from what `summarise_truth` found."""
    least, greatest = summary[:, 0].min(), summary[:, 1].max()
    count, total, squares = summary[:, 2:].sum(0)
    if given is not None:
        lower = -np.inf if given[0] is None else given[0]
        upper = np.inf if given[1] is None else given[1]
    else:
        lower, upper = _inferred_bounds(least, greatest, variable)
    mean = total / max(count, 1)
    variance = squares / max(count, 1) - mean**2
    is_skewed = upper == np.inf and variance > (SKEWED * (mean - lower)) ** 2
    return Scale(float(lower), float(upper), bool(is_skewed))


def _inferred_bounds(least: float, greatest: float, variable: xr.DataArray) -> tuple[float, float]:
    units = units_of(variable) or ""
    if least < -ROUNDING * abs(greatest) or is_temperature(units) or is_anomaly(variable):
        return -np.inf, np.inf
    is_share = {1.0: units in ("1", "(0 - 1)", "fraction"), 100.0: units in ("%", "percent")}
    for whole, is_stated in is_share.items():
        if greatest <= whole * (1 + ROUNDING) and (
            (is_stated and greatest > whole / 2)
            or (greatest >= whole * (1 - ROUNDING) and not units)
        ):
            return 0.0, whole
    return 0.0, np.inf
