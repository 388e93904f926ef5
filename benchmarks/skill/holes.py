"""The default model on starts with holes, and trained with holes.

python -m benchmarks.skill.holes
"""

from __future__ import annotations

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, crps_cells, evenly, heading, row
from benchmarks.records import AIR

LEADS, MISSING = (1, 4), 0.3
CLOUD = {"lat": slice(8, 16), "lon": slice(20, 32)}


def main() -> None:
    run = Experiment(__doc__)
    starts, members = evenly(AIR.starts, run.count(55, 55, 1)), run.count(6, 50)

    def forecast(data: xr.Dataset, model: xf.Model) -> xr.DataArray:
        return xf.forecast(
            data.air, max(LEADS), members=members, init_times=starts, model=model
        ).compute()

    model, clouded = run.default_model(AIR), AIR.data.copy(deep=True)
    clouded["air"][CLOUD] = float("nan")
    speckled = xf.systems.observe(AIR.data, missing=MISSING)
    whole, under_cloud = forecast(AIR.data, model), forecast(clouded, model)
    heading("Fair CRPS (spread/skill), by steps", *LEADS)
    row("complete starts", *crps_cells(whole, AIR.truth, LEADS))
    row(
        f"{MISSING:.0%} missing from each frame",
        *crps_cells(forecast(speckled, model), AIR.truth, LEADS),
    )
    chance = (
        AIR.truth[0]
        .drop_vars("time")
        .copy(data=np.random.default_rng(1).random(AIR.truth.shape[1:]))
    )
    for name, share in {"half": 0.5, "a tenth": 0.1}.items():
        sparse = forecast(AIR.data.where(chance < share), model)
        row(f"{name} of the points seen", *crps_cells(sparse, AIR.truth, LEADS))
    for name, made in {"complete": whole, "missing": under_cloud}.items():
        row(f"inside a block, {name}", *crps_cells(made.isel(CLOUD), AIR.truth.isel(CLOUD), LEADS))

    size = {
        "network": {"width": run.choose(16, 64)},
        "max_steps": run.choose(500, 20_000),
        "perturber": False,
    }
    for name, data in {"complete": AIR.data, f"{MISSING:.0%} missing": speckled}.items():
        short = run.fit(data.isel(time=slice(AIR.training_frames)), **size)
        row(f"a short fit, {name}", *crps_cells(forecast(AIR.data, short), AIR.truth, LEADS))


if __name__ == "__main__":
    main()
