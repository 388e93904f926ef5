"""Height seen in every third frame, forecast for all: python -m benchmarks.papers.shallow_water"""

from __future__ import annotations

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, row

EVERY, FRAMES, SHOWN = 3, 18, [1, 2, 3, 4, 5, 6, 18]
VELOCITY = ["u", "v"]


def main() -> None:
    run = Experiment(__doc__)
    shape = {"frames": 31, "size": run.count(24, 80, 8), "hidden": True}
    train = xf.systems.shallow_water(runs=run.count(60, 100), **shape).isel(
        time=slice(None, None, EVERY)
    )
    test = xf.systems.shallow_water(runs=run.count(8, 50, 1), seed=1, **shape)
    model = run.fit(
        train,
        method="hidden_ode",
        first_state="given",
        inputs=VELOCITY,
        sample_dims="run",
        perturber=False,
        network={
            "name": "resnet",
            "width": run.choose(16, 32),
            "depth": run.choose(3, 6),
            "dropout": 0.0,
        },
        batch_size=4,
        max_steps=run.choose(500, 50_000),
    )
    leads, starts = (
        np.arange(1, FRAMES + 1) * np.diff(test["time"])[0],
        test["time"].values[:-FRAMES:4],
    )
    forecast = xf.forecast(
        test, lead_times=leads, init_times=starts, hidden=True, model=model
    ).compute()
    first = test.height.sel(time=forecast["init_time"]).drop_vars("time")
    ends = forecast.height.isel(lead_time=slice(EVERY - 1, None, EVERY)).reset_coords(drop=True)
    ends = xr.concat(
        [first.expand_dims(lead_time=leads[:1] * 0), ends.isel(member=0, drop=True)], "lead_time"
    )
    rivals = {
        "hidden_ode": forecast.height,
        "straight lines between its steps": ends.interp(lead_time=forecast["lead_time"]),
        "persistence": first.expand_dims(lead_time=forecast["lead_time"]),
    }
    at = np.array(SHOWN) - 1
    title = f"RMSE of height in m, whose deviation is {float(test.height.std()):.1f}, by frames"
    heading(title, *SHOWN)
    for name, made in rivals.items():
        row(name, *made.flowcast.rmse(test.height).values[at])
    held = test[VELOCITY].sel(time=forecast["init_time"]).drop_vars("time")
    velocities = {
        "hidden_ode": forecast[VELOCITY],
        "persistence": held.expand_dims(lead_time=forecast["lead_time"]),
    }
    heading("Cosine similarity of the velocity, up to each frame", *SHOWN)
    for name, made in velocities.items():
        row(name, *made.flowcast.cosine_similarity(test).to_dataarray().values.ravel()[at])


if __name__ == "__main__":
    main()
