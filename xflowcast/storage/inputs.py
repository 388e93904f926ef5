"""Hashes of what lazy arrays are made from, which their dask names do not follow.

A name follows little but the path of a store, and stays the same when the chunks inside are
corrected, whether they are then read lazily or have been persisted.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any, Protocol, runtime_checkable
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from dask.blockwise import Blockwise
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from xarray.backends.zarr import ZarrArrayWrapper

from xflowcast.lazy.progress import compute
from xflowcast.storage.own_code import hash_code

MOST_WRAPPERS = 64


@runtime_checkable
class HoldsCode(Protocol):
    """An object in a graph, whose name stands for all of it but the user's own code."""

    def own_code(self) -> list[object]: ...


def hash_inputs(arrays: Iterable[da.Array], progress: bool) -> tuple[str, str]:
    """Read the chunks that the arrays need, and only those.

    Return a hash of those read lazily from zarr, which is empty if there are none, and a hash of
    all the others and of the user's code.
    """
    arrays = list(arrays)
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    roots = {name for name, needs in graph.dependencies.items() if not needs}
    held = {name: _held(graph.layers[name], name) for name in sorted(roots)}
    # from_array keeps what it reads from in a layer of its own, named after the layer that reads.
    originals = {name for name in roots if name.startswith("original-")}
    readers = {name for source in originals for name in graph.dependents[source]}
    of_zarr = {
        n for source in originals if _is_zarr(held[source]) for n in graph.dependents[source]
    }
    holders = {name: value for name, value in held.items() if isinstance(value, HoldsCode)}

    needed = graph.cull(set(flatten([array.__dask_keys__() for array in arrays])))
    wanted = {key for layer in needed.layers.values() for key in layer.get_output_keys()}
    groups = (of_zarr, (roots | readers) - originals - of_zarr - holders.keys())
    hashes = [_hash_layers(graph, names, wanted) for names in groups]
    inputs, others = compute(*hashes, label="checking input", show=progress)

    mapped = [layer.task for _, layer in sorted(graph.layers.items()) if type(layer) is Blockwise]
    code = [hash_code(holder.own_code(), with_values=True) for holder in holders.values()]
    return str(inputs), str(tokenize(others, code, hash_code(mapped, with_values=False)))


def _held(layer: Any, name: str) -> object:
    return layer.get(name) if isinstance(layer, MaterializedLayer) else None


def _hash_layers(graph: HighLevelGraph, names: Collection[str], wanted: set[Any]) -> Delayed | str:
    if not names:
        return ""
    keys = [key for name in names for key in graph.layers[name].get_output_keys() if key in wanted]
    keys.sort(key=lambda key: key if isinstance(key, tuple) else (str(key),))
    name = f"hash-{uuid4().hex}"
    tasks: dict[Any, Any] = {(name, n): (_hash, key) for n, key in enumerate(keys)}
    tasks[name] = (_hash, list(tasks))
    kept = {*names, *(source for each in names for source in graph.dependencies[each])}
    layers = {each: graph.layers[each] for each in kept} | {name: MaterializedLayer(tasks)}
    needs = {each: graph.dependencies[each] for each in kept} | {name: set(names)}
    return Delayed(name, HighLevelGraph(layers, needs))


def _is_zarr(source: Any) -> bool:
    for _ in range(MOST_WRAPPERS):  # xarray decodes and indexes through a chain of them
        if isinstance(source, zarr.Array | ZarrArrayWrapper):
            return True
        source = getattr(source, "array", None)
    return False


def _hash(values: Any) -> str:
    if isinstance(values, xr.Dataset):  # as a delayed reader of files may give
        return str(tokenize(values.compute()))
    is_hashes = isinstance(values, list) and all(isinstance(value, str) for value in values)
    if is_hashes or hasattr(values, "__array__"):
        return str(tokenize(np.ascontiguousarray(values)))
    return ""
