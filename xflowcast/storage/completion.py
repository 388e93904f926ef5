"""The completion record of a forecast store.

Unwritten chunks read as NaN, which is also a value that a forecast can have. So a chunk counts
as written only when its flag, set after the data, says so. The record is a subgroup, which
``xr.open_zarr`` does not show.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import Final

from xflowcast.errors import InputError
from xflowcast.storage.locations import Location

GROUP = "_xflowcast"
RECORD = f"{GROUP}/.zattrs"
FORMAT_VERSION = 1
ZARR_FORMAT: Final = 2  # which every reader opens, and whose consolidated metadata is standard


@dataclass(frozen=True)
class Record:
    """One object, so that a store passes from one state to the next in a single write.

    Attributes
    ----------
    identity
        Stands for the model, input, seed and labels.
    inputs
        Stands for the values of any zarr input.
    laid_out
        The metadata is there, and the flags belong to this identity.
    replacing
        A whole new store waits in the staging folder, or has been copied from it if `finished`.
    """

    identity: str
    inputs: str = ""
    laid_out: bool = False
    finished: bool = False
    replacing: bool = False

    @classmethod
    def read(cls, store: Location) -> Record | None:
        try:
            attrs = json.loads(store.read(RECORD) or b"{}")
        except ValueError:
            return None
        if not isinstance(attrs, dict) or "format_version" not in attrs:
            return None
        if attrs["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"This store has format {attrs['format_version']!r:.20}, from a newer xflowcast. "
                "Upgrade."
            )
        states = (bool(attrs.get(name)) for name in ("laid_out", "finished", "replacing"))
        return cls(str(attrs.get("identity")), str(attrs.get("inputs", "")), *states)

    def write(self, store: Location) -> None:
        store.write(RECORD, json.dumps(asdict(self) | {"format_version": FORMAT_VERSION}).encode())
