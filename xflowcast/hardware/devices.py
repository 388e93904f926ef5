"""Everything that depends on the hardware."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from threading import Semaphore

import torch
from dask.system import CPU_COUNT

from xflowcast.errors import InputError, warn
from xflowcast.hardware.settings import FULL_PRECISION, on_host
from xflowcast.hardware.threads import release_idle_threads

DeviceLike = str | torch.device | None

# Rough operations a second in training, for each thread of a CPU. They only size a network.
NOMINAL_SPEED = {"cpu": 60e9, "mps": 1.5e12, "cuda": 10e12}
# Grid points in a batch of inference: within a CPU's cache, and enough to fill a GPU.
BATCH_POINTS = {"cpu": 2**15, "mps": 2**18, "cuda": 2**20}
# A second task prepares its copy while the first computes. MPS takes one thread at a time.
TASKS_AT_ONCE = {"mps": 1, "cuda": 2}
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
    """Return the device asked for, or the first of CUDA, MPS and CPU that works."""
    if (asked := parse_device(device)) is not None:
        if fault := fault_of(chosen := _of_this_process(asked)):
            present = [kind for kind in ("cuda", "mps", "cpu") if count_of(kind)]
            raise InputError(
                f"Expected device among {present}, which are here, but got '{chosen}': {fault}."
            )
        return chosen
    for kind in filter(count_of, ("cuda", "mps")):
        if "LOCAL_RANK" in os.environ:  # the processes of one fit cannot be on different kinds
            return choose_device(kind)
        if not (fault := fault_of(torch.device(kind))):
            return torch.device(kind)
        warn(f"'{kind}' is not used: {fault}. Pass device='cpu' to go without it in silence.")
    return torch.device("cpu")


def likely_kind(device: torch.device | None) -> str:
    """Guess what `choose_device` will give, without starting it in a process that only plans."""
    return device.type if device else next(filter(count_of, ("cuda", "mps")), "cpu")


def inventory() -> list[tuple[str, str]]:
    """Return the name of each device, and what it is or why it cannot be used."""
    kernels = torch.backends.cpu.get_cpu_capability()
    found = [("cpu", f"{CPU_COUNT} cores, {torch.get_num_threads()} threads in torch, {kernels}")]
    build = f"torch is built for CUDA {torch.version.cuda}"
    if not count_of("cuda"):
        unstarted = f"{build}, and can start none of the {torch.cuda.device_count()} cards here"
        found.append(("cuda", unstarted if torch.version.cuda else "torch is built without it"))
    for device in (torch.device("cuda", index) for index in range(count_of("cuda"))):
        if (text := fault_of(device)) is None:
            card = torch.cuda.get_device_properties(device)
            size = f"{card.total_memory / 1e9:.0f} GB"
            text = f"{card.name}, {size}, capability {card.major}.{card.minor}"
        found.append((str(device), f"{text}; {build}"))
    if count_of("mps"):
        found.append(("mps", fault_of(torch.device("mps")) or "present"))
    return found


def count_of(kind: str) -> int:
    if kind == "cuda":  # under a driver that is too old for torch, cards are counted all the same
        return torch.cuda.device_count() if torch.cuda.is_available() else 0
    return int(kind != "mps" or torch.backends.mps.is_available())


def fault_of(device: torch.device) -> str | None:
    """Say why torch cannot compute on a device, if it cannot."""
    if (device.index or 0) >= (count := count_of(device.type)):
        return f"torch {torch.__version__} finds {count or 'none'} that it can start"
    try:
        _try_out(device)
    except (AssertionError, RuntimeError) as error:  # such as a card that this build has dropped
        return f"torch cannot compute on it ({str(error).strip().splitlines()[0]})"
    return None


@cache
def _try_out(device: torch.device) -> None:
    if device.type != "cpu":
        torch.ones(1, device=device).add(1).cpu()


def _of_this_process(device: torch.device) -> torch.device:
    if device.type == "cuda" and device.index is None and "LOCAL_RANK" in os.environ:
        return torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    return device


def nominal_speed(device: torch.device) -> float:
    return NOMINAL_SPEED[device.type] * (torch.get_num_threads() if device.type == "cpu" else 1)


def is_out_of_memory(error: RuntimeError) -> bool:
    """Only CUDA's allocator has an exception of its own."""
    words = ("out of memory", "can't allocate memory", "not enough memory")
    return isinstance(error, torch.OutOfMemoryError) or any(word in str(error) for word in words)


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
    kind, devices = (device.type, [device]) if device.type != "cpu" else ("cpu", [])
    repeatable, dtype = torch.backends.cudnn.deterministic, torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    torch.backends.cudnn.deterministic = True
    try:
        with torch.random.fork_rng(devices, device_type=kind):
            yield
    finally:
        torch.backends.cudnn.deterministic = repeatable
        torch.set_default_dtype(dtype)
        release_idle_threads()


def reseed(device: torch.device, seed: int) -> None:
    # torch.manual_seed would also queue a call, with a traceback, for each absent accelerator.
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):  # only the current card is seeded
            torch.cuda.manual_seed(seed)
    elif device.type == "mps":
        torch.mps.manual_seed(seed)


@contextmanager
def inference(device: torch.device) -> Iterator[None]:
    """Run networks from a dask thread, taking turns so that the device is not oversubscribed."""
    count = TASKS_AT_ONCE.get(device.type) or max(CPU_COUNT // torch.get_num_threads(), 1)
    with (
        _turns(device.type, device.index or 0, count),
        on_host(),
        FULL_PRECISION,
        torch.inference_mode(),
    ):
        try:
            yield
        finally:
            release_idle_threads()


@cache
def _turns(kind: str, index: int, count: int) -> Semaphore:
    return Semaphore(count)
