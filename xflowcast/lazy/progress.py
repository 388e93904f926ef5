"""Progress on standard error: bars in a terminal or a notebook, and a few lines in a log."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self, TypeAlias

import dask
from tqdm import TqdmWarning

from xflowcast.lazy.scheduling import InOrder
from xflowcast.options import OPTIONS

# A notebook without ipywidgets gets bars of text, which is no cause for a warning on import.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm
    from tqdm.dask import TqdmCallback

FIRST_LINE, LONGEST_SILENCE = 30.0, 600.0  # seconds


@dataclass
class Lines:
    """Stands in for a bar that could not be redrawn. It writes ever less often, and at the end."""

    desc: str
    total: float
    bar_format: str
    delay: float
    n: float = 0.0
    postfix: str = ""
    due: float = FIRST_LINE
    began: float = field(default_factory=lambda: time.monotonic())

    def update(self, n: float = 1) -> None:
        self.n += n
        if (elapsed := time.monotonic() - self.began) >= self.due and self.n < self.total:
            self.due = elapsed + min(elapsed, LONGEST_SILENCE)
            self._write(elapsed)

    def set_postfix_str(self, s: str, refresh: bool = True) -> None:
        self.postfix = s

    def close(self) -> None:
        if (elapsed := time.monotonic() - self.began) >= self.delay:
            self._write(elapsed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def _write(self, elapsed: float) -> None:
        layout = self.bar_format.replace("|{bar}|", " after")
        shown: dict[str, Any] = {"prefix": self.desc, "postfix": self.postfix}
        line = tqdm.format_meter(self.n, self.total, elapsed, bar_format=layout, **shown)
        print(line, file=sys.stderr, flush=True)


Bar: TypeAlias = "tqdm[NoReturn] | Lines"


def progress_bar(
    desc: str, total: float, layout: str | None = None, *, show: bool = True, delay: float = 0.0
) -> Bar:
    """Return a bar in tqdm's `layout`. Work that ends within `delay` seconds shows nothing."""
    if show and not _can_redraw():
        return Lines(desc, total, layout or "{desc}: {percentage:3.0f}%|{bar}| {elapsed}", delay)
    return tqdm(
        desc=desc, total=total, bar_format=layout, disable=not show, delay=delay, mininterval=0.5
    )


def compute(*collections: Any, label: str, show: bool) -> tuple[Any, ...]:
    """Compute everything together, so that shared work is done once."""
    show = show and OPTIONS.progress
    if show and _uses_cluster():
        collections, show = dask.persist(*collections), False
        _follow_cluster(collections, label)
    with showing(label, show):
        return tuple(dask.compute(*collections))


@contextmanager
def showing(label: str, show: bool) -> Iterator[None]:
    """Follow what dask computes in this process, whoever asks for it."""
    bar = TqdmCallback(tqdm_class=progress_bar, desc=label, delay=1.0)
    with InOrder(), bar if show and OPTIONS.progress else nullcontext():
        yield


def _follow_cluster(collections: tuple[Any, ...], label: str) -> None:
    import distributed

    futures = distributed.futures_of(collections)
    if _can_redraw():
        distributed.progress(futures, notebook=False, out=sys.stderr)
        return
    with progress_bar(label, len(futures), delay=1.0) as bar:
        for _ in distributed.as_completed(futures):
            bar.update()


def _can_redraw() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def _uses_cluster() -> bool:
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return type(owner).__module__.startswith("distributed")
