"""`calibrate`: peak memory for ten times the starts, and the time to apply a saved calibration.

python -m benchmarks.speed.calibration

Each measurement is a process of its own. The data is noise, made as each chunk is read.
"""

from __future__ import annotations

import json
import sys
import time
from tempfile import TemporaryDirectory

import dask.array as da
import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment
from benchmarks.timing import in_new_process, peak_megabytes

STARTS, SIDE, LEADS, MEMBERS, CHUNK = 300, 32, 4, 20, 10


def simulated(starts: int, side: int) -> tuple[xr.DataArray, xr.DataArray]:
    random, days = da.random.default_rng(0), xr.date_range("2000", periods=starts + LEADS)
    grid = {"lat": np.linspace(40, 50, side), "lon": np.linspace(0, 10, side)}
    coords = {"init_time": days[:starts], "lead_time": days[1 : LEADS + 1] - days[0]}
    members, truth = (
        random.standard_normal(shape, dtype="f4", chunks=(CHUNK, *shape[1:]))
        for shape in ((starts, LEADS, MEMBERS, side, side), (len(days), side, side))
    )
    forecast = xr.DataArray(1 + members / 2, coords | {"member": range(MEMBERS)} | grid)
    return forecast, xr.DataArray(truth, {"time": days} | grid)


def streaming(starts: str, side: str) -> float:
    forecast, truth = simulated(int(starts), int(side))
    began = time.perf_counter()
    xf.calibrate(forecast, truth).mean().compute()
    return time.perf_counter() - began


def applying(starts: str, side: str) -> float:
    forecast, truth = simulated(int(starts), int(side))
    today = forecast[-1].compute()
    with TemporaryDirectory() as folder:
        xf.fit_calibration(forecast[: -2 * LEADS], truth).save(folder)
        began = time.perf_counter()
        xf.calibrate(today, xf.load_calibration(folder))
        return time.perf_counter() - began


def main() -> None:
    run = Experiment(__doc__)
    starts, side = run.count(STARTS, STARTS, 30), run.count(SIDE, SIDE, 2)
    for count in (starts, 10 * starts):
        found = in_new_process("streaming", count, side)
        size = count * LEADS * MEMBERS * side**2 * 4 / 1e6
        print(
            f"{count:,} starts, {size:.0f} MB: peak {found['peak']:.0f} MB, {found['result']:.0f} s"
        )
    print(
        f"load and apply to one start: {in_new_process('applying', starts, side)['result']:.2f} s"
    )


if __name__ == "__main__":
    if sys.argv[1:2] not in (["streaming"], ["applying"]):
        main()
    else:
        result = {"streaming": streaming, "applying": applying}[sys.argv[1]](*sys.argv[2:])
        print(json.dumps({"result": result, "peak": peak_megabytes()}))
