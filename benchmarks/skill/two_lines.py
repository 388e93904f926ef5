"""`perturb` and `forecast` with no model, on real records: the wait, and the sizes that are stated.

python -m benchmarks.skill.two_lines

The quick model has seen the times that it starts from, so nothing here measures skill.
"""

from __future__ import annotations

import re
import time
import warnings

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, evenly, heading, public_file, row
from xflowcast.model.model import find_model

RECORDS = {
    "air temperature, 6-hourly": "air_temperature.zarr",
    "global pressure, 6-hourly": "era5_msl_global.zarr",
    "sea surface temperature, monthly": "sst.mnmean.nc",
    "stations with gaps, daily": "noaa_us_stations.nc",
    "river discharge, daily": "camels_fr_discharge.nc",
    "radar rain, 5-minute": "radar_germany.nc",
}
STATED = re.compile(r"moves (\S+) by about (\S+?),? .*?error of ([^\s;]+)")


def main() -> None:
    run = Experiment(__doc__)
    columns = ("seconds", "variable", "size stated", "measured", "error stated", "measured")
    heading("sigma=0.2, at the first lead", *columns, "spread/skill", "warned")
    for title, file in list(RECORDS.items())[: run.count(len(RECORDS), len(RECORDS), 1)]:
        ds = xf.open_dataset(public_file(file))
        row(title, *measure(ds.head(time=7) if run.is_trial else ds, run.count(12, 100)))


def measure(ds: xr.Dataset, starts: int) -> list[object]:
    began = time.monotonic()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ens = ds.flowcast.perturb(sigma=0.2, members=50)
        ens.flowcast.forecast(steps=8)
    seconds = time.monotonic() - began
    name, size, error = STATED.findall(ens.member.perturbation)[0]
    dim = ens[name].dims[0]
    times = evenly(ens[dim].values[2:-1], starts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(training period|far larger)")
        # A selection of `ens` would compute whole chunks, with all their members.
        some = ds.flowcast.perturb(0.2, 8, init_times=times, model=find_model(None, ens)).compute()
        latest = some[name].isel(lag=-1, missing_dims="ignore")
        first = some.flowcast.forecast(1)[name].compute()
        return [
            f"{seconds:.0f}",
            name,
            size,
            np.sqrt(latest.var("member", ddof=1).mean()),
            error,
            first.flowcast.rmse(ds[name]).mean(),
            first.flowcast.spread_skill(ds[name]).mean(),
            "yes" if any("far larger" in str(it.message) for it in said) else "no",
        ]


if __name__ == "__main__":
    main()
