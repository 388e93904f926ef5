"""Put thresholds on a forecast's labels, and in its units."""

from __future__ import annotations

from contextlib import suppress

import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.pairing.cautions import warn_of_gaps
from xflowcast.labels.rates import Rate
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
        return _converted(threshold.variable.to_base_variable(), convert)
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
        taken = _converted(taken, convert)
    stays_lazy = aligned.labels.is_lazy or (forecast.is_lazy and aligned.frames)
    return taken if stays_lazy else taken.compute(scheduler="synchronous")


def _converted(values: xr.Variable, convert: Conversion) -> xr.Variable:
    if convert == Conversion():
        return xr.Variable(values.dims, values.data).astype("f8")
    return xr.apply_ufunc(
        convert.exactly, values, dask="parallelized", output_dtypes=["f8"], keep_attrs=False
    )


def _conversion(forecast: Labels, name: str, threshold: xr.DataArray) -> Conversion:
    """A sum over leads takes an amount, such as "20 mm", or a plain sum of its frames' rates."""
    variable, window = forecast.data[name], forecast.window
    check_units(threshold, variable)
    if threshold.dtype.kind not in "iufb":
        raise InputError(f"Expected the threshold to be numeric, but got {threshold.dtype}.")
    given, wanted = units_of(threshold), units_of(variable)
    readings = [given]
    if window and window.how == "sum" and window.is_sampled and window.unit == "seconds":
        readings.append(f"{given}/{window.interval:.0f} s")
        if rate := Rate.of(given):
            with suppress(InputError):
                amount = conversion(rate.amount, wanted, name, threshold, variable)
                return Conversion(amount.factor * window.interval / rate.seconds)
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
