"""The state of an unfinished fit, in one file that is replaced atomically."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from xflowcast.errors import ModelFileError, warn
from xflowcast.legacy import migration
from xflowcast.model.files import CHECKPOINT, CLIMATE, FORMAT_VERSION
from xflowcast.model.parts import LogEntry, ModelParts
from xflowcast.storage.json_records import to_json
from xflowcast.storage.locations import Location
from xflowcast.training.identity import Identity
from xflowcast.training.position import Position

WRITING_SHARE = 0.02  # of the time, at most


@dataclass
class Checkpoint:
    """A folder's checkpoint.

    Attributes
    ----------
    header, tensors
        What the folder held when it was opened, if anything.
    version
        The format in which the fit began, which decides how its model is built.
    is_whole
        Whether it also held what the method learns without gradient steps.
    """

    folder: Location
    header: dict[str, Any]
    tensors: dict[str, Tensor]
    version: int
    is_whole: bool = False
    _next_due: float = field(default=0.0, init=False)

    @classmethod
    def open(cls, folder: Location) -> Checkpoint:
        try:
            folder.prepare()
        except OSError as error:
            raise ModelFileError(
                f"Expected checkpoint= to name a folder that can be written, but {folder} is not: "
                f"{error}. {folder.advice}"
            ) from error
        header, tensors = _read(folder) or ({}, {})
        if (version := header.get("format_version", FORMAT_VERSION)) not in range(
            1, FORMAT_VERSION + 1
        ):
            raise ModelFileError(
                f"{folder / CHECKPOINT} has format {version}, from a newer xflowcast. Upgrade."
            )
        return cls(folder, header, tensors, header.get("began_in", version))

    def resume(self, parts: ModelParts, identity: Identity, digest: list[float]) -> ModelParts:
        """Check that it belongs to this fit, and give a new model whatever it holds."""
        stored, shape = self.header.get("format_version"), parts.config.shape
        method, has_perturber = parts.method, parts.perturber is not None
        if self.version < FORMAT_VERSION and method == "flow":
            shape = migration.classical_shape(self.tensors, self.header, shape.advects)
            config = migration.migrated_config(
                replace(parts.config, module=parts.own_module), shape
            )
            parts = ModelParts.untrained(method, config, parts.statistics, perturber=has_perturber)
            self.header["classical"] = to_json(shape)
        self._claim(identity.hashed(parts, shape), digest)
        if stored == FORMAT_VERSION:
            climate = {key: self.tensors[CLIMATE + key].numpy() for key in parts.statistics.arrays}
            parts.read_from(parts.statistics.adding(**climate))
            self.is_whole = True
        elif stored:
            self.header["facts"], self.tensors = migration.migrated_checkpoint(
                self.header["facts"], self.tensors, method, parts.layout.horizon, has_perturber
            )
        parts.take(
            {name: x for name, x in self.tensors.items() if name.split(".")[0] in parts.modules}
        )
        return parts

    def _claim(self, arguments: str, digest: list[float]) -> None:
        # Another machine's statistics may differ by rounding. Older formats have fewer of them.
        known = self.header.get("digest", digest)
        is_same = len(known) <= len(digest) and np.allclose(known, digest[: len(known)], 1e-9, 0)
        if not is_same or self.header.get("arguments", arguments) != arguments:
            raise ModelFileError(
                f"{self.folder / CHECKPOINT} belongs to a fit with other data or arguments. Repeat "
                "that call to continue it, or name another folder in checkpoint=."
            )
        self.header |= {"format_version": FORMAT_VERSION, "began_in": self.version}
        self.header |= {"arguments": arguments, "digest": digest}

    def hand_over(self) -> tuple[Position, dict[str, Tensor]]:
        """Return where the fit had come to, and its tensors, which are then let go."""
        facts, tensors, self.tensors = self.header.pop("facts", {}), self.tensors, {}
        known = {each.name: facts[each.name] for each in fields(Position) if each.name in facts}
        known["log"] = [LogEntry(**entry) for entry in known.get("log", [])]
        return Position(**known), tensors

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_due

    def write(self, facts: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        began = time.monotonic()
        header = self.header | {"facts": facts}
        plain = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
        try:
            self.folder.write(CHECKPOINT, save(plain, {"xflowcast": json.dumps(header)}))
            self.folder.sweep()
        except OSError as error:  # a bucket that is out of reach for a while must not end a fit
            warn(f"Training goes on, but {self.folder} has an older checkpoint or none: {error}")
        self._next_due = began + (time.monotonic() - began) / WRITING_SHARE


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
