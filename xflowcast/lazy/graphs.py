"""Dask arrays whose tasks are written out by a function, and only when they are needed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer

Tasks = dict[Any, Any]


@dataclass(frozen=True)
class Source:
    """The keys of a dask array, without its graph."""

    name: str
    numblocks: tuple[int, ...]

    @classmethod
    def of(cls, array: da.Array) -> Source:
        return cls(array.name, array.numblocks)

    def key(self, *index: int) -> tuple[Any, ...]:
        """Axes that have one block broadcast, and need no index at the end."""
        return self.name, *(
            i if count > 1 else 0 for i, count in zip_longest(index, self.numblocks)
        )


class _Deferred(Layer):
    """Travels to a scheduler as its recipe, which is a few kilobytes for any number of tasks."""

    def __init__(self, write: Callable[[], Tasks]) -> None:
        super().__init__()
        self._write = write
        self._written: Tasks | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_written": None}

    @property
    def _tasks(self) -> Tasks:
        if self._written is None:
            self._written = self._write()
        return self._written

    def __getitem__(self, key: Any) -> Any:
        return self._tasks[key]

    def __contains__(self, key: object) -> bool:
        return key in self._tasks

    def __iter__(self) -> Iterator[Any]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def is_materialized(self) -> bool:
        return self._written is not None

    def get_output_keys(self) -> Set[Any]:
        return self._tasks.keys()


def deferred_array(
    name: str,
    write: Callable[[], Tasks],
    inputs: Sequence[da.Array],
    chunks: Sequence[tuple[int, ...]],
    dtype: Any,
    shared: Mapping[str, object] | None = None,
) -> da.Array:
    """Return the array of some tasks. Each `shared` object is held once, under its key."""
    needed: list[Any] = list(inputs)
    graph = HighLevelGraph.from_collections(name, _Deferred(write), needed)
    held = {key: MaterializedLayer({key: value}) for key, value in (shared or {}).items()}
    needs = {
        **graph.dependencies,
        name: {*held, *graph.dependencies[name]},
        **{key: set[str]() for key in held},
    }
    meta = np.empty((0,) * len(chunks), dtype)
    return da.Array(HighLevelGraph({**graph.layers, **held}, needs), name, tuple(chunks), meta=meta)
