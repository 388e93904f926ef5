"""The forcings, static fields and inputs of a forecast."""

from __future__ import annotations

from collections.abc import Mapping

import dask.array as da
import numpy as np

from xflowcast.errors import InputError
from xflowcast.forecasting.chunk_plan import ChunkPlan
from xflowcast.forecasting.starts import Starts
from xflowcast.labels.axes import Labelled
from xflowcast.labels.matching import ABSENT, match, summarise
from xflowcast.labels.names import find_variable
from xflowcast.labels.series import Series
from xflowcast.model.parts import ModelParts
from xflowcast.packing.layout import Fields, channel_slices
from xflowcast.packing.packer import Packer, Picks
from xflowcast.packing.statistics import Statistics, present_channels


def pack_drivers(
    starts: Starts,
    parts: ModelParts,
    plan: ChunkPlan,
    offsets: np.ndarray,
    forcings: Labelled | None = None,
) -> dict[str, da.Array]:
    """Return (*runs, start, frame, channel, row, column) for each role that the model reads.

    Forcings are read at `offsets`, in steps from each start.
    """
    layout, method, drivers = starts.layout, parts.propagator, {}
    if forcings is not None and not layout.forcings:
        raise InputError(
            "The model was fitted with no forcings, but got some. Leave forcings= out."
        )
    if layout.forcings:
        drivers["forcings"] = _forcings(starts, plan, offsets, forcings)
    if layout.statics:
        drivers["statics"] = _statics(starts, parts.statistics, plan)
    if layout.inputs and method.reads_inputs:
        if offsets[0] < 0 or (offsets[-1] > layout.horizon and not method.carries_inputs):
            raise InputError(
                "A model with inputs= cannot be rolled out, so it expects at most "
                f"steps={layout.horizon} from the start itself. Fit it with a longer horizon."
            )
        drivers["inputs"] = _pack(
            starts, layout.inputs, starts.series, starts.frames[:, None], plan
        )
    return {
        role: array.rechunk((*plan.chunks[:-1], -1, -1, -1, -1)) for role, array in drivers.items()
    }


def scale_drivers(
    statistics: Statistics, blocks: Mapping[str, np.ndarray], first: int, ahead: int
) -> dict[str, np.ndarray]:
    """Return what some frames need of each role's block, with one row for each start."""
    drivers = {}
    for role, block in blocks.items():
        values = block.reshape(-1, *block.shape[-4:])
        if role == "forcings" and first == 0:
            _check_forcing_values(statistics, values)
        needed = values[:, first : first + 1 + ahead] if role == "forcings" else values[:, 0]
        drivers[role] = statistics.normalisers[role].encode(needed)
    return drivers


def _check_forcing_values(statistics: Statistics, forcings: np.ndarray) -> None:
    if not statistics.usable("forcings", present_channels(forcings)).all():
        names = [field.name for field in statistics.layout.forcings]
        raise InputError(
            f"Expected values of the forcings {names} through the whole forecast, but some frames "
            "are all NaN. Fill them, or choose other starts."
        )


def _pack(
    starts: Starts, fields: Fields, series: Series, frames: np.ndarray, plan: ChunkPlan
) -> da.Array:
    packer = Packer(starts.layout, fields, series.labels, (series.dim, *starts.runs))
    runs = {}
    for dim in (
        dim for dim in starts.runs if dim in series.data.dims and series is not starts.series
    ):
        wanted = starts.series.data[dim].values
        runs[dim] = match(wanted, series.data[dim].values)
        if ABSENT in runs[dim]:
            raise InputError(
                f"The forcings lack {dim} {summarise(wanted[runs[dim] == ABSENT])}. Add those runs."
            )
    return packer.within(runs).pack(starts.runs, Picks(series.dim, frames, plan.starts))


def _forcings(
    starts: Starts, plan: ChunkPlan, steps: np.ndarray, given: Labelled | None
) -> da.Array:
    layout, step = starts.layout, starts.layout.step
    series = starts.series if given is None else Series.of(given, "forcings")
    names = [field.name for field in layout.forcings]
    if series.calendar != starts.series.calendar:
        raise InputError(
            f"Expected forcings in the {starts.series.calendar!r} calendar, but got "
            f"{series.calendar!r}. Convert them with ds.convert_calendar."
        )
    offsets = steps * step.size
    frames = series.locate(starts.ticks[:, None] + offsets, step)
    if ABSENT in frames:
        lacking = np.unique(starts.valid_times(offsets)[frames == ABSENT])
        raise InputError(
            f"Expected the forcings {names} from each start to the end of its forecast, but "
            f"{summarise(lacking)} are missing. Pass forcings= with those times, or earlier "
            "init_times=."
        )
    return _pack(starts, layout.forcings, series, frames, plan)


def _statics(starts: Starts, statistics: Statistics, plan: ChunkPlan) -> da.Array:
    """A static field that the input lacks comes from the model, unless it varied between runs."""
    normaliser, packed = statistics.normalisers["statics"], []
    for field, channels in channel_slices(starts.layout.statics):
        if find_variable(field.name, [str(name) for name in starts.series.data.data_vars]):
            packed.append(_pack(starts, (field,), starts.series, starts.frames[:, None], plan))
        elif normaliser.deviation[channels].any():
            raise InputError(
                f"The model needs the static variable {field.name!r} of each run. Add it to the "
                "data."
            )
        else:
            stored = da.from_array(normaliser.mean[channels], chunks=-1)
            chunks = (*plan.chunks[:-1], 1, *stored.shape)
            packed.append(da.broadcast_to(stored, (*starts.shape, 1, *stored.shape), chunks))
    return da.concatenate(packed, axis=-3)
