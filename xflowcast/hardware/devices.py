"""Everything that depends on the hardware."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from threading import Semaphore

import torch
from dask.system import CPU_COUNT

from xflowcast.errors import InputError

DeviceLike = str | torch.device | None

# Rough operations a second in training, for each thread of a CPU. They only size a network.
NOMINAL_SPEED = {"cpu": 60e9, "mps": 1.5e12, "cuda": 10e12}
# Grid points in a batch of inference: within a CPU's cache, and enough to fill a GPU.
BATCH_POINTS = {"cpu": 2**15, "mps": 2**18, "cuda": 2**20}
TRAINING_BATCH_FACTOR = {"cuda": 4}  # over the batch that a CPU trains on


def parse_device(device: DeviceLike) -> torch.device | None:
    """Check a device's name. Whether it exists is for the process that uses it to find out."""
    if device is None:
        return None
    try:
        parsed = torch.device(device)
    except (RuntimeError, TypeError):
        parsed = None
    if parsed is None or parsed.type not in NOMINAL_SPEED:
        raise InputError(
            f"Expected device to be 'cpu', 'cuda', 'cuda:N' or 'mps', but got {device!r}."
        )
    return parsed


def choose_device(device: DeviceLike) -> torch.device:
    """Return the device asked for, or the first of CUDA, MPS and CPU that is present."""
    counts = {
        "cuda": torch.cuda.device_count(),
        "mps": int(torch.backends.mps.is_available()),
        "cpu": 1,
    }
    present = [kind for kind, count in counts.items() if count]
    chosen = parse_device(device) or torch.device(present[0])
    if chosen.type == "cuda" and chosen.index is None and "LOCAL_RANK" in os.environ:
        chosen = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    if (chosen.index or 0) >= counts[chosen.type]:
        raise InputError(f"Expected device among {present}, which are here, but got '{chosen}'.")
    return chosen


def nominal_speed(device: torch.device) -> float:
    return NOMINAL_SPEED[device.type] * (torch.get_num_threads() if device.type == "cpu" else 1)


def fast_dtype(device: torch.device) -> torch.dtype:
    """Return bfloat16 where the hardware has it. Emulated, it is many times slower."""
    if device.type == "cuda":
        native = torch.cuda.get_device_capability(device)[0] >= 8
    else:
        native = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.bfloat16 if native else torch.float32


def precision(device: torch.device, dtype: torch.dtype) -> AbstractContextManager[object]:
    kind = "cpu" if device.type == "meta" else device.type  # meta has no autocast
    return torch.autocast(kind, torch.bfloat16, enabled=dtype == torch.bfloat16)


def join_processes(device: torch.device) -> None:
    """Connect to the other processes of a torchrun."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
    torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")


@contextmanager
def own_settings(device: torch.device) -> Iterator[None]:
    """Give a fit its own seeds, float32 and repeatable convolutions, and restore the caller's."""
    kind, devices = (device.type, [device.index or 0]) if device.type != "cpu" else ("cpu", [])
    repeatable, dtype = torch.backends.cudnn.deterministic, torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    torch.backends.cudnn.deterministic = True
    try:
        with torch.random.fork_rng(devices, device_type=kind):
            yield
    finally:
        torch.backends.cudnn.deterministic = repeatable
        torch.set_default_dtype(dtype)


def reseed(device: torch.device, seed: int) -> None:
    # torch.manual_seed would also queue a call, with a traceback, for each absent accelerator.
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        getattr(torch, device.type).manual_seed(seed)


@contextmanager
def inference() -> Iterator[None]:
    """Run networks from a dask thread, taking turns so that the cores are not oversubscribed."""
    with _turns(max(CPU_COUNT // torch.get_num_threads(), 1)), torch.inference_mode():
        yield


@cache
def _turns(count: int) -> Semaphore:
    return Semaphore(count)
