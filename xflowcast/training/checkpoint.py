"""The state of an unfinished fit, in one file that is replaced atomically."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from xflowcast.errors import ModelFileError, warn
from xflowcast.model.files import CHECKPOINT
from xflowcast.storage.locations import Location

FORMAT_VERSION = 2
WRITING_SHARE = 0.02  # of the time, at most


@dataclass
class Checkpoint:
    """A folder's checkpoint. It belongs to the fit with these `arguments` and data `digest`."""

    folder: Location
    arguments: str
    digest: list[float]
    version: int
    _next_due: float = field(default=0.0, init=False)

    @staticmethod
    def version_at(folder: Location | None) -> int:
        """Return the format that a fit must keep to, once it is known that it can write there."""
        if folder is None:
            return FORMAT_VERSION
        try:
            folder.prepare()
        except OSError as error:
            raise ModelFileError(
                f"Expected checkpoint= to name a folder that can be written, but {folder} is not: "
                f"{error}. {folder.advice}"
            ) from error
        found = _read(folder)
        return 1 if found and found[0]["format_version"] == 1 else FORMAT_VERSION

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_due

    def write(self, facts: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        began = time.monotonic()
        header = {
            "format_version": self.version,
            "arguments": self.arguments,
            "digest": self.digest,
            "facts": facts,
        }
        plain = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
        try:
            self.folder.write(CHECKPOINT, save(plain, {"xflowcast": json.dumps(header)}))
            self.folder.sweep()
        except OSError as error:  # a bucket that is out of reach for a while must not end a fit
            warn(f"Training goes on, but {self.folder} has an older checkpoint or none: {error}")
        self._next_due = began + (time.monotonic() - began) / WRITING_SHARE

    def read(self) -> tuple[dict[str, Any], dict[str, Tensor]] | None:
        if (found := _read(self.folder)) is None:
            return None
        (header, tensors), path = found, self.folder / CHECKPOINT
        version = header["format_version"]
        if version != self.version:
            raise ModelFileError(f"{path} has format {version}, from a newer xflowcast. Upgrade.")
        # Another machine's statistics may differ by rounding.
        if header["arguments"] != self.arguments or not np.allclose(
            header["digest"], self.digest, 1e-9, 0
        ):
            raise ModelFileError(
                f"{path} belongs to a fit with other data or arguments. Repeat that call to "
                "continue it, or name another folder in checkpoint=."
            )
        return header["facts"], tensors


def _read(folder: Location) -> tuple[dict[str, Any], dict[str, Tensor]] | None:
    path = folder / CHECKPOINT
    try:
        content = folder.read(CHECKPOINT)
    except OSError as error:
        raise ModelFileError(f"Cannot read {path}: {error}. {folder.advice}") from error
    if content is None:
        return None
    try:
        tensors = {name: value.clone() for name, value in load(content).items()}
        # safetensors gives the metadata of files only. It is JSON, after eight bytes of its length.
        described = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        header = json.loads(described["__metadata__"]["xflowcast"])
        return {"format_version": header["format_version"], **header}, tensors
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ModelFileError(f"{path} is damaged ({error}). Delete it to start again.") from error
