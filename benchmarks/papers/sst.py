"""Sea-surface temperature, as in Ayed et al.: python -m benchmarks.papers.sst ersst|glorys

"glorys" is the paper's recipe, for your own copy. Monthly ERSST of the tropical Pacific stands in
for it. That has no currents, so no state can be given and no velocity scored.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, evenly, heading, public_file, row

TRAINING_SHARE, HISTORY, SIDE = 0.8, 4, 64


def generated() -> xr.Dataset:
    print(
        "The data is a simulated tank under GLORYS's names, so the scores say nothing of the sea."
    )
    tank = xf.systems.density_flow(80, size=8, hidden=True)
    tank = tank.rename(density="thetao", u="uo", v="vo", y="latitude", x="longitude")
    return tank.assign_coords(time=xr.date_range("2006", periods=80)).expand_dims(depth=[0.5])


def read(run: Experiment) -> tuple[xr.Dataset, str, list[str], list[int]]:
    """Return the data, the name of its temperature, those of any currents, and the leads."""
    if run.arguments.case == "ersst":
        data = xf.open_dataset(public_file("sst.mnmean.nc"))[["sst"]].sortby("lat")
        return data.sel(lat=slice(-22, 22), lon=slice(140, 290)).compute(), "sst", [], [1, 3, 6]
    path = run.arguments.glorys
    data = (xf.open_dataset(path) if path else generated())[["thetao", "uo", "vo"]]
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
    run = Experiment(
        __doc__,
        ("ersst", "glorys"),
        glorys="a daily file with thetao, uo and vo (default: a simulation)",
    )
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

    rivals = {
        f"hidden_ode, {first_state}": learned(
            "resnet", method="hidden_ode", first_state=first_state, inputs=currents or None
        )
        for first_state in (("given", "corrected") if currents else ("encoder",))
    } | {
        "advection": learned("unet", method="advection"),
        "ConvLSTM": learned("convlstm", method="regression"),
        "persistence": {"method": "persistence"},
        "climatology": {"method": "climatology"},
    }
    heading(f"RMSE in K at sea (cosine similarity of any currents), {len(starts)} starts", *leads)
    at = np.array(leads) - 1
    for title, options in rivals.items():
        model = run.fit(data.isel(time=slice(split)), variables=name, perturber=False, **options)
        hidden = bool(options.get("inputs"))
        made = xf.forecast(
            data, max(leads), init_times=starts, hidden=hidden, model=model
        ).compute()
        cells = [f"{error:.3f}" for error in made[name].flowcast.rmse(data[name]).values[at]]
        if hidden:
            cosines = made[currents].flowcast.cosine_similarity(data).to_dataarray().values.ravel()
            cells = [f"{cell} ({x:.2f})" for cell, x in zip(cells, cosines[at], strict=True)]
        row(title, *cells)


if __name__ == "__main__":
    main()
