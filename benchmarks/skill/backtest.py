"""A backtest of Niño 3.4, forecast from the Kaplan grid of Pacific SST anomalies.

python -m benchmarks.skill.backtest
"""

from __future__ import annotations

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, public_file, row

LEADS = [1, 3, 6, 9, 12]


def nino34(field: xr.DataArray) -> xr.DataArray:
    box = field.sel(lat=slice(-5, 5), lon=slice(190, 240))
    return box.weighted(np.cos(np.deg2rad(box["lat"]))).mean(["lat", "lon"], keep_attrs=True)


def banded(values: xr.DataArray) -> list[str]:
    rows = values.transpose("lead_time", "bound").values
    return [f"{value:.2f} ({lower:.2f} to {upper:.2f})" for value, lower, upper in rows]


def main() -> None:
    run = Experiment(__doc__)
    sst = run.thinned(xf.open_dataset(public_file("kaplan_ssta_pacific.nc")))["ssta"].compute()
    sst = sst.tail(time=600) if run.is_trial else sst
    updates, members, every = run.count(100, 5000), run.count(20, 50), run.count(5, 1, trial=23)
    past = xf.backtest(sst, max(LEADS), members=members, every=every, max_steps=updates)
    index, truth = nino34(past).sel(lead_time=LEADS).compute(), nino34(sst)
    first, last = index["init_time"].dt.year.values[[0, -1]]
    print(f"{index.sizes['init_time']} starts, {first} to {last}; 5 fits of {updates} updates")

    options = {"metrics": ["rps", "correlation"], "baselines": "persistence", "bootstrap": True}
    year = index.flowcast.score(truth, skill="climatology", **options)
    seasons = index.flowcast.score(truth, skill="climatology", by="season", **options)
    shown = {"Tercile RPSS": ("skill", "rps"), "Correlation": ("forecast", "correlation")}
    for title, (source, metric) in shown.items():
        heading(f"{title} with 95% bands, by lead in months and by season forecast", *LEADS)
        row("all", *banded(year.sel(source=source, metric=metric)))
        for season in seasons["season"].values:
            row(season, *banded(seasons.sel(source=source, metric=metric, season=season)))
    row("all, persistence", *banded(year.sel(source="persistence", metric="correlation")))


if __name__ == "__main__":
    main()
