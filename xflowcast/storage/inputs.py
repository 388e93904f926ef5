"""A hash of the values that lazy arrays would read from zarr.

A dask name follows a file's time of change. For a zarr store it follows little but the path, and
stays the same when the chunks inside are corrected.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import zarr
from dask.base import tokenize
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from xarray.backends.zarr import ZarrArrayWrapper

from xflowcast.lazy.progress import compute

MOST_WRAPPERS = 64


def hash_zarr_inputs(arrays: Iterable[da.Array], progress: bool) -> str:
    """Read the chunks that the arrays need, and only those. With none, return an empty string."""
    arrays = list(arrays)
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    # from_array keeps what it reads from in a layer of its own, named after the layer that reads.
    sources = [name for name in graph.layers if name.startswith("original-")]
    sources = [name for name in sources if _is_zarr(graph.layers[name].get(name))]
    readers = {name for source in sources for name in graph.dependents[source]}
    if not readers:
        return ""
    needed = graph.cull(set(flatten([array.__dask_keys__() for array in arrays])))
    blocks = {
        key
        for layer in needed.layers.values()
        for key in layer.get_output_keys()
        if isinstance(key, tuple) and key[0] in readers
    }
    name = f"hash-{uuid4().hex}"
    tasks: dict[Any, Any] = {(name, n): (_hash, key) for n, key in enumerate(sorted(blocks))}
    tasks[name] = (_hash, list(tasks))
    layers = {kept: graph.layers[kept] for kept in (*sources, *readers)}
    needs = {kept: graph.dependencies[kept] for kept in layers}
    hashing = HighLevelGraph(layers | {name: MaterializedLayer(tasks)}, needs | {name: readers})
    return str(compute(Delayed(name, hashing), label="checking input", show=progress)[0])


def _is_zarr(source: Any) -> bool:
    for _ in range(MOST_WRAPPERS):  # xarray decodes and indexes through a chain of them
        if isinstance(source, zarr.Array | ZarrArrayWrapper):
            return True
        source = getattr(source, "array", None)
    return False


def _hash(values: Any) -> str:
    return str(tokenize(np.ascontiguousarray(values)))
