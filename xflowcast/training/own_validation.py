"""A user's own validation data, joined to the record as frames that are never trained on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.matching import summarise
from xflowcast.labels.series import Series
from xflowcast.labels.units import conversion, units_of

HELD = "__held_out__"  # a coordinate that is true along the validation data


def with_validation(series: Series, given: Labelled, sample_dims: tuple[str, ...]) -> Series:
    """Join them along time or, if they share times, along their runs."""
    other, ours = Series.of(given, "validation"), series.data
    theirs = other.data.rename({other.dim: series.dim} if other.dim != series.dim else {})
    shared = np.intersect1d(series.times, other.times)
    if shared.size and not sample_dims:
        raise InputError(
            f"The validation data repeats the times {summarise(shared)} of the training data. "
            "Select other times for it, or name independent runs with sample_dims=."
        )
    dim = sample_dims[0] if shared.size else series.dim
    moving = [name for name, array in ours.data_vars.items() if dim in array.dims]
    if lacking := [name for name in moving if name not in theirs]:
        raise InputError(f"The validation data lacks {lacking}. Give it the same variables.")
    converted = {}
    for name in moving:
        convert = conversion(units_of(theirs[name]), units_of(ours[name]), str(name), theirs[name])
        converted[name] = convert.apply(theirs[name])
    parts = [
        part.chunk().assign_coords({HELD: (dim, np.full(part.sizes[dim], is_held))})
        for part, is_held in ((ours[moving], False), (xr.Dataset(converted), True))
    ]
    try:
        joined = xr.concat(parts, dim, coords="minimal", compat="override", join="exact")
    except ValueError as error:
        raise InputError(
            f"Expected the validation data on the same labels as the training data. {error}"
        ) from error
    whole = Series.of(ours.drop_dims(dim).assign(joined.data_vars))
    return replace(whole, labels=replace(whole.labels, is_array=series.labels.is_array))


def held_frames(series: Series, runs: dict[str, int]) -> np.ndarray | None:
    """Return (run, time), in order of time, of the frames that the user holds out."""
    if HELD not in series.data.coords:
        return None
    held = series.data[HELD].variable.set_dims({**runs, series.dim: len(series.times)}).values
    return held.reshape(-1, len(series.times))[:, np.argsort(series.times)]
