"""Write a lazy forecast to zarr, so that a rerun does only what is missing."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from random import SystemRandom
from typing import Any, TypeAlias
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.base import tokenize
from zarr.errors import ContainsArrayError, ContainsGroupError

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.names import FILLED
from xflowcast.lazy.graphs import Source, Tasks, deferred_array
from xflowcast.lazy.progress import compute
from xflowcast.storage import outline
from xflowcast.storage.archives import ROUNDING, Starts
from xflowcast.storage.completion import GROUP, OvertakenError, Record, ZarrFormat
from xflowcast.storage.inputs import hash_inputs
from xflowcast.storage.journal import Journal
from xflowcast.storage.locations import (
    PARTIAL,
    Location,
    LocationLike,
    StorageOptions,
    WriteError,
    writing_to,
)
from xflowcast.storage.repositories import is_icechunk, to_repository
from xflowcast.storage.staging import STAGING, begin_replacing, finish_replacing

MOST_TRIES = 7  # of an append that other writers keep getting ahead of
FIRST_PAUSE = 0.25  # seconds
_ANOTHER = "was made from another model, input, seed or chunking"
_CHANGED = "was made before its code or the values of its input changed"
_ZARR_ENTRIES = {".zgroup", ".zattrs", ".zmetadata", "zarr.json", GROUP, STAGING}


def to_zarr(
    data: Labelled,
    store: LocationLike | Any,
    *,
    append: bool = False,
    resume: bool = True,
    overwrite: bool = False,
    zarr_format: ZarrFormat | None = None,
    progress: bool = True,
    storage_options: StorageOptions = None,
) -> None:
    """Compute a forecast into a zarr store, chunk by chunk. ``xr.open_zarr`` reads the result.

    Wherever this is interrupted, the store is the old one, the new one, or marked as unfinished.

    Parameters
    ----------
    data : Dataset or DataArray
        A forecast or a perturbed ensemble, or anything computed from one.
    store : path, URL, zarr Store, or Icechunk Repository or Session
        Every dask worker must be able to reach it. A Repository gets one commit on its main
        branch. A Session, or its store, is left for you to commit.
    append : bool
        Add later starts to the store, or begin it. A start that it already holds is skipped if
        its values are the same to rounding, and refused if not. Data with no starts grows along
        its time. The variables, units and other labels must be the store's, whose attributes stay.
    resume : bool
        Continue a store that this same forecast began, and bring its attributes up to date. One
        from another model, input, seed or chunking is refused.
    overwrite : bool
        Replace the zarr store that is there, once the new one is whole. A folder that holds
        anything else is never deleted.
    zarr_format : {2, 3}, optional
        The default is that of the store that is there, or else 2, which every reader opens.
    progress : bool
        Whether to show a progress bar.
    storage_options : dict, optional
        For fsspec to reach a URL with, such as ``{"profile": "research"}``.
    """
    if append and overwrite:
        raise InputError("Got both append=True and overwrite=True. Leave one of them out.")
    if zarr_format not in (None, 2, 3):
        raise InputError(f"Expected zarr_format to be 2 or 3, but got {zarr_format!r}.")
    dataset = outline.storable(data)
    if is_icechunk(store):
        if zarr_format == 2 or storage_options:
            raise InputError("Icechunk takes neither zarr_format=2 nor storage_options. Drop them.")
        return to_repository(
            dataset, store, append=append, resume=resume, overwrite=overwrite, progress=progress
        )
    target = Location.of(store, storage_options)
    was_replaced, taken = _get_ready(target)
    present: ZarrFormat = 3 if taken and target.size("zarr.json") is not None else 2
    zarr_format = zarr_format or present
    if taken and not overwrite and zarr_format != present:
        raise _refusal(target, f"is in zarr format {present}")
    outline.check_storable(dataset, zarr_format)
    writer = _Writer(target, zarr_format, resume, progress)
    if append:
        return writer.append(Starts.of(dataset))
    dataset = outline.with_regular_chunks(dataset)
    if not taken:
        return _fill(target, dataset, writer.describe(dataset), progress)
    if overwrite:
        return writer.overwrite(dataset, was_replaced)
    return writer.finish(dataset)


@dataclass(frozen=True)
class _Writer:
    target: Location
    zarr_format: ZarrFormat
    resume: bool
    progress: bool

    def describe(self, dataset: xr.Dataset) -> Record:
        lazy = [array for name, array in outline.lazy_arrays(dataset).items() if name != FILLED]
        hashes = (*hash_inputs(lazy, self.progress), outline.hash_attributes(dataset))
        return Record(_identity(dataset), *hashes, zarr_format=self.zarr_format)

    def finish(self, dataset: xr.Dataset) -> None:
        """Do what is left of a store that this forecast began."""
        target, found = self.target, Record.read(self.target)
        if found is None or not (
            found.identity == _identity(dataset) or self._fits(dataset, found)
        ):
            raise _refusal(target, _ANOTHER)
        if not self.resume:
            raise _refusal(target, "exists, and resume=False")
        wanted = self.describe(dataset)
        if not found.laid_out:
            return _fill(target, dataset, wanted, self.progress)
        if not found.is_from_same(wanted):
            cause = _CHANGED if found.identity == wanted.identity else _ANOTHER
            if found.inputs and wanted.inputs and found.inputs != wanted.inputs:
                raise _refusal(target, cause)
            # A hash also changes with what alters no value, such as persisting the input.
            compare = partial(_compare, cause)
            _for_chunks(compare, True, target, dataset, found, "comparing", self.progress)
            found = replace(
                wanted,
                claim=found.claim,
                format_version=found.format_version,
                attributes=found.attributes,
                laid_out=True,
                finished=found.finished,
            )
            found.save(target)
        return _continue(target, dataset, found, wanted, self.progress)

    def _fits(self, dataset: xr.Dataset, found: Record) -> bool:
        """The first release named forecasts in another way, so its stores are known by values."""
        is_of_first_release = found.format_version == 1 and not found.inputs and found.laid_out
        return is_of_first_release and outline.is_laid_out_for(dataset, self.target)

    def overwrite(
        self, dataset: xr.Dataset, was_replaced: bool = False, check: Callable[[], object] = bool
    ) -> None:
        """`check` may object, at the last moment before the old store is touched."""
        target, staging, wanted = self.target, self.target / STAGING, self.describe(dataset)
        # A finished store is written again, unless it was finished just now.
        if (begun := self._begun(target, wanted)) and (was_replaced or not begun.finished):
            return _continue(target, dataset, begun, wanted, self.progress)
        # The old store stays until the new one is whole. It may even be this forecast's input.
        staged = self._begun(staging, wanted) or wanted
        _continue(staging, dataset, staged, wanted, self.progress)
        check()
        with writing_to(target):
            begin_replacing(target, staged)
            finish_replacing(target)
        return None

    def _begun(self, store: Location, wanted: Record) -> Record | None:
        found = Record.read(store) if self.resume else None
        return found if found and found.laid_out and found.is_from_same(wanted) else None

    def append(self, starts: Starts) -> None:
        for tries in range(MOST_TRIES):
            taken = is_taken(self.target)
            found = Record.read(self.target) if taken else None
            if found is not None and found.finished:
                if self._extend(starts):
                    return
            else:
                with suppress(OvertakenError):
                    return self._begin(starts, found, taken)
            # Writers that pause for different times stop getting in each other's way.
            time.sleep(SystemRandom().uniform(0, FIRST_PAUSE * 2**tries))
        raise OvertakenError(
            f"Other calls kept writing to {self.target}, or a worker cannot see it, or it was "
            "shortened by hand. Run this call again, or write it anew with overwrite=True."
        )

    def _begin(self, starts: Starts, found: Record | None, taken: bool) -> None:
        if taken and found is None:
            raise InputError(
                f"Cannot append to {self.target}, which xflowcast did not write. Adopt it with "
                "xf.open_dataset(store).flowcast.to_zarr(store, overwrite=True)."
            )
        dataset = outline.with_regular_chunks(starts.data)
        if found is None or found.begins_archive:
            wanted = replace(self.describe(dataset), begins_archive=True)
            begun = self._begun(self.target, wanted) or wanted
            return _continue(self.target, dataset, begun, wanted, self.progress)
        if found.identity != _identity(dataset):
            raise InputError(
                f"Cannot append to {self.target}, which is unfinished. First run the call that "
                "began it again."
            )
        return self.finish(dataset)

    def _extend(self, starts: Starts) -> bool:
        """Add the starts that a finished store lacks. Return False if it must be tried again."""
        target, record = self.target, Record.read(self.target)
        if record is None or not record.finished:
            raise OvertakenError(f"Another call is replacing {target}. Append when it has ended.")
        journal = Journal(target, record, starts.coordinate, starts.dim)
        journal.replay(self.progress)
        try:
            held = xr.open_zarr(target.store, zarr_format=self.zarr_format)
        except ValueError:  # another writer is between one array and the next
            return False
        is_lone = starts.coordinate in held.coords and not held[starts.coordinate].ndim
        held = Starts.of(held).data if is_lone else held
        if (new := starts.missing_from(held, str(target), self.progress)) is None:
            return True
        length = held.sizes[starts.dim]
        if not journal.is_free(length):
            return False
        if is_lone or (added := new.in_types_of(held, str(target))) is None:
            # It was written with no room for such starts. That happens once in a store's life.
            roomy = outline.with_regular_chunks(outline.storable(held))
            self.overwrite(roomy, check=partial(journal.check_unchanged, length))
            return False
        added = outline.with_regular_chunks(added)
        part, begun = journal.part_for(length, self.describe(added), self.resume)
        try:
            _fill(journal.folder / part, added, begun, self.progress)
        except (InputError, KeyError, OSError):
            if journal.is_free(length):
                raise
            return False  # the writer that got the slot has deleted this part
        is_added = journal.commit(part)
        journal.replay(self.progress)
        return is_added


def is_taken(target: Location) -> bool:
    """Say whether a zarr store with anything in it is there, and refuse whatever else is."""
    # A run that was killed in its first moments leaves an empty group, or part of one.
    entries = {name for name in target.names() if not name.endswith((".partial", PARTIAL))}
    if entries and not entries & _ZARR_ENTRIES:
        raise InputError(
            f"{target} exists and is not a zarr store, so it was left alone. Choose another path."
        )
    return not entries <= _ZARR_ENTRIES


def _get_ready(target: Location) -> tuple[bool, bool]:
    """Say whether a replacement had to be finished first, and whether a store is there."""
    with writing_to(target):
        was_replaced = finish_replacing(target)
        taken = is_taken(target)
        if not taken:
            target.prepare()
    return was_replaced, taken


def _refusal(target: Location, cause: str) -> InputError:
    return InputError(f"{target} {cause}. Choose another path, or replace it with overwrite=True.")


def _identity(dataset: xr.Dataset) -> str:
    labels = {
        str(name): (v.dims, v.data.name if v.chunks else v.values)
        for name, v in dataset.variables.items()
        if name != FILLED  # it follows from the rest, and older dask names it anew in each process
    }
    return str(tokenize([(name, *labels[name]) for name in sorted(labels)]))


def _continue(
    target: Location, dataset: xr.Dataset, record: Record, wanted: Record, progress: bool
) -> None:
    """Bring the attributes of a store up to date, and fill it."""
    if record.attributes != wanted.attributes:
        with record.guarding(target):
            has_changed = outline.update_attributes(dataset, target, record.zarr_format)
            if has_changed or record.attributes:
                outline.consolidate(target, record.zarr_format)
        if has_changed or record.attributes:
            record = replace(record, attributes=wanted.attributes)
            record.save(target)
    _fill(target, dataset, record, progress)


def _lay_out(target: Location, dataset: xr.Dataset, record: Record) -> Record:
    try:
        with writing_to(target):
            record.write(target)  # from here on, nothing that was there counts
        with record.guarding(target):
            outline.lay_out(dataset, target, record.zarr_format)
        (record := replace(record, laid_out=True)).save(target)
    except (ContainsArrayError, ContainsGroupError, KeyError, WriteError) as error:
        if isinstance(error, WriteError) and not isinstance(error.__cause__, FileNotFoundError):
            raise
        raise OvertakenError(f"Another call is changing {target}. Run this again.") from error
    return record


def _fill(target: Location, dataset: xr.Dataset, record: Record, progress: bool) -> None:
    if record.finished:
        return
    if not record.laid_out:
        record = _lay_out(target, dataset, record)
    flags = _for_chunks(_write, False, target, dataset, record, "writing", progress)
    if not all(np.all(each[...]) for each in flags):
        record.check_claim(target)
        raise InputError(
            f"What the workers wrote did not arrive in {target}. Choose a store that they share "
            "with this process, such as a bucket or a common file system."
        )
    replace(record, finished=True).save(target)
    with writing_to(target):
        outline.consolidate(target, record.zarr_format)


@dataclass(frozen=True)
class _Stored:
    """One variable in a store."""

    target: Location
    record: Record
    values: Any
    flags: Any


Action: TypeAlias = Callable[[tuple[int, ...], _Stored, np.ndarray], np.ndarray]


def _for_chunks(
    act: Action,
    written: bool,
    target: Location,
    dataset: xr.Dataset,
    record: Record,
    label: str,
    progress: bool,
) -> list[Any]:
    """Act on each chunk that is written, or on each that is not. Return the arrays of flags."""
    lazy, jobs = outline.lazy_arrays(dataset), []
    try:
        groups = [outline.open_group(target, record.zarr_format, path) for path in ("", GROUP)]
        stored = [_Stored(target, record, *(group[name] for group in groups)) for name in lazy]
    except (FileNotFoundError, KeyError) as error:
        record.check_claim(target)
        raise _refusal(target, f"has lost {error}") from error
    for array, each in zip(lazy.values(), stored, strict=True):
        chosen, name = np.asarray(each.flags[...], bool) == written, f"write-{uuid4().hex}"
        if chosen.any():
            tasks = partial(_tasks, act, name, Source.of(array), chosen)
            chunks, shared = [(1,) * int(chosen.sum())], {f"stored-{name}": each}
            jobs.append(deferred_array(name, tasks, [array], chunks, bool, shared))
    compute(*jobs, label=label, show=progress)
    return [each.flags for each in stored]


def _tasks(act: Action, name: str, array: Source, chosen: np.ndarray) -> Tasks:
    indices = map(tuple, np.argwhere(chosen).tolist())
    return {
        (name, n): (partial(act, index), f"stored-{name}", array.key(*index))
        for n, index in enumerate(indices)
    }


def _write(index: tuple[int, ...], stored: _Stored, block: np.ndarray) -> np.ndarray:
    with stored.record.guarding(stored.target):
        stored.values.set_block_selection(index, block)
        stored.flags[index] = 1
    return np.ones(1, bool)


def _compare(cause: str, index: tuple[int, ...], stored: _Stored, block: np.ndarray) -> np.ndarray:
    held = stored.values.get_block_selection(index)
    # Another release rounds in its own way. Within one, the least change of an input counts.
    share = ROUNDING if cause == _ANOTHER and np.isfinite(held).any() else 0
    room = share and share * np.ptp(held[np.isfinite(held)])
    if not np.allclose(block, held, rtol=share / 100, atol=room, equal_nan=True):
        raise _refusal(stored.target, cause)
    return np.ones(1, bool)
