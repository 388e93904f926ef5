"""Keep torch's global settings from changing a result, and give them back as they were."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from operator import attrgetter
from threading import Lock

import torch

# Where torch 2.9 and later keep what the older switches also set.
_PRECISIONS = ("cudnn.conv", "cudnn.rnn", "cuda.matmul", "mkldnn.matmul")


@contextmanager
def on_host() -> Iterator[None]:
    """Make new tensors on the CPU, whatever the caller's default device is."""
    # Any default slows every operation down, so one is set only to undo another.
    with nullcontext() if torch.empty(0).is_cpu else torch.device("cpu"):
        yield


class _FullPrecision:
    """Forbids TF32, which rounds float32 to 10 bits on CUDA from Ampere on.

    The switches belong to the process. The first thread in sets them, and the last out restores.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._undo = Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._remember()
                torch.backends.cudnn.allow_tf32 = False
                torch.set_float32_matmul_precision("highest")
            self._inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo.close()

    def _remember(self) -> None:
        for name in _PRECISIONS:
            with suppress(AttributeError):
                backend = attrgetter(name)(torch.backends)
                self._undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
        # The older switches cannot be read once the newer ones contradict them.
        convolutions, products = True, "highest"
        with suppress(RuntimeError):
            convolutions = torch.backends.cudnn.allow_tf32
        with suppress(RuntimeError):
            products = torch.get_float32_matmul_precision()
        self._undo.callback(setattr, torch.backends.cudnn, "allow_tf32", convolutions)
        self._undo.callback(torch.set_float32_matmul_precision, products)


FULL_PRECISION = _FullPrecision()
