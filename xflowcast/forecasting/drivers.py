"""The forcings, static fields and inputs of a forecast."""

from __future__ import annotations

from collections.abc import Mapping

import dask.array as da
import numpy as np

from xflowcast.errors import InputError
from xflowcast.forecasting.chunk_plan import ChunkPlan
from xflowcast.forecasting.forcing_blocks import ForcingBlocks, expected_points
from xflowcast.forecasting.forcings import Forcings
from xflowcast.forecasting.starts import Starts
from xflowcast.labels.names import find_variable
from xflowcast.model.parts import ModelParts
from xflowcast.packing.layout import Fields, channel_slices
from xflowcast.packing.packer import Packer, Picks
from xflowcast.packing.statistics import Statistics


def pack_drivers(
    forcings: Forcings, plan: ChunkPlan, offsets: np.ndarray, members: np.ndarray | None = None
) -> dict[str, da.Array]:
    """Return (*runs, start, frame, channel, row, column) for each role that the model reads.

    Forcings are read at `offsets`, in steps from each start. Those that differ between `members`
    have that axis after the start's.
    """
    starts, parts = forcings.starts, forcings.parts
    layout, method, drivers = starts.layout, parts.propagator, {}
    if layout.statics:
        drivers["statics"] = _statics(starts, parts.statistics, plan)
    if layout.inputs and method.reads_inputs:
        if offsets[0] < 0 or (offsets[-1] > layout.horizon and not method.carries_inputs):
            raise InputError(
                "A model with inputs= cannot be rolled out, so it expects at most "
                f"steps={layout.horizon} from the start itself. Fit it with a longer horizon."
            )
        drivers["inputs"] = _pack(starts, layout.inputs, plan)
    return forcings.pack(plan, offsets, members) | {
        role: array.rechunk((*plan.chunks[:-1], -1, -1, -1, -1)) for role, array in drivers.items()
    }


def scale_drivers(
    parts: ModelParts,
    blocks: Mapping[str, np.ndarray],
    first: int,
    clock: np.ndarray,
    keys: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Return what the frames of `clock` need of each role's block, with one row for each start.

    With the noise `keys` of members, see `ForcingBlocks.scaled`.
    """
    drivers = {
        role: parts.statistics.normalisers[role].encode(block.reshape(-1, *block.shape[-3:]))
        for role, block in blocks.items()
        if role in ("statics", "inputs")
    }
    if "forcings" in blocks:
        frames = clock.shape[1] - parts.layout.history
        drivers |= ForcingBlocks.of(parts, blocks, keys).scaled(first, frames, clock)
    return drivers


def count_holes(
    parts: ModelParts, drivers: Mapping[str, da.Array], frames: int, leading: int
) -> da.Array | int:
    """Count those of the forcings up to some `frames` ahead, in the worst member of each start."""
    if "forcings" not in drivers:
        return 0
    arrays = [drivers["forcings"][..., : frames + 1, :, :, :]]
    arrays += [drivers["earlier"]] if "earlier" in drivers else []
    counts = [(da.isnan(x) & expected_points(parts)).sum((-4, -3, -2, -1)) for x in arrays]
    return sum(count.max(-1) if count.ndim > leading else count for count in counts)


def _pack(starts: Starts, fields: Fields, plan: ChunkPlan) -> da.Array:
    series = starts.series
    packer = Packer(starts.layout, fields, series.labels, (series.dim, *starts.runs))
    picks = Picks(series.dim, starts.frames[:, None], plan.starts)
    return packer.pack(starts.runs, picks)


def _statics(starts: Starts, statistics: Statistics, plan: ChunkPlan) -> da.Array:
    """A static field that the input lacks comes from the model, unless it varied between runs."""
    normaliser, packed = statistics.normalisers["statics"], []
    for field, channels in channel_slices(starts.layout.statics):
        if find_variable(field.name, [str(name) for name in starts.series.data.data_vars]):
            packed.append(_pack(starts, (field,), plan))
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
