"""Where things are kept: a folder, a URL or a zarr store, all behind the same few calls.

They are the calls that an object store has. One object is written whole or not at all, and
nothing is renamed.
"""

from __future__ import annotations

import asyncio
import errno
import os
import re
import shutil
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Coroutine,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import contextmanager, suppress
from itertools import filterfalse
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypeVar
from uuid import uuid4

import fsspec
from fsspec import FSMap
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath

from xflowcast.errors import InputError
from xflowcast.storage.stores import BucketStore, Substore

LocationLike: TypeAlias = "str | PathLike[str] | Store | StorePath | FSMap | Location"
StorageOptions: TypeAlias = Mapping[str, Any] | None
Result = TypeVar("Result")

PARTIAL = ".xflowcast-partial"
REQUESTS_AT_ONCE = 32
# What file browsers, editors and disks leave in a folder that its owner thinks is empty.
_CLUTTER = re.compile(
    r"(\.DS_Store|\._[^/]*|Thumbs\.db|desktop\.ini|\.directory|\.(git)?keep|\.gitignore"
    r"|\.ipynb_checkpoints|lost\+found)(/|$)",
    re.IGNORECASE,
)


class WriteError(InputError, OSError):
    """A disk or a bucket refused a write."""


class Location:
    """A folder of objects. Whatever goes wrong in reaching it is raised as an OSError."""

    advice = "Check that the bucket exists, and that your credentials or storage_options reach it."

    def __init__(self, store: Store, name: str) -> None:
        self.store, self._name = store, name

    @staticmethod
    def of(where: LocationLike, storage_options: StorageOptions = None) -> Location:
        if isinstance(where, Location):
            return where
        if isinstance(where, StorePath):
            whole = Location.of(where.store, storage_options)
            return whole / where.path if where.path else whole
        if isinstance(where, Store | FSMap):
            if storage_options:
                raise InputError(
                    "storage_options is for a URL, but a store has its own. Leave it out."
                )
            return _of_store(where)
        url, options = address_of(where, storage_options)
        if not is_url(url):
            return Folder(Path(url).expanduser().resolve())
        try:
            return _of_store(FsspecStore.from_url(url, options))
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"Cannot open {url}: {error}") from error

    def __str__(self) -> str:
        return self._name

    def __truediv__(self, name: str) -> Location:
        return Location(Substore(self.store, name), f"{self}/{name}")

    def prepare(self) -> None:
        """Find out now, and not after hours of work, whether objects can be written here."""
        if self.store.read_only or not (
            self.store.supports_deletes and self.store.supports_listing
        ):
            raise OSError("it takes a store that can write, list and delete")
        self.write(trial := f".{uuid4().hex}{PARTIAL}", b"")
        self.delete(trial)

    def names(self) -> set[str]:
        """Return the objects and folders that are directly inside. A file has its own name."""
        return set(filterfalse(is_clutter, _wait(_collected(self.store.list_dir("")))))

    def contents(self) -> list[str]:
        """Return the key of every object, at any depth."""
        return _wait(_collected(self.store.list_prefix("")))

    def size(self, key: str) -> int | None:
        """Return None for an object that is not there."""
        return _wait(self.store.getsize(key)) if _wait(self.store.exists(key)) else None

    def read(self, key: str) -> bytes | None:
        found = _wait(self.store.get(key, default_buffer_prototype()))
        return None if found is None else found.to_bytes()

    def write(self, key: str, content: bytes) -> None:
        _wait(self.store.set(key, default_buffer_prototype().buffer.from_bytes(content)))

    def create(self, key: str, content: bytes) -> None:
        """Write an object unless it is there. Of two writers at once, one writes nothing."""
        buffer = default_buffer_prototype().buffer.from_bytes(content)
        _wait(self.store.set_if_not_exists(key, buffer))

    def delete(self, *keys: str) -> None:
        _for_each(self.store.delete, keys)

    def copy_from(self, folder: str, keys: Sequence[str]) -> None:
        """Copy objects from a folder that is inside this one."""

        async def copy(key: str) -> None:
            if isinstance(self.store, BucketStore):
                with suppress(NotImplementedError):
                    return await self.store.copy(f"{folder}/{key}", key)
            content = await self.store.get(f"{folder}/{key}", default_buffer_prototype())
            if content is None:
                raise FileNotFoundError(f"{self}/{folder}/{key}")
            return await self.store.set(key, content)

        _for_each(copy, keys)

    def sweep(self) -> None:
        """Delete what writers that were killed have left half done."""
        self.delete(*(name for name in self.names() if name.endswith(PARTIAL)))


