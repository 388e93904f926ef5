"""Tell from a variable's name, units and values what range it keeps to."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr
from scipy.stats import skew

from xflowcast.labels.quantities import full_turn, is_anomaly
from xflowcast.labels.units import is_temperature, units_of
from xflowcast.statistical.transforms import Circle, Transform

_AMOUNT = re.compile(
    r"precip|rain|snow|discharge|runoff|river|streamflow|speed|gust|concentration|fraction|cover"
    r"|humidity|mixing ratio|moisture|water content|thickness|depth|wave.*height|visibility"
    r"|irradiance|sunshine|down\w* short|chlorophyll|aerosol|albedo|extent|count"
    r"|^(pr|prcp|tp|sic|siconc|tcc|clt|rh|hurs|huss|q|rsds|ssrd|sfcwind)\b"
)
_SHARE = re.compile(r"fraction|cover|ice.*conc|relative humidity|albedo|^(sic|siconc|tcc|clt)\b")
_SIGNED = re.compile(r"temperature|index|eastward|northward|upward|component")
_RATE = re.compile(r"^(mm|kg\W*m\W*2)\W*(s|h|hr|hour|d|day|month)(\W*1)?$|^m\W*3\W*s(\W*1)?$")
_PERCENT = ("%", "percent")
ROUNDING = 1e-3  # of the range: packing and spectral models leave values just past a bound
PILE = 0.005  # the share of values exactly at an end that shows it to be a wall
SKEWED = 1.0
STRAYS, SLIGHT = 0.01, 0.05  # this share of readings may pass a bound, by this share of the range


def infer_transform(variable: xr.DataArray, values: np.ndarray) -> Transform:
    """Return the transform of a variable, given a sample of its values as (frame, ...)."""
    seen = values[np.isfinite(values)].astype("f8")
    if not seen.size:
        return Transform()
    if turn := seen.min() < seen.max() and full_turn(variable):
        return Transform(circle=circle_of(seen, turn))
    names = (variable.name, *map(variable.attrs.get, ("standard_name", "long_name")))
    words = " ".join(str(name) for name in names if name).lower().replace("_", " ")
    units = (units_of(variable) or "").lower()
    if is_anomaly(variable) or _SIGNED.search(words) or is_temperature(units_of(variable)):
        return Transform()
    is_named = bool(_AMOUNT.search(words) or _SHARE.search(words) or _RATE.match(units))
    if not _keeps_to(values, -seen, 0.0, is_named or units in _PERCENT):
        return Transform()

    # A record in percent may seldom pass 1, so only a slight excess is forgiven in a fraction.
    is_fraction = seen.max() <= 1 + SLIGHT and _keeps_to(values, seen, 1.0, is_named)
    whole = 1.0 if is_fraction and units not in _PERCENT else 100.0
    is_named_share = _SHARE.search(words) and (whole == 1 or units in (*_PERCENT, ""))
    is_stated = bool(is_named_share or units in _PERCENT)
    if (is_stated or _piles_at(values, whole)) and _keeps_to(values, seen, whole, is_stated):
        return Transform("identity", 0.0, whole)
    is_skewed = _skewness(values) > SKEWED
    # A long tail above, and values that crowd toward zero without crossing it.
    looks_positive = is_skewed and np.quantile(seen, 0.01) < 0.25 * seen.std()
    if _AMOUNT.search(words) or _RATE.match(units) or _piles_at(values, 0.0) or looks_positive:
        return Transform("sqrt" if is_skewed else "identity", 0.0)
    return Transform()


def _keeps_to(values: np.ndarray, outward: np.ndarray, end: float, is_expected: bool) -> bool:
    """Whether values stay within an end. Faulty readings do not disprove one that is expected.

    `outward` is the finite values, with their sign changed for the lower end of 0.
    """
    span = np.ptp(outward)
    past = outward[outward > end + ROUNDING * span] - end
    if not past.size:
        return True
    # A pile must dwarf what lies beyond it, or it is only the rounding of the readings.
    is_wall = _piles_at(values, end) and (outward == end).sum() >= 10 * past.size
    are_few = past.size <= max(STRAYS * outward.size, 1)
    return bool(
        (is_expected or is_wall) and are_few and (past > SLIGHT * max(span, end)).sum() <= 1
    )


def circle_of(angles: np.ndarray, turn: float) -> Circle:
    """Cut the circle opposite the prevailing direction, and keep the user's own range."""
    centre = np.angle(np.exp(2j * np.pi * angles / turn).mean()) * turn / (2 * np.pi)
    return Circle(turn, -turn / 2 if angles.min() < 0 else 0.0, round(float(centre), 2))


def _varying(values: np.ndarray) -> np.ndarray:
    """Return (frame, point) without the points that never change, such as land filled with 0."""
    flat = values.reshape(len(values), -1)
    return flat[:, np.fmax.reduce(flat) > np.fmin.reduce(flat)]


def _piles_at(values: np.ndarray, end: float) -> bool:
    flat = _varying(values)
    return bool((flat == end).sum() > max(PILE * np.isfinite(flat).sum(), 2))


def _skewness(values: np.ndarray) -> float:
    """Pool departures from each point's own mean, so that a mix of climates is not a skew."""
    flat = _varying(values).astype("f8")
    if not flat.size:
        return 0.0
    standard = (flat - np.nanmean(flat, 0)) / np.nanstd(flat, 0)
    return float(skew(standard[np.isfinite(standard)]))
