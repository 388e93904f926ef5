"""Hand back the threads that torch starts for each thread that calls it."""

from __future__ import annotations

import ctypes
import sys

SOFT_PAUSE = 1  # OpenMP keeps its settings, and starts new threads when it next needs them


def release_idle_threads() -> None:
    """End the calling thread's OpenMP team.

    Once all teams together have more threads than there are cores, GNU OpenMP sleeps between
    operations. An idle team that a forecast left behind would then halve the speed of a fit.
    """
    name = "omp_pause_resource_all"
    if sys.platform == "linux" and (pause := getattr(ctypes.CDLL(None), name, None)):
        pause(SOFT_PAUSE)
