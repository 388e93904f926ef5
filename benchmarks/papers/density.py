"""Density seen and velocity hidden, as in Ayed et al.: python -m benchmarks.papers.density"""

from __future__ import annotations

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, row

HISTORY, LEADS = 4, [1, 5, 10]
EVERY = 3  # simulated frames in a step, so that the velocity turns within the leads
VELOCITY = ["u", "v"]


def report(name: str, density: xr.Dataset, velocity: xr.Dataset | None, truth: xr.Dataset) -> None:
    errors = density[["density"]].flowcast.relative_mse(truth).to_dataarray().sel(lead_time=LEADS)
    cells = [f"{error:.3f}" for error in errors.values.ravel()]
    if velocity is not None:
        cosines = (
            velocity[VELOCITY].flowcast.cosine_similarity(truth).to_dataarray().sel(lead_time=LEADS)
        )
        cells = [f"{cell} ({x:.2f})" for cell, x in zip(cells, cosines.values.ravel(), strict=True)]
    row(name, *cells)


def unnamed(forecast: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Read the first hidden channels as velocity."""
    return xr.Dataset(
        {name: forecast.hidden.isel(hidden_channel=n, drop=True) for n, name in enumerate(names)}
    )


def main() -> None:
    run = Experiment(__doc__)

    def simulate(runs: int, seed: int) -> xr.Dataset:
        frames, size = HISTORY + max(LEADS), run.count(24, 64, 8)
        flow = xf.systems.density_flow(EVERY * frames, runs=runs, size=size, hidden=True, seed=seed)
        return flow.thin(time=EVERY).assign_coords(time=np.arange(frames))

    train, test = simulate(run.count(120, 300), 0), simulate(run.count(20, 100, 1), 1)
    width = run.choose(16, 32)

    def forecast(network: str, hidden: bool = True, **options: object) -> xr.Dataset:
        blocks = {"depth": run.choose(3, 6)} if network.startswith("resnet") else {}
        shared = {"variables": "density", "sample_dims": "run", "perturber": False, "batch_size": 4}
        model = run.fit(
            train,
            network={"name": network, "width": width, "dropout": 0.0} | blocks,
            max_steps=run.choose(400, 50_000),
            **shared | options,
        )
        return xf.forecast(
            test, max(LEADS), init_times=[HISTORY - 1], hidden=hidden, model=model
        ).compute()

    heading("Relative MSE (cosine similarity of the velocity), over the first steps", *LEADS)
    ode = {"method": "hidden_ode", "inputs": VELOCITY, "rollout": run.choose(3, 6)}
    for network in ("resnet", "unet"):
        given = forecast(network, first_state="given", **ode)
        report(f"ODE on {network}, first state given", given, given, test)
    for network in ("resnet", "unet", "resnet_no_skip"):
        direct = forecast(network, first_state="given", integrator="none", **ode)
        report(f"direct {network}", direct, direct, test)
    joint = forecast("resnet", **ode)
    report("ODE, trained jointly", joint, unnamed(joint, VELOCITY), test)
    report("and with the regression", joint, joint, test)
    rival = {"history": HISTORY, "rollout": ode["rollout"]}
    carried = forecast("unet", method="advection", **rival)
    report("advection", carried, unnamed(carried, VELOCITY[::-1]), test)
    report(
        "ConvLSTM",
        forecast("convlstm", False, method="regression", **rival | {"rollout": 2}),
        None,
        test,
    )
    still = train.flowcast.fit(method="persistence", sample_dims="run", perturber=False)
    held = xf.forecast(test, max(LEADS), init_times=[HISTORY - 1], model=still)
    report("persistence of all three", held, held, test)


if __name__ == "__main__":
    main()
