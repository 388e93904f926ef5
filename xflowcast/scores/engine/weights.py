"""The weight of each point in a score."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.area import SOURCES
from xflowcast.labels.decoding import as_dataset, same_kind
from xflowcast.labels.names import INIT_TIME
from xflowcast.labels.reading import Labels
from xflowcast.scores.engine.alignment import Aligned, align
from xflowcast.scores.engine.operands import Chunks

Weights = Literal["auto"] | xr.DataArray | None


def check_weights(weights: Weights) -> Weights:
    if weights is None or (isinstance(weights, str) and weights == "auto"):
        return weights
    if not isinstance(weights, xr.DataArray):
        raise InputError(
            f"Expected weights to be 'auto', None or a DataArray, but got {weights!r:.60}."
        )
    return weights


def choose_weights(
    weights: Weights,
    forecast: Labels,
    truth: Aligned | None,
    name: str,
    averaged: tuple[str, ...],
    chunks: Chunks,
) -> xr.Variable:
    """Return weights on some of the dimensions of a forecast variable."""
    equal = xr.Variable((), 1.0)
    if isinstance(weights, xr.DataArray):
        weights = same_kind(as_dataset(weights, "the weights"), weights)
        weights = weights.copy(
            data=weights.data.map_blocks(_checked, dtype="f8")
            if weights.chunks
            else _checked(weights.values)
        )
        plain = weights.drop_attrs(deep=False).rename(None)
        if (start := forecast.naming.init_time) in plain.dims and start != INIT_TIME:
            plain = plain.rename({start: INIT_TIME})  # or "time" would be read as the valid time
        aligned = align(forecast, plain, "the weights", broadcast=True, is_measured=False)
        return aligned.complete().take(name, chunks)
    plane = forecast.plane_for(name)
    if weights is None or not set(averaged) & set(plane.dims):
        return equal
    area, source = forecast.areas(plane)
    if truth is not None:
        # A forecast that is a DataArray has lost the bounds and areas that its truth may have.
        theirs = [dim for dim, (own, _) in truth.axes.items() if own in plane.dims]
        better, their_source = truth.labels.areas(truth.labels.plane_within(theirs))
        if SOURCES.index(their_source) > SOURCES.index(source):
            return replace(truth, broadcast=True).place(better, name, chunks)
    return area if set(area.dims) <= set(chunks) else equal


def _checked(weights: np.ndarray) -> np.ndarray:
    # The cosine of 90 degrees is slightly negative in float32.
    if not (np.isfinite(weights) & (weights >= -1e-6 * np.abs(weights).max(initial=0))).all():
        raise InputError(
            "Expected weights to be finite and not negative. Use weights.fillna(0).clip(min=0)."
        )
    return np.asarray(weights, "f8").clip(min=0)
