"""Run every benchmark at its smallest size, so that none rots.

python -m benchmarks.trials [NAME...]

A benchmark is any module in a folder of benchmarks/ that can be run. Each of its cases, or the one
named "all", is run with --trial. One that needs a data file which is absent is skipped. Seconds are
the processor's.
"""

from __future__ import annotations

import io
import os
import runpy
import sys
import time
import traceback
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

from benchmarks.experiment import CaseNeeded, DataAbsent

ROOT = Path(__file__).parents[1]
MOST_WORKERS = 4


@dataclass(frozen=True)
class Outcome:
    name: str
    verdict: str
    seconds: float
    details: str = ""


def find_benchmarks(root: Path) -> list[str]:
    return [
        ".".join(path.relative_to(root).with_suffix("").parts)
        for path in sorted(root.glob("benchmarks/*/**/*.py"))
        if '__name__ == "__main__"' in path.read_text(encoding="utf-8")
    ]


def try_out(module: str, *case: str) -> list[Outcome]:
    """Run in this process, since importing torch and compiling the scores outlast a trial."""
    began, output, verdict, details = time.process_time(), io.StringIO(), "passed", ""
    sys.argv = [module, *case, "--trial"]
    try:
        with redirect_stdout(output), redirect_stderr(output):
            runpy.run_module(module, run_name="__main__", alter_sys=True)
    except CaseNeeded as needed:
        names = ["all"] if "all" in needed.cases else needed.cases
        return [outcome for name in names for outcome in try_out(module, name)]
    except DataAbsent as absent:
        verdict, details = "skipped", str(absent)
    except (Exception, SystemExit) as error:
        if not isinstance(error, SystemExit) or error.code:
            verdict, details = "FAILED", output.getvalue() + traceback.format_exc()
    return [Outcome(" ".join([module, *case]), verdict, time.process_time() - began, details)]


def report(outcomes: Iterable[Outcome]) -> bool:
    """Print each as it comes, and say whether there were some and none failed."""
    verdicts = []
    for outcome in outcomes:
        line = f"{outcome.verdict:8}{outcome.seconds:5.1f} s  {outcome.name}  {outcome.details}"
        print(line.rstrip(), flush=True)
        verdicts.append(outcome.verdict)
    return bool(verdicts) and "FAILED" not in verdicts


def main() -> None:
    wanted = sys.argv[1:] or [""]
    modules = [name for name in find_benchmarks(ROOT) if any(part in name for part in wanted)]
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    os.environ["OMP_NUM_THREADS"] = "1"  # the networks are tiny, so processes beat threads
    with ProcessPoolExecutor(min(cores, MOST_WORKERS), get_context("spawn")) as pool:
        passed = report(outcome for some in pool.map(try_out, modules) for outcome in some)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
