"""`calibrate` on three real ensembles, with each start corrected from other years only.

python -m benchmarks.skill.postprocessing
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, public_file, row

LEADS = [0, 4, 9, 19, 29, 44]


def innsbruck(starts: slice) -> None:
    data = xf.open_dataset(public_file("ensembles/gefs_innsbruck_rain.nc")).isel(time=starts)
    raw, gauge = (data[name].compute() for name in sorted(data, key=lambda name: -data[name].ndim))
    half = raw.sizes["time"] // 2
    past, later = raw.isel(time=slice(half)), raw.isel(time=slice(half, None))
    forecasts = {
        "raw": raw,
        "calibrated": raw.flowcast.calibrate(gauge),
        "raw, second half": later,
        "calibrated from the first half": later.flowcast.calibrate(gauge, hindcast=past),
    }
    columns = "Plain CRPS", "Spread/skill", "Least", "Dry", "Ranks, over flat"
    heading(f"Innsbruck rain, {dict(raw.sizes)}; {float((gauge == 0).mean()):.3f} dry", *columns)
    for name, forecast in forecasts.items():
        scores = forecast.flowcast
        ranks = scores.rank_histogram(gauge)
        row(
            name,
            scores.crps(gauge, fair=False),
            scores.spread_skill(gauge),
            forecast.min(),
            (forecast == 0).mean(),
            f"{float(ranks.min()) * ranks.size:.2f} to {float(ranks.max()) * ranks.size:.2f}",
        )


def frankfurt(starts: slice) -> None:
    """Score 2015 and 2016, each from the years before it, as Henzi et al. (2021) score them."""
    data = xr.load_dataset(public_file("contests/frankfurt_rain.nc")).isel(init_time=starts)
    raw, gauge = data["forecast"], data["observed"]
    heading(f"Frankfurt rain, {dict(raw.sizes)}: plain CRPS by day", 1, 2, 3, 4, 5, "Mean")
    scored = gauge.sel(time=slice("2015", None))

    def report(name: str, forecast: xr.DataArray) -> None:
        scores = forecast.flowcast.crps(scored, fair=False, skipna=True)
        row(name, *scores.values, scores.mean())

    report("raw", raw.sel(init_time=slice("2014-12-27", None)))
    for name, predictors in {"calibrated": None, "with the HRES run": data[["hres"]]}.items():
        years = [
            raw.sel(init_time=slice(first, year)).flowcast.calibrate(
                gauge.sel(time=slice(known)),
                raw.sel(init_time=slice(known)),
                predictors=predictors,
                members=200,
            )
            for known, first, year in (
                ("2014-12-26", "2014-12-27", "2015"),
                ("2015-12-31", "2016", "2016"),
            )
        ]
        report(name, xr.concat(years, "init_time"))


def subx(starts: slice) -> None:
    raw = (
        xf.open_dataset(public_file("ensembles/GMAO-GEOS-V2p1.RMM1.nc"))["RMM1"]
        .isel(S=starts)
        .compute()
    )
    truth = xf.open_dataset(next(public_file("ensembles").glob("RMM1.observed*")))["rmm1"].compute()
    options: dict[str, Any] = {"period": "day"}
    forecasts = {"raw": raw, "calibrated": raw.flowcast.calibrate(truth, **options)}
    heading(f"SubX RMM1, {dict(raw.sizes)}, by lead in days", *raw["L"].values[LEADS], "All leads")
    for score, extra in (("spread_skill", {}), ("crps", {"fair": False})):
        title = "plain " * bool(extra) + score
        before, after = (
            getattr(forecast.flowcast, score)(truth, **options, **extra)
            for forecast in forecasts.values()
        )
        for name, values in {"raw": before, "calibrated": after, "ratio": after / before}.items():
            row(f"{title}, {name}", *values[LEADS], span(values))


def span(values: xr.DataArray) -> str:
    return f"{np.min(values.values):.3f} to {np.max(values.values):.3f}"


if __name__ == "__main__":
    run = Experiment(__doc__)
    for case in (innsbruck, frankfurt, subx):
        case(slice(None, None, 10 if run.is_trial else 1))
