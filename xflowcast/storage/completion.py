"""The completion record of a forecast store.

Unwritten chunks read as NaN, which is also a value that a forecast can have. So a chunk counts
as written only when its flag, set after the data, says so. The record is a subgroup, which
``xr.open_zarr`` does not show.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, Final

import zarr

from xflowcast.errors import InputError

GROUP = "_xflowcast"
FORMAT_VERSION = 1
ZARR_FORMAT: Final = 2  # which every reader opens, and whose consolidated metadata is standard


@dataclass(frozen=True)
class Record:
    """`identity` stands for the model, input, seed and labels. `laid_out` follows the metadata."""

    identity: str
    laid_out: bool = False
    finished: bool = False
    format_version: int = FORMAT_VERSION

    @classmethod
    def read(cls, store: Any) -> Record | None:
        try:
            attrs: dict[str, Any] = dict(open_group(store, "r").attrs)
        except (FileNotFoundError, KeyError, ValueError):
            return None
        if "format_version" not in attrs:
            return None
        if attrs["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"This store has format {attrs['format_version']!r:.20}, from a newer xflowcast. "
                "Upgrade."
            )
        return cls(
            str(attrs.get("identity")), bool(attrs.get("laid_out")), bool(attrs.get("finished"))
        )

    def write(self, store: Any) -> None:
        open_group(store, "a").attrs.put(asdict(self))


def open_group(store: Any, mode: Any) -> zarr.Group:
    return zarr.open_group(
        store, path=GROUP, mode=mode, zarr_format=ZARR_FORMAT, use_consolidated=False
    )
