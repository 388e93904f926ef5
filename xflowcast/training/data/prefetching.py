"""Have the next batch ready on an accelerator, while it works on this one."""

from __future__ import annotations

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import torch

from xflowcast.methods.parts.step_inputs import Batch


def prefetched(batches: Generator[Batch], device: torch.device) -> Generator[Batch]:
    """On a CPU, a second thread would only take cores from the first."""
    if device.type == "cpu":
        yield from batches
        return

    with closing(batches), ThreadPoolExecutor(1) as builder:
        coming = builder.submit(next, batches)
        while True:
            batch, coming = coming.result(), builder.submit(next, batches)
            yield batch.uploaded(device)
