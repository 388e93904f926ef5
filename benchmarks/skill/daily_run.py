"""Sixty days of 19 French rivers through the command line, with kills and a repeated day.

python -m benchmarks.skill.daily_run

Each day adds rows to a CSV file. One new process then runs update, forecast --append and
probability. The coming days' observed weather stands in for a forecast of it, so the scores are
better than they would be in use. The archive is checked against the same days made in Python.
"""

from __future__ import annotations

import os
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, crps_cells, heading, public_file, row

FORCINGS, STEPS, MEMBERS, LEADS = ["pr", "tas"], 8, 50, (1, 2, 4, 8)
FIRST_DAY = np.datetime64("2017-12-01")
FIT = f"fit record.csv model --method linear --no-perturber --forcings {' '.join(FORCINGS)}"
DAY = (
    "update model record.csv",
    f"forecast model record.csv archive.zarr --start latest --append --forcings weather.csv "
    f"--steps {STEPS} --members {MEMBERS}",
    "probability archive.zarr flood.csv --start latest --above levels.csv --overwrite",
)
RUNNER = """
import sys
from xflowcast.cli import main
for line in sys.argv[1:]:
    if status := main([*line.split(), "--quiet"]):
        sys.exit(status)
"""
JOURNAL = Path("archive.zarr/init_time/.xflowcast-appends")


def save_table(data: xr.Dataset, path: str) -> None:
    table = data.reset_coords(drop=True).to_dataframe()
    table.rename(columns={name: f"{name} ({data[name].units})" for name in data}).to_csv(path)


def run(*lines: str, kill_at: str | None = None) -> float:
    """Run commands in one process, and return its seconds of CPU. Kill it when a file appears."""
    began, command = sum(os.times()[2:4]), [sys.executable, "-c", RUNNER, *lines]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while kill_at and process.poll() is None and not any(JOURNAL.glob(kill_at)):
            time.sleep(0.001)
        if kill_at:
            process.kill()
    if process.returncode != (-9 if kill_at else 0):
        raise SystemExit(f"{lines} ended with status {process.returncode}.")
    return sum(os.times()[2:4]) - began


def archive() -> xr.DataArray:
    return xf.open_dataset("archive.zarr")["discharge"].compute()


def run_days(rivers: xr.Dataset, days: np.ndarray) -> list[float]:
    """One day is killed as it writes its start and again as it copies it in. One is run twice."""
    seconds = []
    for n, day in enumerate(days):
        save_table(rivers.sel(time=slice(day)), "record.csv")
        save_table(rivers[FORCINGS].sel(time=slice(day + 1, day + STEPS)), "weather.csv")
        if n == len(days) // 2:
            before = archive()
            for moment in (f"part-{n}-*/.zmetadata", f"slots/{n}"):
                run(*DAY, kill_at=moment)
                xr.testing.assert_identical(archive()[:n], before)
        seconds.append(run(*DAY))
        if n == 2 * len(days) // 3:
            before = archive()
            run(*DAY)
            xr.testing.assert_identical(archive(), before)
    return seconds


def in_python(
    model: xf.Model, rivers: xr.Dataset, days: np.ndarray, *, updates: bool
) -> xr.DataArray:
    made = []
    for day in days:
        known, coming = rivers.sel(time=slice(day)), rivers.sel(time=slice(day + 1, day + STEPS))
        model = model.update(known) if updates else model
        forecast = known.flowcast.forecast(
            STEPS, model=model, members=MEMBERS, init_times="latest", forcings=coming[FORCINGS]
        )
        made.append(forecast["discharge"].compute())
    return xr.concat(made, "init_time")


def main() -> None:
    experiment = Experiment(__doc__)
    days = FIRST_DAY + np.arange(experiment.count(60, 60))
    rivers = xf.open_dataset(public_file("camels_fr_discharge.nc"))[["discharge", *FORCINGS]]
    rivers = rivers.sel(time=slice("2017" if experiment.is_trial else "2013", days[-1] + STEPS))
    with TemporaryDirectory() as folder, chdir(folder):
        save_table(rivers, "whole.csv")
        rivers = xf.open_dataset("whole.csv").compute()  # with the digits that the files have
        past = rivers.sel(time=slice(days[0] - 1))
        save_table(past, "record.csv")
        save_table(past[["discharge"]].quantile(0.95, "time", keep_attrs=True), "levels.csv")
        run(FIT)
        first = xf.load_model("model")
        seconds, stored = run_days(rivers, days), archive()

    expected, frozen = (in_python(first, rivers, days, updates=each) for each in (True, False))
    xr.testing.assert_allclose(stored, expected)
    heading("The archive", "")
    row("Days run, and starts held", f"{len(days)}, {stored.sizes['init_time']}")
    row("Largest difference from Python", abs(stored - expected).max())
    row("Median seconds of CPU for a day's process", np.median(seconds))
    heading("CRPS (spread/skill)", *(f"{lead} d" for lead in LEADS))
    for name, forecast in (("Updated daily", stored), ("Never updated", frozen)):
        row(name, *crps_cells(forecast, rivers["discharge"], LEADS))


if __name__ == "__main__":
    main()