class Folder(Location):
    """A location on a local disk."""

    advice = "Check the path, its permissions and the free space."

    def __init__(self, path: Path) -> None:
        super().__init__(LocalStore(path), str(path))
        self.path = path

    def __truediv__(self, name: str) -> Location:
        return Folder(self.path / name)

    def prepare(self) -> None:
        nearest = next(path for path in (self.path, *self.path.parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise OSError(f"{nearest} is not a folder that you may write in")

    def names(self) -> set[str]:
        if not self.path.is_dir():
            return {self.path.name} if self.path.exists() else set()
        return set(filterfalse(is_clutter, os.listdir(self.path)))

    def contents(self) -> list[str]:
        """A link to a folder counts as one object, so that nothing outside is ever deleted."""
        return [
            Path(folder, name).relative_to(self.path).as_posix()
            for folder, inner, files in os.walk(self.path)
            for name in files + [name for name in inner if Path(folder, name).is_symlink()]
        ]

    def size(self, key: str) -> int | None:
        return (self.path / key).stat().st_size if (self.path / key).is_file() else None

    def read(self, key: str) -> bytes | None:
        """zarr's own store would make the folder that it is asked to read."""
        with suppress(FileNotFoundError):
            return (self.path / key).read_bytes() if (self.path / key).is_file() else None
        return None

    def write(self, key: str, content: bytes) -> None:
        self._put(key, content, os.replace)

    def create(self, key: str, content: bytes) -> None:
        with suppress(FileExistsError):
            self._put(key, content, _link_or_move)

    def _put(self, key: str, content: bytes, place: Callable[[Path, Path], None]) -> None:
        path = self.path / key
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{uuid4().hex}{PARTIAL}")
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            place(partial, path)
        finally:
            partial.unlink(missing_ok=True)

    def delete(self, *keys: str) -> None:
        for key in keys:
            (self.path / key).unlink(missing_ok=True)
        for folder in sorted({up for key in keys for up in Path(key).parents[:-1]}, reverse=True):
            with suppress(OSError):  # it still holds something
                (self.path / folder).rmdir()

    def copy_from(self, folder: str, keys: Sequence[str]) -> None:
        for key in keys:
            source, path = self.path / folder / key, self.path / key
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            try:
                os.link(source, path)
            except OSError:
                shutil.copyfile(source, path)


def _link_or_move(source: Path, path: Path) -> None:
    try:
        os.link(source, path)
    except OSError:
        if path.exists():
            raise FileExistsError(path) from None
        os.rename(source, path)  # the disk has no links


@contextmanager
def writing_to(target: Location) -> Iterator[None]:
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        advice = "The disk is full: free some space, and run this again." if is_full else ""
        raise WriteError(f"Cannot write to {target}: {error}. {advice or target.advice}") from error


def is_clutter(key: str) -> bool:
    return bool(_CLUTTER.match(key))


def is_url(address: str) -> bool:
    return "://" in address


def address_of(where: object, storage_options: StorageOptions) -> tuple[str, dict[str, Any]]:
    """Return a path or URL as text, and its options, which a UPath carries with it."""
    if not isinstance(where, str | PathLike) and not hasattr(where, "storage_options"):
        raise InputError(f"Expected a path, a URL or a zarr store, but got {where!r:.80}.")
    if not isinstance(storage_options, Mapping | None):
        raise InputError("Expected storage_options to be a dict, such as {'anon': True}.")
    options = {**getattr(where, "storage_options", {}), **(storage_options or {})}
    address = os.fspath(where) if isinstance(where, PathLike) and not is_url(str(where)) else where
    protocol, slash, rest = str(address).replace("\\", "/").partition(":/")
    if slash and not rest.startswith("/") and protocol in fsspec.available_protocols():
        raise InputError(
            f"{address} looks like a URL that has lost a slash, as it does in a Path. Pass the "
            f"string '{protocol}://{rest}'."
        )
    return str(address), options


def _of_store(store: Store | FSMap) -> Location:
    if isinstance(store, FSMap):
        store = FsspecStore.from_mapper(store)
    if isinstance(store, FsspecStore):
        system = getattr(store.fs, "sync_fs", store.fs)
        if isinstance(system, LocalFileSystem):
            return _of_store(LocalStore(store.path, read_only=store.read_only))
        path = system._strip_protocol(store.path)
        bucket = BucketStore(store.fs, store.read_only, path, store.allowed_exceptions)
        return Location(bucket, system.unstrip_protocol(path))
    if type(store) is LocalStore and not store.read_only:
        return Folder(store.root.resolve())
    sync(StorePath.open(store, ""))  # a zip file cannot be asked anything until it is open
    return Location(store, str(store))


def _wait(work: Coroutine[Any, Any, Result]) -> Result:
    try:
        return sync(work)
    except OSError:
        raise
    except Exception as error:  # every cloud's client has errors of its own
        raise OSError(f"{type(error).__name__}: {error}") from error


async def _collected(keys: AsyncIterator[str]) -> list[str]:
    return [key async for key in keys]


def _for_each(act: Callable[[str], Awaitable[None]], keys: Sequence[str]) -> None:
    """Work in batches, each to its end, so that nothing goes on for long after a failure."""

    async def batch(some: Sequence[str]) -> None:
        for outcome in await asyncio.gather(*map(act, some), return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome

    for first in range(0, len(keys), REQUESTS_AT_ONCE):
        _wait(batch(keys[first : first + REQUESTS_AT_ONCE]))
