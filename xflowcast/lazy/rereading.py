"""Read an array a second time, once something that needed all of it has been computed.

Otherwise dask would keep every chunk from the first pass for the second. Its own `bind` does not
rename what a task object refers to, so here each task is run under its old names.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.core import get, get_dependencies, istask
from dask.task_spec import DataNode

from xflowcast.lazy.graphs import Source, Tasks, deferred_array


def read_after(array: da.Array, gate: da.Array) -> da.Array:
    """Return the same values, from tasks of their own that wait for the one chunk of `gate`."""
    name = "xflowcast-reread-" + tokenize(array.name, gate.name)
    write = partial(_tasks, name, array, Source.of(gate).key(*[0] * gate.ndim))
    return deferred_array(name, write, [array, gate], array.chunks, array.dtype)


@dataclass(frozen=True)
class _Again:
    key: Any
    task: Any
    needs: tuple[Any, ...]

    def __call__(self, _gate: object, *values: object) -> Any:
        held = {key: DataNode(key, value) for key, value in zip(self.needs, values, strict=True)}
        return get({**held, self.key: self.task}, [self.key])[0]


def _tasks(name: str, array: da.Array, gate: Any) -> Tasks:
    graph = dict(array.dask)
    needs = {key: tuple(get_dependencies(graph, key)) for key in graph}
    outputs = {(array.name, *index): (name, *index) for index in np.ndindex(array.numblocks)}
    redone = [key for key in graph if needs[key] or istask(graph[key])]
    names = {key: (f"{name}-step", tokenize(key)) for key in redone}
    tasks: Tasks = {
        new: (_Again(key, graph[key], needs[key]), gate, *(names.get(x, x) for x in needs[key]))
        for key, new in names.items()
    }
    return tasks | {new: names.get(key, key) for key, new in outputs.items()}
