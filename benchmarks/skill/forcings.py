"""Forecasts that are driven by the weather: wind farms, and rivers.

XFLOWCAST_DATA=... python -m benchmarks.skill.forcings wind    # or rivers
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from benchmarks.experiment import Experiment, crps_cells, heading, public_file, row

TASKS, TASKS_FOR_A_FIT = range(4, 16), 3
WEATHER, TRAINING_DAYS, LEADS = ["pr", "tas", "pet"], 5479, (1, 2, 4, 8)
USEFUL_DAYS = 6.0  # the lead at which a simulated weather forecast's correlation is 1 / e


def wind(run: Experiment) -> None:
    """GEFCom2014: each month's hourly power, from that month's forecasts of the wind."""
    data = xr.load_dataset(public_file("contests/gefcom2014_wind.nc"))
    task, farms = data.task.values, data.drop_vars("task")
    winds, levels = [str(name) for name in farms if name != "power"], np.arange(1, 100) / 100
    tasks, scores = TASKS[: run.count(len(TASKS), len(TASKS), 1)], []
    heading("Pinball loss", "ours", "the winner's")
    for number in tasks:
        past, month = farms.isel(time=task < number), farms.isel(time=task == number)
        if number in tasks[::TASKS_FOR_A_FIT]:
            model = run.fit(past, forcings=winds, max_time="90s")
        states = past.flowcast.perturb(
            members=run.count(200, 200), init_times="latest", model=model
        )
        hours = run.count(month.sizes["time"], month.sizes["time"])
        power = states.flowcast.forecast(hours, forcings=farms[winds]).power.compute()
        quantiles = power.quantile(levels, "member")
        misses = month.power.sel(time=power.valid_time) - quantiles
        loss = float((misses * (quantiles["quantile"] - (misses < 0))).mean())
        scores.append((loss, data.leaderboard_1[number - 1]))
        row(f"task {number}", *scores[-1])
    row("mean", *np.mean(scores, 0))


def simulated_ensemble(
    weather: xr.Dataset, starts: np.ndarray, leads: int, members: int
) -> xr.Dataset:
    """Return weather forecasts of which the real weather could be any member.

    In normal scores, a signal is the truth mixed with another year's weather. A member is what that
    signal implies, plus the weather of a further year, so places, days and variables vary together.
    """
    random, days = np.random.default_rng(0), weather.sizes["time"]
    values = weather.to_dataarray().transpose("time", ...)
    month, scores = weather.time.dt.month.values, np.empty(values.shape)
    for own in (month == number for number in range(1, 13)):
        untied = values.values[own] + 1e-4 * random.random(scores[own].shape)
        scores[own] = ndtri((untied.argsort(0).argsort(0) + 0.5) / own.sum())

    valid, years = starts[:, None] + np.arange(1, leads + 1), days // 365
    away = np.array([random.choice(np.arange(1, years), 1 + members) for _ in starts])
    others = scores[(valid[:, None] + np.rint(away * 365.25).astype(int)[..., None]) % days]
    skill = np.exp(-((np.arange(1, leads + 1) / USEFUL_DAYS) ** 2))[:, None, None]
    signal = skill * scores[valid] + np.sqrt(1 - skill**2) * others[:, 0]
    levels = ndtr(skill * signal[:, None] + np.sqrt(1 - skill**2) * others[:, 1:])
    made = np.empty(levels.shape, "f4")
    for number in range(1, 13):
        own = np.broadcast_to(month[valid][:, None] == number, levels.shape[:3])
        climate = np.sort(values.values[month == number], 0)
        made[own] = np.take_along_axis(
            climate, (levels[own] * (len(climate) - 1e-6)).astype(int), 0
        )
    coords = {
        "init_time": weather.time.values[starts],
        "member": np.arange(members),
        "lead_time": np.arange(1, leads + 1).astype("m8[D]"),
        **{dim: values[dim].values for dim in values.dims[1:]},
    }
    return xr.DataArray(made, coords).to_dataset("variable")


def rivers(run: Experiment) -> None:
    data = xr.load_dataset(public_file("camels_fr_discharge.nc"))
    starts = np.arange(TRAINING_DAYS, data.sizes["time"] - 2 * max(LEADS), run.count(3, 3, 900))
    members = run.count(20, 20)
    ensemble = simulated_ensemble(data[WEATHER], starts, max(LEADS) + 3, members)
    drivers = {
        "the weather known": None,
        "a simulated ensemble of it": ensemble,
        "that ensemble's mean": ensemble.mean("member"),
    }
    heading("Fair CRPS of discharge in m³/s (spread/skill), by days", *LEADS)
    for method, limit in {"flow": {"max_time": "1min"}, "linear": {"perturber": False}}.items():
        training = data.isel(time=slice(TRAINING_DAYS))
        model = run.fit(training, forcings=WEATHER, method=method, **limit)
        for name, given in drivers.items():
            forecast = data.flowcast.forecast(
                max(LEADS),
                model=model,
                members=members,
                init_times=data.time[starts],
                forcings=given,
            )
            cells = crps_cells(forecast.discharge.compute(), data.discharge, LEADS, skipna=True)
            row(f"`{method}`, {name}", *cells)


def main() -> None:
    cases = {"wind": wind, "rivers": rivers}
    run = Experiment(__doc__, cases)
    cases[run.arguments.case](run)


if __name__ == "__main__":
    main()
