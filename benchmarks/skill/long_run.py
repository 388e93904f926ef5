"""The default model's climate over a year: python -m benchmarks.skill.long_run air|globe"""

from __future__ import annotations

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, row
from benchmarks.records import RECORDS, Record

STEPS, MEMBERS = 1460, 4
COLUMNS = ("Finite", "Past the range", "Error of the mean map", "Variability", "Changes in a step")


def summary(made: xr.DataArray, real: xr.DataArray) -> list[float]:
    """Compare (member, time, ...) with (time, ...), in units of the real variability."""
    size = real.var("time").mean() ** 0.5
    beyond = max(made.max() - real.max(), real.min() - made.min(), 0) / (real.max() - real.min())
    last = {"time": slice(-real.sizes["time"] // 4, None)}
    made, real = made.isel(last), real.isel(last)
    offset = ((made.mean(["member", "time"]) - real.mean("time")) ** 2).mean() ** 0.5 / size
    ratios = [
        (ours.var("time").mean() / theirs.var("time").mean()) ** 0.5
        for ours, theirs in ((made, real), (made.diff("time"), real.diff("time")))
    ]
    return [np.isfinite(made).mean(), beyond, offset, *ratios]


def made_and_real(
    record: Record, model: xf.Model, steps: int, members: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """Forecast the last frames of a record, and return them beside the real ones."""
    real, start = record.data.isel(time=slice(-steps, None)), record.data["time"].values[-steps - 1]
    made = record.data.flowcast.forecast(steps, members=members, init_times=[start], model=model)
    made = made.isel(init_time=0).rename(lead_time="time").assign_coords(time=real["time"])
    return made.compute(), real


def main() -> None:
    run = Experiment(__doc__, RECORDS)
    record, steps = run.record(RECORDS[run.arguments.case]), run.count(STEPS, STEPS, 8)
    made, real = made_and_real(record, run.default_model(record), steps, MEMBERS)
    title = f"{MEMBERS} members for {steps:,} steps. The last three columns are of the last quarter"
    heading(title, *COLUMNS)
    for name, array in real.items():
        for level in (
            [{"level": n} for n in array["level"].values] if "level" in array.dims else [{}]
        ):
            row(
                " ".join(map(str, [name, *level.values()])),
                *summary(made[name].sel(level), array.sel(level)),
            )


if __name__ == "__main__":
    main()
