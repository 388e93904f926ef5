"""The dask graph of perturbed states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize

from xflowcast.forecasting.chunk_plan import ChunkPlan
from xflowcast.forecasting.frozen_model import FrozenModel
from xflowcast.forecasting.graph import EnsembleTask
from xflowcast.lazy.chunks import Where, blocks
from xflowcast.lazy.graphs import Source, Tasks, deferred_array


@dataclass(frozen=True)
class Perturbation(EnsembleTask):
    def lazily(
        self,
        plan: ChunkPlan,
        history: int,
        inputs: Sequence[da.Array],
        frozen: FrozenModel | None = None,
    ) -> da.Array:
        """Return (*runs, start, member, history, *state). The first input is `Starts.past`."""
        sources = [Source.of(array) for array in inputs]
        held: dict[str, object] = {frozen.name: frozen} if frozen else {}
        name = f"perturb-{tokenize(list(held), repr((sources, plan)), self.token)}"
        shared = {f"job-{name}": self, **held}
        write = partial(_tasks, name, tuple(shared), sources, plan)
        chunks = (*plan.chunks, (history,), *inputs[0].chunks[-3:])
        return deferred_array(name, write, inputs, chunks, inputs[0].dtype, shared)

    def perturb(self, where: Where, *given: Any) -> np.ndarray:
        """Return (start, member, history, *state), from any snapshot and the inputs' blocks."""
        raise NotImplementedError


def as_windows(block: np.ndarray) -> np.ndarray:
    """Return a block of `Starts.past` as (start, frame, *state)."""
    return block.reshape(-1, *block.shape[-4:])


def _tasks(name: str, shared: tuple[str, ...], sources: list[Source], plan: ChunkPlan) -> Tasks:
    return {
        (name, *index, 0, 0, 0, 0): (
            partial(_perturb, where),
            *shared,
            *(source.key(*index) for source in sources),
        )
        for index, where in blocks(plan.chunks)
    }


def _perturb(where: Where, task: Perturbation, *given: Any) -> np.ndarray:
    states = task.perturb(where, *given)
    return states.reshape(*(part.stop - part.start for part in where), *states.shape[-4:])
