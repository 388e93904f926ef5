"""Writes that happen whole or not at all."""

from __future__ import annotations

import os
from pathlib import Path
from uuid import uuid4

PARTIAL = ".xflowcast-partial"


def write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
