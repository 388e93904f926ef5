"""The completion record of a forecast store.

Unwritten chunks read as NaN, which is also a value that a forecast can have. So a chunk counts
as written only when its flag, set after the data, says so. The record is a subgroup, which
``xr.open_zarr`` does not show.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal, TypeAlias
from uuid import uuid4

from xflowcast.errors import InputError
from xflowcast.storage.locations import Location, writing_to

ZarrFormat: TypeAlias = Literal[2, 3]

GROUP = "_xflowcast"
# While a store changes its zarr format it may have both, and then the first counts.
RECORDS: dict[ZarrFormat, str] = {2: f"{GROUP}/.zattrs", 3: f"{GROUP}/zarr.json"}
FORMAT_VERSION = 2
GROWN = "appended"  # the identity of a store that no one forecast made


class OvertakenError(InputError):
    """Another call has taken over the store that this one was writing."""


@dataclass(frozen=True)
class Record:
    """One object, so that a store passes from one state to the next in a single write.

    Attributes
    ----------
    identity
        Stands for the model, input, seed and labels.
    inputs
        Stands for the values of any zarr input.
    sources
        Stands for the values of all other input, and for the user's own code. Format 1 lacks it.
    attributes
        Stands for the attributes. Format 1 lacks it.
    claim
        Is new each time that the store is laid out, so that a writer can tell it is still its own.
    laid_out
        The metadata is there, and the flags belong to this identity.
    replacing
        A whole new store waits in the staging folder, or has been copied from it if `finished`.
    begins_archive
        An append began the store, so another may begin it again if it was never finished.
    """

    identity: str
    inputs: str = ""
    sources: str = ""
    attributes: str = ""
    claim: str = field(default_factory=lambda: uuid4().hex)
    laid_out: bool = False
    finished: bool = False
    replacing: bool = False
    begins_archive: bool = False
    format_version: int = FORMAT_VERSION
    zarr_format: ZarrFormat = 2  # which every reader opens

    @classmethod
    def read(cls, store: Location) -> Record | None:
        for zarr_format, key in RECORDS.items():
            if (content := store.read(key)) is not None:
                return cls._parse(content, zarr_format)
        return None

    @classmethod
    def _parse(cls, content: bytes, zarr_format: ZarrFormat) -> Record | None:
        try:
            attrs = json.loads(content) if zarr_format == 2 else json.loads(content)["attributes"]
            version = attrs["format_version"]
        except (KeyError, TypeError, ValueError):
            return None
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"This store has format {version!r:.20}, from a newer xflowcast. Upgrade."
            )
        values: dict[str, Any] = {
            each.name: (str if each.type == "str" else bool)(attrs.get(each.name, ""))
            for each in fields(cls)
        }
        values.update(format_version=version, zarr_format=zarr_format)
        return cls(**values)

    def write(self, store: Location) -> None:
        content = asdict(self)
        if content.pop("zarr_format") == 3:
            content = {"zarr_format": 3, "node_type": "group", "attributes": content}
        store.write(RECORDS[self.zarr_format], json.dumps(content).encode())
        others = (key for number, key in RECORDS.items() if number != self.zarr_format)
        store.delete(*(key for key in others if store.size(key) is not None))

    def is_from_same(self, wanted: Record) -> bool:
        """Say whether this store was begun by the same forecast, as far as its format tells."""
        same = all(getattr(self, k) == getattr(wanted, k) for k in ("identity", "inputs"))
        return (
            same and self.zarr_format == wanted.zarr_format and self.sources in ("", wanted.sources)
        )

    def check_claim(self, store: Location) -> None:
        found = Record.read(store)
        if found is None or found.claim != self.claim:
            raise OvertakenError(
                f"Another call has taken over {store}, or a worker cannot see it, so this call "
                "stopped. Let one call write at a time, to a place that all workers share."
            )

    def save(self, store: Location) -> None:
        """Pass to this state, if the store is still this writer's."""
        with writing_to(store):
            self.check_claim(store)
            self.write(store)

    @contextmanager
    def guarding(self, store: Location) -> Iterator[None]:
        """Write only while the store is this writer's. A bucket has no lock to hold it by."""
        with writing_to(store):
            self.check_claim(store)
            try:
                yield
            finally:
                found = Record.read(store)
                if found is not None and found.claim != self.claim:
                    # The write may have landed in the other's store, which must begin again.
                    undone = replace(found, laid_out=False, finished=False, replacing=False)
                    may_be_dropped = found.begins_archive and not found.finished
                    replace(undone, claim=uuid4().hex, begins_archive=may_be_dropped).write(store)
                if found is None or found.claim != self.claim:
                    self.check_claim(store)
