"""Local copies of remote files, for the libraries that can read nothing else."""

from __future__ import annotations

from functools import cache
from hashlib import file_digest
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from uuid import uuid4


def download(system: Any, path: str) -> Path:
    """Fetch a file anew, to a name that is its hash. Data opened earlier keeps its own copy."""
    partial = Path(_folder().name, uuid4().hex)
    try:
        system.get_file(path, str(partial))
        with partial.open("rb") as file:
            whole = partial.with_name(file_digest(file, "sha256").hexdigest()[:32])
        return whole if whole.exists() else partial.rename(whole)
    except Exception as error:  # every cloud's client has errors of its own
        raise OSError(f"its download to {partial.parent} failed: {error}") from error
    finally:
        partial.unlink(missing_ok=True)


@cache
def _folder() -> TemporaryDirectory[str]:
    """It is deleted when the process ends."""
    return TemporaryDirectory(prefix="xflowcast-", ignore_cleanup_errors=True)
