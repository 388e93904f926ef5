"""Compute dask collections with a progress bar on standard error."""

from __future__ import annotations

import sys
import warnings
from contextlib import nullcontext
from typing import Any

import dask
from tqdm import TqdmWarning

from xflowcast.lazy.scheduling import InOrder
from xflowcast.options import OPTIONS

# A notebook without ipywidgets gets bars of text, which is no cause for a warning on import.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.dask import TqdmCallback


def compute(*collections: Any, label: str, show: bool) -> tuple[Any, ...]:
    """Compute everything together, so that shared work is done once."""
    show = show and OPTIONS.progress
    if show and _uses_cluster():
        import distributed

        collections = dask.persist(*collections)
        distributed.progress(*collections, notebook=False, out=sys.stderr)
        show = False
    with InOrder(), TqdmCallback(desc=label, delay=1.0) if show else nullcontext():
        return tuple(dask.compute(*collections))


def _uses_cluster() -> bool:
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return type(owner).__module__.startswith("distributed")
