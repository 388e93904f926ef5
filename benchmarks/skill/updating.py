"""A year of `Model.update` on the rivers, beside a fresh fit and a short fine-tuning.

XFLOWCAST_DATA=... python -m benchmarks.skill.updating

The quick scale updates every four weeks, and the paper's every day.
"""

from __future__ import annotations

import time

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, crps_cells, heading, public_file, row

FIRST, FITTED, YEAR, TUNED_DAYS = 3650, 4745, 365, 46
LEADS = (1, 4, 8)


def main() -> None:
    run = Experiment(__doc__)
    data = xr.load_dataset(public_file("camels_fr_discharge.nc"))
    starts = data.time[FITTED + YEAR : -max(LEADS) : run.count(5, 5, 900)]

    def report(name: str, model: xf.Model) -> None:
        members = run.count(20, 20)
        forecast = data.flowcast.forecast(
            max(LEADS), model=model, members=members, init_times=starts
        )
        row(name, *crps_cells(forecast.discharge.compute(), data.discharge, LEADS, skipna=True))

    options = {"forcings": ["pr", "tas", "pet"], "max_steps": 300, "perturber": False}
    heading("Fair CRPS of discharge in m³/s (spread/skill), by days", *LEADS)
    first = model = run.fit(data.isel(time=slice(FIRST, FITTED)), **options)
    report("fitted on three years", first)
    tuning = data.isel(time=slice(FITTED, FITTED + TUNED_DAYS))
    report(
        f"fine-tuned on {TUNED_DAYS} more days",
        tuning.flowcast.fit(start_from=first, max_steps=run.count(300, 300)),
    )
    seconds = []
    for days in np.array_split(FITTED + np.arange(run.count(YEAR, YEAR)), run.count(13, YEAR, 1)):
        began = time.process_time()
        model = model.update(data.isel(time=days))
        seconds.append(time.process_time() - began)
    report(f"updated {len(seconds)} times in a year", model)
    report("fitted on four years", run.fit(data.isel(time=slice(FIRST, FITTED + YEAR)), **options))
    print(f"\nAn update took {np.median(seconds):.1f} s, and at most {max(seconds):.1f} s.")


if __name__ == "__main__":
    main()
