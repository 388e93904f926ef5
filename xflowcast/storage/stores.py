"""Two zarr stores: one that is safe on a bucket, and one that is a part of another."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from typing import Any, Self

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore


class BucketStore(FsspecStore):
    """Takes names literally, and trusts no listing that was made earlier.

    zarr's own deletes by pattern, so that "run[1]" reaches "run1". It also asks fsspec's cache
    whether a key exists, and so writes over what another process or file system has put there.
    """

    async def delete(self, key: str) -> None:
        self._check_writable()
        with suppress(*self.allowed_exceptions):
            await self.fs._rm_file(self._full(key))

    async def delete_dir(self, prefix: str) -> None:
        await Store.delete_dir(self, prefix)

    async def exists(self, key: str) -> bool:
        return bool(await self._afresh()._exists(self._full(key)))

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        """zarr's own looks and then writes. S3 and Google's storage can do both in one step."""
        self._check_writable()
        if not await self.exists(key):
            with suppress(FileExistsError):
                await self.fs._pipe_file(self._full(key), value.to_bytes(), mode="create")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self._full(prefix)
        with suppress(FileNotFoundError):
            for entry in await self._afresh()._ls(folder, detail=False):
                if entry.lstrip("/") != f"{folder}/".lstrip("/"):  # a console's mark of a folder
                    yield entry.rstrip("/").rpartition("/")[2]

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for path in await self._afresh()._find(self._full(prefix)):
            yield path.lstrip("/").removeprefix(self.path.strip("/")).lstrip("/")

    async def copy(self, source: str, key: str) -> None:
        """Copy on the server, or raise NotImplementedError."""
        await self.fs._cp_file(self._full(source), self._full(key))

    def _full(self, key: str) -> str:
        return f"{self.path.rstrip('/')}/{key}".rstrip("/")

    def _afresh(self) -> Any:
        getattr(self.fs, "sync_fs", self.fs).invalidate_cache()
        return self.fs


class Substore(Store):
    """The keys of a store that begin with some folder's name."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, whole: Store, folder: str) -> None:
        super().__init__(read_only=whole.read_only)
        self._whole, self._folder = whole, folder

    def __eq__(self, other: object) -> bool:
        parts = (self._whole, self._folder)
        return isinstance(other, Substore) and (other._whole, other._folder) == parts

    def with_read_only(self, read_only: bool = False) -> Self:
        part = type(self)(self._whole, self._folder)
        part._read_only = read_only or self._whole.read_only
        return part

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return await self._whole.get(self._full(key), prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self._whole.exists(self._full(key))

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await self._whole.set(self._full(key), value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await self._whole.set_if_not_exists(self._full(key), value)

    async def delete(self, key: str) -> None:
        self._check_writable()
        await self._whole.delete(self._full(key))

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        async for key in self._whole.list_prefix(self._full(prefix)):
            yield key.removeprefix(self._full(""))

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._whole.list_dir(self._full(prefix).rstrip("/"))

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    def _full(self, key: str) -> str:
        return f"{self._folder}/{key}"
