"""Time and memory of a fit at WeatherBench 2's sizes: python -m benchmarks.speed.sizes

The data is noise in its layout, 67 channels, in up to 8 GB of temporary files. Each fit is a
process of its own.
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import dask.array as da
import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, row
from benchmarks.timing import in_new_process, peak_megabytes, seconds
from xflowcast.model.model import parts_of

LEVELS, UPPER_AIR, SURFACE = 13, ("z", "t", "u", "v", "q"), ("t2m", "msl")
CHUNK_VALUES = 2**21
# Rows, columns, frames and seconds.
CASES = {
    "short": [(32, 64, 1460, 60), (32, 64, 14600, 60), (121, 240, 160, 120)],
    "long": [(32, 64, 1460, 600), (121, 240, 160, 600)],
}
TRIAL = [(4, 8, 40, 3)]


def noise(rows: int, columns: int, frames: int) -> xr.Dataset:
    coords = {
        "time": xr.date_range("2020", periods=frames, freq="6h"),
        "level": np.linspace(50, 1000, LEVELS),
        "latitude": np.linspace(-89, 89, rows),
        "longitude": np.arange(columns) * 360 / columns,
    }
    random, data = da.random.default_rng(0), xr.Dataset(coords=coords)
    for name in UPPER_AIR + SURFACE:
        dims = [dim for dim in coords if dim != "level" or name in UPPER_AIR]
        chunks = (max(CHUNK_VALUES // (LEVELS * rows * columns), 1), *[-1] * (len(dims) - 1))
        shape = [data.sizes[dim] for dim in dims]
        data[name] = dims, random.standard_normal(shape, dtype="f4", chunks=chunks)
    return data


def measure(path: str, max_time: str) -> dict[str, float]:
    data, models = xr.open_zarr(path), []
    took = seconds(lambda: models.append(xf.fit(data, max_time=float(max_time), progress=False)))
    log = models[0].log
    return {
        "took": took,
        "peak": peak_megabytes() / 1000,
        "updates": int(log.groupby("stage").step.max().sum()),
        "share": parts_of(models[0]).report.update_seconds / took,
    }


def main() -> None:
    run = Experiment(__doc__, CASES)
    heading("Grid, frames", "`max_time`", "Took", "Peak memory", "Updates", "Time in updates")
    for rows, columns, frames, max_time in TRIAL if run.is_trial else CASES[run.arguments.case]:
        with TemporaryDirectory() as folder:
            path = Path(folder) / "noise.zarr"
            noise(rows, columns, frames).to_zarr(path, zarr_format=2)
            found = in_new_process("measure", path, max_time)
        cells = "{took:.0f} s|{peak:.2f} GB|{updates}|{share:.0%}".format(**found).split("|")
        row(f"{rows} x {columns}, {frames:,}", f"{max_time} s", *cells)


if __name__ == "__main__":
    if sys.argv[1:2] == ["measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main()
