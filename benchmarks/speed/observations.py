"""How the time of `fill` and `assimilate` grows with the record and the grid, on simulated fields.

python -m benchmarks.speed.observations
"""

from __future__ import annotations

import resource
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from benchmarks.experiment import Experiment, heading, row


def fields(frames: int, rows: int, seed: int = 0) -> xr.DataArray:
    noise = np.random.default_rng(seed).standard_normal((frames, rows, rows * 8 // 5), "f4")
    values = sum(size * gaussian_filter(noise, (0.7, size, size)) for size in (1, 4, 16))
    coords = {"time": np.arange(frames), "lat": np.linspace(20, 60, rows)}
    return xr.DataArray(values, coords | {"lon": np.linspace(0, 80, noise.shape[2])}, name="t")


def seconds(call: Callable[[], object]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def main() -> None:
    run = Experiment(__doc__)
    small, large = run.count(25, 50, 5), run.count(250, 500, 10)

    def fill(frames: int, rows: int) -> None:
        record = fields(frames, rows).where(fields(frames, rows, seed=1) > -0.3)
        record.flowcast.fill(10, method="linear", max_steps=2 if run.is_trial else None)

    def assimilate(frames: int, rows: int) -> None:
        members = fields(frames, rows).rename(time="member")
        members.flowcast.assimilate(fields(1, rows, seed=1)[0, ::8, ::8].drop_vars("time"), 0.1)

    fill(8, 5)  # compiles
    heading("Processor time", "Points", "Seconds", "Microseconds a value", "Peak GB so far")
    jobs = [(fill, "frames", 128, small), (fill, "frames", 512, small), (fill, "frames", 12, large)]
    jobs += [(assimilate, "members", 30, rows) for rows in (large // 2, large)]
    for call, what, count, rows in jobs:
        points, spent = rows * (rows * 8 // 5), seconds(partial(call, count, rows))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(
            f"{call.__name__}, {count} {what}",
            str(points),
            spent,
            1e6 * spent / count / points,
            peak,
        )


if __name__ == "__main__":
    main()
