"""Sea-surface temperature, as in Ayed et al.: python -m benchmarks.papers.sst [--glorys FILE]

Monthly ERSST of the tropical Pacific stands in for daily GLORYS. It has no currents.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, evenly, heading, public_file, row

TRAINING_SHARE, HISTORY, SIDE = 0.8, 4, 64


def read(run: Experiment) -> tuple[xr.Dataset, str, list[str], list[int]]:
    """Return the data, the name of its temperature, those of any currents, and the leads."""
    if run.arguments.glorys is None:
        data = xf.open_dataset(public_file("sst.mnmean.nc"))[["sst"]].sortby("lat")
        return data.sel(lat=slice(-22, 22), lon=slice(140, 290)).compute(), "sst", [], [1, 3, 6]
    data = xf.open_dataset(run.arguments.glorys)[["thetao", "uo", "vo"]]
    middle = {
        dim: slice(max(data.sizes[dim] - SIDE, 0) // 2, (data.sizes[dim] + SIDE) // 2)
        for dim in ("latitude", "longitude")
    }
    return (
        data.isel(depth=0, missing_dims="ignore").isel(middle).compute(),
        "thetao",
        ["uo", "vo"],
        [1, 5, 10],
    )


def main() -> None:
    run = Experiment(__doc__, glorys="a daily GLORYS file with thetao, uo and vo")
    data, name, currents, leads = read(run)
    split = int(TRAINING_SHARE * data.sizes["time"])
    starts = evenly(data["time"].values[split : -max(leads)], run.count(40, 400))

    def learned(network: str, **options: object) -> dict[str, object]:
        size = {"name": network, "width": run.choose(12, 32)}
        return {
            "network": size,
            "history": HISTORY,
            "rollout": run.choose(3, 6),
            "max_steps": run.choose(150, 50_000),
            "batch_size": 4,
            **options,
        }

    guess = {"first_state": "corrected", "inputs": currents} if currents else {}
    rivals = {
        "hidden_ode": learned("resnet", method="hidden_ode", **guess),
        "advection": learned("unet", method="advection"),
        "ConvLSTM": learned("convlstm", method="regression"),
        "persistence": {"method": "persistence"},
        "climatology": {"method": "climatology"},
    }
    heading(f"RMSE in K at sea, {len(starts)} starts, by steps", *leads)
    for title, options in rivals.items():
        model = run.fit(data.isel(time=slice(split)), variables=name, perturber=False, **options)
        forecast = xf.forecast(data, max(leads), init_times=starts, model=model)[name]
        row(title, *forecast.flowcast.rmse(data[name]).values[np.array(leads) - 1])


if __name__ == "__main__":
    main()
