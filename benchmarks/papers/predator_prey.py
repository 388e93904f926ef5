"""Carry a narrow law through 20 cycles of predators and prey.

python -m benchmarks.papers.predator_prey
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, row

COMPARED = 5000  # points in an energy distance
METRICS = ["mean_score", "std_score", "mean_mse", "std_mse"]


def energy_distance(first: xr.DataArray, second: xr.DataArray) -> float:
    """With every pair counted, so two samples of one law are a little apart."""
    x, y = (sample.transpose("member", "species").values[:COMPARED] for sample in (first, second))
    return float(np.sqrt(2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean()))


def main() -> None:
    run = Experiment(__doc__)
    train, size = xf.systems.lotka_volterra(10_000), run.count(50_000, 50_000, 100)
    fresh, other = (
        xf.systems.lotka_volterra(size, seed=n).population.rename(run="member") for n in (1, 2)
    )
    starts, target = fresh.isel(time=[0]), fresh.isel(time=1, drop=True)

    def report(name: str, ends: xr.DataArray) -> None:
        ends = ends.squeeze(drop=True).reset_coords(drop=True).compute()
        scores = ends.flowcast.compare_ensembles(target, progress=False)
        row(name, *scores.sel(metric=METRICS).values, energy_distance(ends, target))

    def fit(method: str, updates: int, **options: object) -> xf.Model:
        steps = run.choose(updates, 10 * updates)
        shared = {"sample_dims": "run", "history": 1, "perturber": False, "max_steps": steps}
        return run.fit(train, method=method, **shared | options)

    heading(f"The ends of {size:,} fresh starts", *METRICS, "energy distance")
    report("truth", target)
    report("a second true sample", other.isel(time=1))
    transport = fit(
        "transport", 6000, network={"width": 128, "dropout": 0.0}, batch_size=512, validation=0
    )
    for solver, steps in (("euler", 1), ("euler", 8), ("midpoint", 30)):
        ends = starts.flowcast.forecast(1, model=transport, solver=solver, solver_steps=steps)
        report(f"transport, {steps} {solver}", ends)
    few = starts.isel(member=slice(run.choose(COMPARED, size)))
    rivals = {"network": run.choose({"name": "mlp", "width": 64}, "lstm"), "batch_size": 256}
    for method in ("ddpm", "follmer", "flow"):
        report(method, few.flowcast.forecast(1, model=fit(method, 2000, **rivals)))
    report("var", few.flowcast.forecast(1, model=fit("var", 1)))


if __name__ == "__main__":
    main()
