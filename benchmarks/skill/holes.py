"""The default model on starts with holes, and trained with holes.

python -m benchmarks.skill.holes
"""

from __future__ import annotations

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
    same_points = AIR.data.where(speckled.isel(time=0, drop=True).notnull())
    whole, under_cloud = forecast(AIR.data, model), forecast(clouded, model)
    heading("Fair CRPS (spread/skill), by steps", *LEADS)
    row("complete starts", *crps_cells(whole, AIR.truth, LEADS))
    row(
        f"{MISSING:.0%} missing from each frame",
        *crps_cells(forecast(speckled, model), AIR.truth, LEADS),
    )
    row(
        "the same points from both frames",
        *crps_cells(forecast(same_points, model), AIR.truth, LEADS),
    )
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
