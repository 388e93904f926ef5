"""What a perturbation works from: the starts, and a model if there is one."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any

import dask.array as da
import numpy as np

from xflowcast.errors import InputError
from xflowcast.forecasting.chunk_plan import CHUNKS_IN_MEMORY, ChunkPlan
from xflowcast.forecasting.starts import Starts, member_labels
from xflowcast.labels.axes import Labelled
from xflowcast.labels.quantities import is_direction
from xflowcast.labels.series import Series
from xflowcast.model.model import Model, find_model, parts_of
from xflowcast.model.parts import ModelParts
from xflowcast.options import OPTIONS
from xflowcast.packing.layout import Layout
from xflowcast.packing.packer import Packer, Picks
from xflowcast.packing.roles import plain_layout


@dataclass(frozen=True)
class Unperturbed:
    parts: ModelParts | None
    starts: Starts
    members: np.ndarray

    @classmethod
    def of(
        cls, data: Labelled, model: Model | None, init_times: Any, members: int | range
    ) -> Unperturbed:
        found, labels = find_model(model), member_labels(members)
        parts = None if found is None else parts_of(found)
        layout = parts.layout if parts else plain_layout(Series.of(data), None)
        starts = Starts(data, layout, init_times, parts)
        if starts.member is not None:
            raise InputError(
                "Expected single states to perturb, but the data already has members along "
                f"{starts.member!r}. Select one of them, or call forecast on them as they are."
            )
        return cls(parts, starts, labels)

    @property
    def layout(self) -> Layout:
        return self.starts.layout

    def plan(self, states_each: int = 1) -> ChunkPlan:
        shape = (*self.starts.shape, len(self.members))
        return ChunkPlan.within(OPTIONS.memory, self.layout, shape, states_each=states_each)

    def places(self) -> np.ndarray | None:
        """Return latitude and longitude in degrees, as (2, row, column)."""
        given = self.starts.packer.places()
        return self.parts.statistics.places if given is None and self.parts else given

    def unwrapped_directions(self) -> list[str]:
        """Return the compass directions that are taken as plain numbers, with 359 far from 1."""
        packer = self.starts.packer
        return [
            str(name)
            for field, name in zip(packer.fields, packer.names, strict=True)
            if field.transform.circle is None and is_direction(packer.data[name])
        ]

    def deviation(self) -> da.Array:
        """Return a state of each point's standard deviation in time: the model's, or the data's."""
        if self.parts is not None:
            if not self.parts.statistics.active.any():
                raise InputError(
                    "Nothing varied in the data that the model was made from, so sigma has no "
                    "scale. Make the model from a time series."
                )
            return da.from_array(self.parts.statistics.state.deviation, chunks=-1)
        values = all_frames(self.starts.packer, self.starts.series, {})[:, 0].astype("f8")
        missing = da.isnan(values)
        count = da.maximum((~missing).sum(0), 1)
        variance = da.nansum(values**2, 0) / count - (da.nansum(values, 0) / count) ** 2
        highest = da.where(missing, -np.inf, values).max(0)
        varies = highest > da.where(missing, np.inf, values).min(0)
        return (da.maximum(variance, 0) ** 0.5 * varies).rechunk(-1)


def all_frames(packer: Packer, series: Series, runs: dict[str, int]) -> da.Array:
    """Return (*runs, frame, 1, *state), in chunks that suit the memory budget."""
    size = max(OPTIONS.memory // (CHUNKS_IN_MEMORY * 8 * prod(packer.layout.state_shape)), 1)
    packed = packer.pack(runs, Picks(series.dim, np.arange(len(series.times))[:, None], size))
    return packed.rechunk({-2: -1, -1: -1})
