"""What a value is over time: an instant, a mean, an extreme or an amount."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

import xarray as xr

from xflowcast.labels.quantities import wording_of
from xflowcast.labels.rates import Rate
from xflowcast.labels.units import units_of

CELL_METHODS = {"mean": "mean", "sum": "sum", "min": "minimum", "max": "maximum"}
POINT = "point"
_HOWS = {method: how for how, method in CELL_METHODS.items()} | {POINT: POINT}
_TIME_NAMES = {"time", "valid_time", "t", "forecast_period", "lead_time", "step"}
# GRIB's "instant" is left out, since it stays on whatever mean is taken of the values.
_STEP_TYPES = {"accum": "sum", "avg": "mean", "min": "min", "max": "max"}
_FALLEN = re.compile(
    r"precip(?!itable)|rain|snowfall|runoff|evap|\b(tp|cp|lsp|pr|prcp|prec|ppt|apcp|rr)\b"
)
_DEPTH = re.compile(r"[mc]?m|in(ch(es)?)?|kg\W*m\W*2|m of water.*")
_ENERGY = re.compile(r"[km]?j\W*m\W*2|[kmg]?wh")


@dataclass(frozen=True)
class Statistic:
    """`how` is a key of CELL_METHODS, POINT, or None if nothing says.

    Only CF's cell methods state it. Names, units and GRIB's step type suggest it.
    """

    how: str | None = None
    is_stated: bool = False

    @property
    def covers_time(self) -> bool:
        return self.how not in (None, POINT)


def methods_over_time(array: xr.DataArray, names: Collection[str] = ()) -> list[str]:
    """Return the known cell methods along time, in the order in which they were applied."""
    text = re.sub(r"\(.*?\)", "", str(array.attrs.get("cell_methods", "")))
    return [
        _HOWS[method]
        for axes, method in re.findall(r"((?:\w+: *)+)(\w+)", text)
        if method in _HOWS and set(re.findall(r"\w+", axes)) & {*_TIME_NAMES, *names}
    ]


def statistic_of(
    array: xr.DataArray, names: Collection[str] = (), *, before_last: bool = False
) -> Statistic:
    """`names` are those of the data's times. `before_last` looks under a window."""
    methods = methods_over_time(array, names)[: -1 if before_last else None]
    units = (units_of(array) or "").casefold()
    if methods:
        # CF's mean of a rate is often written as a sum, and a rate is never an amount.
        return Statistic("mean" if methods[-1] == "sum" and Rate.of(units) else methods[-1], True)
    if how := _STEP_TYPES.get(str(array.attrs.get("GRIB_stepType"))):
        return Statistic("mean" if how == "sum" and Rate.of(units) else how)
    is_depth = _FALLEN.search(wording_of(array)) and _DEPTH.fullmatch(units)
    return Statistic("sum" if is_depth or _ENERGY.fullmatch(units) else None)
