"""The one path from a model's arrays to the tensors of its methods."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from xflowcast.data.climate import Climate
from xflowcast.data.layout import count_channels
from xflowcast.data.statistics import Scaling
from xflowcast.methods.domain import Domain, Units
from xflowcast.methods.holes import fill_holes
from xflowcast.methods.situation import Situation


def as_tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.require(values, "f4", ["C", "W"]))


def build_domain(climate: Climate) -> Domain:
    layout, active = climate.layout, climate.active
    nothing = np.empty((0, 1, *layout.state_shape))
    return Domain(
        history=layout.history,
        horizon=layout.horizon,
        forcings=count_channels(layout.forcings),
        conditions=count_channels(layout.statics + layout.inputs),
        inputs=count_channels(layout.inputs),
        daily_features=1 + 4 * layout.clock.daily,
        grid=tuple(axis.size for axis in layout.grid),
        periodic=layout.periodic,
        active=as_tensor(active),
        area=as_tensor(climate.loss_weights),
        maps=as_tensor(climate.maps()),
        cycle=as_tensor(climate.arrays["cycle"] / climate.state.scale * active),
        change=as_tensor(climate.arrays["change"]),
        deviation=as_tensor(np.where(active, climate.state.deviation / climate.state.scale, 1)),
        departures=as_tensor(climate.arrays.get("departures", nothing)[:, -1]),
        bounds=as_tensor(climate.state.bounds()),
        units=_units(climate.state),
        input_units=_units(climate.scalings.get("inputs", climate.state)),
    )


def _units(scaling: Scaling) -> Units:
    return Units(as_tensor(np.nan_to_num(scaling.centre)), as_tensor(scaling.scale))


def with_stand_ins(climate: Climate, scaled: np.ndarray, known: np.ndarray) -> Tensor:
    """Return (batch, history, *state) in which only the holes of known frames are NaN."""
    scaled = np.where(known[..., None, None, None], scaled, scaled[:, -1:])
    scaled[np.isnan(scaled) & ~climate.active] = 0
    return as_tensor(scaled)


def fill_state(climate: Climate, scaled: np.ndarray, known: np.ndarray) -> Tensor:
    """Return the same with its holes filled from around them."""
    return fill_holes(with_stand_ins(climate, scaled, known), climate.layout.is_grid)


def build_situation(
    climate: Climate,
    past: Tensor,
    known: np.ndarray,
    clock: np.ndarray,
    drivers: Mapping[str, np.ndarray],
) -> Situation:
    """Join filled frames with scaled drivers, by role. See `Situation` for the shapes."""
    layout = climate.layout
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
    return Situation(past, as_tensor(known), as_tensor(clock), forcings, conditions)
