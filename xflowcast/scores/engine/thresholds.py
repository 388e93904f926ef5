"""Put thresholds on a forecast's labels, and in its units."""

from __future__ import annotations

import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.pairing.cautions import warn_of_gaps
from xflowcast.labels.reading import Labels
from xflowcast.labels.thresholds import THRESHOLD, Thresholds, check_units
from xflowcast.labels.units import Conversion, conversion, units_of
from xflowcast.scores.engine.alignment import align
from xflowcast.scores.engine.operands import choose_chunks


def threshold_values(forecast: Labels, name: str, thresholds: Thresholds) -> xr.Variable:
    """Return thresholds in a variable's units, on some of its dimensions. A list adds one more."""
    values = [_placed(forecast, name, threshold) for threshold in thresholds.each]
    return values[0] if thresholds.coordinate is None else xr.Variable.concat(values, THRESHOLD)


def _placed(forecast: Labels, name: str, threshold: Labelled) -> xr.Variable:
    if isinstance(threshold, xr.DataArray) and not (threshold.ndim or threshold.coords):
        convert = _conversion(forecast, name, threshold)
        return xr.Variable((), convert.apply(threshold.astype("f8").data))
    aligned = align(
        forecast, threshold, "the threshold", broadcast=True, recurs=True, is_measured=False
    )
    field = aligned.data[aligned.counterpart(name)]
    if name == forecast.variables[0]:
        warn_of_gaps(forecast, (), aligned.frames.values(), "the threshold")
    convert = _conversion(forecast, name, field)
    chunks = choose_chunks(forecast.members(name), (ENSEMBLE,))
    taken = aligned.place(field.variable, name, chunks)
    if convert != Conversion() or taken.dtype.kind != "f":
        taken = convert.apply(taken.astype("f8"))
    stays_lazy = aligned.labels.is_lazy or (forecast.is_lazy and aligned.frames)
    return taken if stays_lazy else taken.compute(scheduler="synchronous")


def _conversion(forecast: Labels, name: str, threshold: xr.DataArray) -> Conversion:
    """A sum of rates, such as a week of daily mm/day, also takes an amount, such as "20 mm"."""
    variable, window = forecast.data[name], forecast.window
    check_units(threshold, variable)
    if threshold.dtype.kind not in "iufb":
        raise InputError(f"Expected the threshold to be numeric, but got {threshold.dtype}.")
    given, wanted = units_of(threshold), units_of(variable)
    readings = [given]
    if window and window.how == "sum" and window.is_sampled and window.unit == "seconds":
        readings.append(f"{given}/{window.interval:.0f} s")
    for units in readings:
        try:
            return conversion(units, wanted, name, threshold, variable)
        except InputError:
            continue
    several = (
        f" Select the variables that it is for, or give one for each, as in {{{name!r}: ...}}."
    )
    raise InputError(
        f"Cannot convert the threshold from {given!r} to {wanted!r}, the units of {name!r}. Give "
        f"it in units of that kind, or as a plain number.{several * (len(forecast.variables) > 1)}"
    )
