"""Timings and memory that are compared within one run."""

from __future__ import annotations

import io
import json
import os
import platform
import resource
import runpy
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

Clock = Callable[[], float]


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores"


def seconds(call: Callable[[], object], clock: Clock = time.perf_counter) -> float:
    began = clock()
    call()
    return clock() - began


def best_of(
    calls: Mapping[str, Callable[[], object]], rounds: int, clock: Clock = time.perf_counter
) -> dict[str, float]:
    """Take turns, so that a busy moment of the machine falls on all the calls alike."""
    times = [{name: seconds(call, clock) for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(row[name] for row in times) for name in calls}


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the parent's peak from before the exec
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(*arguments: object) -> Any:
    """Run the main module again with some arguments, and return the JSON that it prints.

    A trial measures nothing, so it saves the seconds that a new process takes to import torch.
    """
    module, words = sys.modules["__main__"].__spec__.name, list(map(str, arguments))
    if "--trial" in sys.argv:
        with patch("sys.argv", [module, *words]), redirect_stdout(io.StringIO()) as output:
            runpy.run_module(module, run_name="__main__")
        return json.loads(output.getvalue())
    command = [sys.executable, "-m", module, *words]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
