"""The state of an unfinished fit, in one file that is replaced atomically."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from xflowcast.errors import ModelFileError
from xflowcast.storage.files import write_atomically

FORMAT_VERSION = 2
FILE_NAME = "checkpoint.safetensors"
WRITING_SHARE = 0.02  # of the time, at most


@dataclass
class Checkpoint:
    """A folder's checkpoint. It belongs to the fit with these `arguments` and data `digest`."""

    folder: Path
    arguments: str
    digest: list[float]
    version: int
    _next_due: float = field(default=0.0, init=False)

    @classmethod
    def at(
        cls, folder: str | PathLike[str], arguments: str, digest: list[float], version: int
    ) -> Checkpoint:
        folder = Path(folder).expanduser()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ModelFileError(
                f"Expected checkpoint= to name a folder that can be written: {error}"
            ) from error
        return cls(folder, arguments, digest, version)

    @staticmethod
    def version_at(folder: str | PathLike[str] | None) -> int:
        """Return the format that a fit must keep to. `read` reports any damage."""
        try:
            with safe_open(Path(folder or "").expanduser() / FILE_NAME, "pt") as file:
                is_first = (
                    folder and json.loads(file.metadata()["xflowcast"])["format_version"] == 1
                )
        except (OSError, SafetensorError, KeyError, TypeError, ValueError):
            is_first = False
        return 1 if is_first else FORMAT_VERSION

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
        write_atomically(self.folder / FILE_NAME, save(plain, {"xflowcast": json.dumps(header)}))
        self._next_due = began + (time.monotonic() - began) / WRITING_SHARE

    def read(self) -> tuple[dict[str, Any], dict[str, Tensor]] | None:
        path = self.folder / FILE_NAME
        if not path.exists():
            return None
        try:
            with safe_open(path, "pt") as file:
                header = json.loads(file.metadata()["xflowcast"])
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            version = header["format_version"]
        except (SafetensorError, KeyError, TypeError, ValueError) as error:
            raise ModelFileError(
                f"{path} is damaged ({error}). Delete it to start again."
            ) from error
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
