"""Put the user's predictors on a forecast's starts, leads and places."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.axes import Labelled
from xflowcast.labels.matching import ABSENT, as_text, summarise
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.naming import read_leads
from xflowcast.labels.pairing.timing import last_known_frames
from xflowcast.labels.quantities import full_turn
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import conversion, units_of
from xflowcast.products.calibration import places
from xflowcast.products.calibration.blocks import Starts
from xflowcast.products.calibration.downscaling import Downscaling
from xflowcast.scores.engine.alignment import align
from xflowcast.scores.engine.operands import Chunks, as_dask, screened

MOST_COLUMNS = 1000


@dataclass(frozen=True)
class Column:
    """A predictor, or one part of it: a level, an ensemble's spread, or a direction's sine."""

    variable: str
    part: str
    units: str | None
    is_static: bool

    def __str__(self) -> str:
        return f"{self.variable} ({self.part})" if self.part else self.variable


Columns = dict[Column, xr.Variable]


def read_predictors(given: Labelled | None, forecast: Labels) -> dict[str, Labels]:
    """Describe each variable apart, since each may have its own times, members and grid."""
    if given is None:
        return {}
    whole = Labels.of(given, "predictors", forecast.names)
    numeric = [str(name) for name, x in whole.data.data_vars.items() if x.dtype.kind in "iufb"]
    names = [name for name in numeric if name not in whole.bookkeeping or _is_map(whole, name)]
    if not names:
        raise InputError(f"Expected numeric predictors, but got {list(whole.data.data_vars)}.")
    return {
        name: Labels(whole.data[[name]], f"the predictor {name!r}", False, forecast.names)
        for name in names
    }


def _is_map(predictors: Labels, name: str) -> bool:
    return "bounds" not in predictors.bookkeeping[name] and predictors.data[name].ndim > 0


def columns_of(
    predictors: dict[str, Labels],
    forecast: Labels,
    name: str,
    chunks: Chunks,
    units: dict[str, str | None] | None = None,
) -> Columns:
    """Return lazy columns on some of a forecast variable's dimensions, in their own or `units`."""
    like, found = replace(forecast.with_data(forecast.data[[name]]), is_array=True), {}
    for variable, predictor in predictors.items():
        array = predictor.data[variable]
        wanted = (units or {}).get(variable, units_of(array))
        convert = conversion(units_of(array), wanted, variable, array)
        is_static = not predictor.time_dims
        for label, one in _split(_on_places(predictor, like), like):
            values = screened(as_dask(_placed(one, like, is_static, chunks), chunks), variable)
            if turn := full_turn(array):
                angles = values * (2 * np.pi / turn)
                waves = {"sine": np.sin(angles), "cosine": np.cos(angles)}
                parts = {part: _mean(wave) for part, wave in waves.items()}
            else:
                values = values * convert.factor + convert.offset
                parts = {"": _mean(values)}
                if values.sizes.get(ENSEMBLE, 1) > 1:
                    parts["spread"] = _mean((values - parts[""]) ** 2) ** 0.5
            for part, column in parts.items():
                described = ", ".join(filter(None, [label, part]))
                found[Column(variable, described, wanted, is_static)] = column
            if len(found) > MOST_COLUMNS:
                raise InputError(
                    f"The predictors have over {MOST_COLUMNS} columns, counting each label of "
                    f"the dimensions that the forecast lacks; {variable!r} has "
                    f"{dict(array.sizes)}. Select from it, or rename its dimensions."
                )
    return found


def _mean(values: Any) -> xr.Variable:
    if ENSEMBLE not in values.dims:
        return values
    count = values.notnull().sum(ENSEMBLE)
    return values.sum(ENSEMBLE) / count.where(count > 0)


def _on_places(predictor: Labels, like: Labels) -> Labels:
    if (found := places.on_places(predictor, like)) is not None:
        return found
    return Downscaling.between(predictor, like).moved(predictor)[0]


def _split(predictor: Labels, like: Labels) -> Iterator[tuple[str, Labels]]:
    """Yield a predictor at each label of the dimensions that the forecast lacks."""
    ours = places.dimensions_of(like)
    extra = [d for d in places.dimensions_of(predictor) if places.counterpart(d, ours) is None]
    extra = [d for d in extra if d.name not in like.data.coords]
    labels = [as_text(predictor.data[d.name].values) for d in extra]
    for index in product(*(range(d.size) for d in extra)):
        chosen = dict(zip((d.name for d in extra), index, strict=True))
        words = [f"{dim} {text[n]}" for (dim, n), text in zip(chosen.items(), labels, strict=True)]
        yield ", ".join(words), predictor.with_data(predictor.data.isel(chosen, drop=True))


def _placed(predictor: Labels, like: Labels, is_static: bool, chunks: Chunks) -> xr.Variable:
    array, starts, frames = predictor.data[predictor.variables[0]], Starts.of(like), None
    naming, time_dims = predictor.naming, predictor.time_dims
    if is_static:
        array, frames = array.drop_vars(naming.times, errors="ignore"), {}
    elif naming.times == [naming.valid_time] and len(time_dims) == 1 and like.naming.init_time:
        frames = {time_dims[0]: _known_at_start(predictor, like, starts)}
    has_windows = bool(like.window and predictor.lead_dims)
    options = {"ensemble": True, "broadcast": True, "is_measured": has_windows}
    aligned = align(like, array, predictor.what, frames=frames, **options)
    for lacking in (found == ABSENT for found in aligned.frames.values()):
        if lacking.any() and starts.dim in lacking.dims:
            missed = starts.times[lacking.any(set(lacking.dims) - {starts.dim}).values]
            raise InputError(
                f"Expected {predictor.what} to cover every start of {like.what}, but it misses "
                f"{summarise(missed)}. Pass predictors that cover both the forecast and the "
                "hindcast, or leave those starts out."
            )
    variable = aligned.complete().data[aligned.counterpart(like.variables[0])].variable
    return aligned.place(variable, like.variables[0], chunks)


def _known_at_start(record: Labels, like: Labels, starts: Starts) -> xr.Variable:
    """Return the latest frame of a record that cannot hold the truth of any lead."""
    times = record.data[record.naming.valid_time].values
    found = np.full(len(starts.times), ABSENT)
    lead = like.naming.lead_time
    is_ahead = lead is not None and read_leads(like.data[lead])[0].min() > 0
    if is_ahead:
        with suppress(InputError):  # no start falls on a frame
            found = last_known_frames(like, record, times).values.reshape(-1)
    if calendars.calendar_of(times) != starts.calendar:
        raise InputError(
            f"The calendars of {record.what} and {like.what} differ. Put both in one calendar, "
            "for example with ds.convert_calendar."
        )
    # A frame between starts may be a mean that ends a step after its label.
    ticks = calendars.to_ticks(times, "seconds")
    order, step = np.argsort(ticks), np.median(np.diff(np.sort(ticks))) if len(ticks) > 1 else 0
    latest = np.searchsorted(ticks[order], starts.ticks - 0.9 * step, "right") - 1
    age = (starts.ticks - ticks[order[latest]]) / (step or np.nan)
    is_gap = is_ahead & (np.abs(age - 1) < 1e-3)
    earlier = np.where((latest >= 0) & (age < 1.95) & ~is_gap, order[latest], ABSENT)
    return xr.Variable(starts.dim, np.where(found == ABSENT, earlier, found))
