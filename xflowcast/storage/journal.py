"""Grow a store safely, with no lock and no rename, which object stores lack.

New starts are first made whole as a small store of their own, a *part*. The part then takes the
*slot* named after the store's length, an object that only one writer can create. From then on any
writer can copy it in, and copying it twice does no harm. Readers see none of it until the
consolidated metadata is replaced, in one write.

A slow copier could undo a later copy. So each leaves a sign while it works, and goes on until it
has copied every part that has a slot. Parts are deleted only when there is no other's sign.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any
from uuid import uuid4

import dask
import zarr

from xflowcast.errors import InputError
from xflowcast.lazy.progress import compute
from xflowcast.storage.completion import GROWN, OvertakenError, Record
from xflowcast.storage.locations import Location, writing_to
from xflowcast.storage.outline import consolidate, open_group

FOLDER = ".xflowcast-appends"
SIGN_SECONDS = 6 * 3600  # an older sign was left by a writer that was killed
_DONE = b"done"


@dataclass(frozen=True)
class Journal:
    """The appends to a store along `dim`, whose labels are the array `coordinate`."""

    store: Location
    record: Record
    coordinate: str
    dim: str

    @property
    def folder(self) -> Location:
        """zarr's readers remark on strange objects in a group, but never list an array's."""
        return self.store / self.coordinate / FOLDER

    def part_for(self, length: int, wanted: Record, resume: bool) -> tuple[str, Record]:
        """Return the name and record of a part that this forecast began, or else of a new one."""
        for name in self._parts() if resume else ():
            found = Record.read(self.folder / name) if _slot(name) == length else None
            if found and found.laid_out and found.is_from_same(wanted):
                return name, found
        return f"part-{length}-{uuid4().hex}", wanted

    def is_free(self, length: int) -> bool:
        return self.folder.read(f"slots/{length}") is None

    def check_unchanged(self, length: int) -> None:
        self.record.check_claim(self.store)
        if not self.is_free(length):
            raise OvertakenError(f"Another call has extended {self.store}. Run this one again.")

    def commit(self, part: str) -> bool:
        """Say whether a part got its slot. A slot stays for good, so that none is taken twice."""
        with writing_to(self.store):
            self.record.check_claim(self.store)
            self.folder.create(f"slots/{_slot(part)}", part.encode())
            return self._has_slot(part)

    def replay(self, progress: bool) -> None:
        """Copy in every part that has a slot, and delete what is no longer needed."""
        with writing_to(self.store):
            if self._committed():
                self.folder.write(sign := f"sign-{time.time():.0f}-{uuid4().hex}", b"")
                copied: list[str] = []
                try:
                    while (parts := self._committed()) not in ([], copied):
                        self._copy_in(parts, progress)
                        copied = parts
                finally:
                    self.folder.delete(sign)
                if not self._others_are_copying():
                    for part in copied:
                        self.folder.write(f"slots/{_slot(part)}", _DONE)
            for part in self._parts():
                if not self.is_free(_slot(part)) and not self._has_slot(part):
                    self.folder.delete(*(f"{part}/{k}" for k in (self.folder / part).contents()))

    def _parts(self) -> list[str]:
        return sorted((name for name in self.folder.names() if name.startswith("part-")), key=_slot)

    def _has_slot(self, part: str) -> bool:
        return self.folder.read(f"slots/{_slot(part)}") == part.encode()

    def _committed(self) -> list[str]:
        return list(filter(self._has_slot, self._parts()))

    def _others_are_copying(self) -> bool:
        signs = {name for name in self.folder.names() if name.startswith("sign-")}
        stale = {name for name in signs if time.time() - int(name.split("-")[1]) > SIGN_SECONDS}
        self.folder.delete(*stale)
        return signs != stale

    def _copy_in(self, parts: list[str], progress: bool) -> None:
        zarr_format, shapes = self.record.zarr_format, {}
        group = open_group(self.store, zarr_format)
        for part in parts:
            try:
                sources = dict(open_group(self.folder / part, zarr_format).arrays())
            except (KeyError, OSError, ValueError):
                sources = {}
            if not self._has_slot(part):  # another writer has finished it, and is deleting it
                return
            if self.coordinate not in sources:
                raise InputError(
                    f"{self.store} was being extended, but the new starts in {self.folder / part} "
                    "cannot be read. Try again, or delete that folder and its slot."
                )
            copies = []
            for name, source in sources.items():
                axis = _dims(source).index(self.dim)
                shapes[name] = _with(source.shape, axis, _slot(part) + source.shape[axis])
                target = _with_room(group[name], shapes[name], axis)
                copies += [
                    dask.delayed(self._copy)(part, source, target, axis, block)
                    for block in _blocks(target.chunks, shapes[name], axis, _slot(part))
                ]
            compute(*copies, label="appending", show=progress)
        if self._committed() == parts:
            with self.record.guarding(self.store):
                self._publish(group, shapes)

    def _copy(self, part: str, source: Any, target: Any, axis: int, block: tuple[Any, ...]) -> None:
        first, last = (end - _slot(part) for end in block[axis])
        values = source[tuple(slice(*ends) for ends in _with(block, axis, (first, last)))]
        if self._has_slot(part):  # so it was still whole when it was read
            with self.record.guarding(self.store):
                target[tuple(slice(*ends) for ends in block)] = values

    def _publish(self, group: Any, shapes: dict[str, tuple[int, ...]]) -> None:
        if self.record.identity != GROWN:
            replace(self.record, identity=GROWN, begins_archive=False).write(self.store)
        for name, shape in shapes.items():
            if (array := group[name]).shape < shape:
                array.resize(shape)
        consolidate(self.store, self.record.zarr_format)


def _slot(part: str) -> int:
    return int(part.split("-")[1])


def _dims(array: Any) -> list[str]:
    return list(array.attrs.get("_ARRAY_DIMENSIONS") or array.metadata.dimension_names)


def _with(values: tuple[Any, ...], axis: int, value: Any) -> tuple[Any, ...]:
    return (*values[:axis], value, *values[axis + 1 :])


def _with_room(array: Any, shape: tuple[int, ...], axis: int) -> Any:
    """Return a view that reaches to the end of a chunk, so that a write keeps the rest of it."""
    size = array.chunks[axis]
    metadata = array.metadata.update_shape(_with(shape, axis, -(-shape[axis] // size) * size))
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))


def _blocks(chunks: tuple[int, ...], shape: tuple[int, ...], axis: int, first: int) -> list[Any]:
    """Return the ends, on each axis, of each chunk's share of what lies from `first` on."""
    edges = [[*range(0, length, size), length] for size, length in zip(chunks, shape, strict=True)]
    edges[axis] = [first, *(edge for edge in edges[axis] if edge > first)]
    return list(product(*map(pairwise, edges)))
