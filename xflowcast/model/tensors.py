"""The one path from a model's arrays to the tensors of its methods."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from xflowcast.methods.parts.holes import fill_holes
from xflowcast.methods.parts.static_fields import StaticFields, Units
from xflowcast.methods.parts.step_inputs import StepInputs
from xflowcast.packing.layout import count_channels
from xflowcast.packing.normaliser import Normaliser
from xflowcast.packing.statistics import Statistics


def as_tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.require(values, "f4", ["C", "W"]))


def build_static_fields(statistics: Statistics) -> StaticFields:
    layout, active = statistics.layout, statistics.active
    nothing = np.empty((0, 1, *layout.state_shape))
    return StaticFields(
        history=layout.history,
        horizon=layout.horizon,
        forcings=count_channels(layout.forcings),
        conditions=count_channels(layout.statics + layout.inputs),
        inputs=count_channels(layout.inputs),
        daily_features=1 + 4 * layout.clock.daily,
        grid=tuple(axis.size for axis in layout.grid),
        periodic=layout.periodic,
        active=as_tensor(active),
        area=as_tensor(statistics.loss_weights),
        maps=as_tensor(statistics.maps()),
        cycle=as_tensor(statistics.arrays["cycle"] / statistics.state.scale * active),
        change=as_tensor(statistics.arrays["change"]),
        deviation=as_tensor(
            np.where(active, statistics.state.deviation / statistics.state.scale, 1)
        ),
        departures=as_tensor(statistics.arrays.get("departures", nothing)[:, -1]),
        bounds=as_tensor(statistics.state.bounds()),
        units=_units(statistics.state),
        input_units=_units(statistics.normalisers.get("inputs", statistics.state)),
    )


def _units(normaliser: Normaliser) -> Units:
    return Units(as_tensor(np.nan_to_num(normaliser.centre)), as_tensor(normaliser.scale))


def with_stand_ins(statistics: Statistics, scaled: np.ndarray, known: np.ndarray) -> Tensor:
    """Return (batch, history, *state) in which only the holes of known frames are NaN."""
    scaled = np.where(known[..., None, None, None], scaled, scaled[:, -1:])
    scaled[np.isnan(scaled) & ~statistics.active] = 0
    return as_tensor(scaled)


def fill_state(statistics: Statistics, scaled: np.ndarray, known: np.ndarray) -> Tensor:
    """Return the same with its holes filled from around them."""
    return fill_holes(with_stand_ins(statistics, scaled, known), statistics.layout.is_grid)


def build_step_inputs(
    statistics: Statistics,
    past: Tensor,
    known: np.ndarray,
    clock: np.ndarray,
    drivers: Mapping[str, np.ndarray],
) -> StepInputs:
    """Join filled frames with scaled drivers, by role. See `StepInputs` for the shapes."""
    layout = statistics.layout
    filled = {
        role: fill_holes(as_tensor(values), layout.is_grid) for role, values in drivers.items()
    }
    frames = clock.shape[1] - layout.history + 1
    forcings = filled.get("forcings", past.new_zeros(len(past), frames, 0, *layout.plane))
    if layout.inputs:  # a method may do without them
        filled.setdefault(
            "inputs", past.new_zeros(len(past), count_channels(layout.inputs), *layout.plane)
        )
    held = [filled[role] for role in ("statics", "inputs") if role in filled]
    conditions = torch.cat([past.new_zeros(len(past), 0, *layout.plane), *held], 1)
    return StepInputs(past, as_tensor(known), as_tensor(clock), forcings, conditions)
