"""A model as a dask graph holds it."""

from __future__ import annotations

from copy import deepcopy
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import torch
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from xflowcast import device as hardware
from xflowcast.core import Core
from xflowcast.storage.models import fingerprint

LARGEST_BATCH = 2048


class Snapshot:
    """A private copy of a model, which later changes to the original cannot reach."""

    def __init__(self, core: Core) -> None:
        self.core = deepcopy(core)
        self.name = f"xflowcast-model-{fingerprint(core)[:32]}"
        self._placed: dict[torch.device, Core] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_placed": {}}

    def __sizeof__(self) -> int:
        """Tell a distributed scheduler that this is worth keeping where it already is."""
        return sum(value.nbytes for value in self.core.modules.state_dict().values())

    def on(self, device: torch.device) -> Core:
        """Return the model on a device, to which it moves once in each process."""
        if device.type == "cpu":
            return self.core
        if device not in self._placed:
            self._placed[device] = deepcopy(self.core).move(device)
        return self._placed[device]

    def array(
        self,
        name: str,
        tasks: dict[Any, Any],
        inputs: list[Any],
        chunks: tuple[Any, ...],
        dtype: np.dtype,
    ) -> da.Array:
        """Return the array of some tasks, which find the model under the key `self.name`."""
        graph = HighLevelGraph.from_collections(name, tasks, dependencies=inputs)
        layers = {**graph.layers, self.name: MaterializedLayer({self.name: self})}
        needs = {
            **graph.dependencies,
            self.name: set(),
            name: {self.name, *graph.dependencies[name]},
        }
        return da.Array(
            HighLevelGraph(layers, needs), name, chunks, meta=np.empty((0,) * len(chunks), dtype)
        )

    def batches(self, count: int, device: torch.device) -> list[slice]:
        """Split members into near-equal batches of the size at which the device is fastest."""
        best = min(hardware.BATCH_POINTS[device.type] / prod(self.core.layout.plane), LARGEST_BATCH)
        pieces = min(max(round(count / best), 1), count)
        return [slice(n * count // pieces, (n + 1) * count // pieces) for n in range(pieces)]
