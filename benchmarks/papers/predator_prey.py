"""Carry a narrow law through 20 cycles of predators and prey.

python -m benchmarks.papers.predator_prey defaults|noisy|partial

"defaults" is transport as a user would call it, for two minutes. The other two are the paper's
laws of the starts, with the same updates for each method.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, row

COMPARED = 3000  # points in a CRPS or an energy distance
METRICS = ["mean_score", "std_score"]


def distances(ends: xr.DataArray, target: xr.DataArray) -> tuple[float, float]:
    """Return the mean CRPS against each true end, and the energy distance, over all pairs."""
    x, y = (sample.transpose("member", "species").values[:COMPARED] for sample in (ends, target))
    crps = (cdist(x, y, "cityblock").mean() - cdist(x, x, "cityblock").mean() / 2) / x.shape[1]
    return crps, np.sqrt(2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean())


def main() -> None:
    run = Experiment(__doc__, ("defaults", "noisy", "partial"))
    case, size = run.arguments.case, run.count(COMPARED, 50_000, 8)
    law = "partial" if case == "partial" else "noisy"
    train = xf.systems.lotka_volterra(run.count(10_000, 10_000, 50), start=law)
    fresh, other = (
        xf.systems.lotka_volterra(size, start=law, seed=n).population.rename(run="member")
        for n in (1, 2)
    )
    starts, target = fresh.isel(time=[0]), fresh.isel(time=1, drop=True)

    def report(name: str, ends: xr.DataArray) -> None:
        ends = ends.squeeze(drop=True).reset_coords(drop=True).compute()
        scores = ends.flowcast.compare_ensembles(target, progress=False)
        row(name, *scores.sel(metric=METRICS).values, *distances(ends, target))

    budget = {"max_time": 120} if case == "defaults" else {"max_steps": run.choose(1200, 60_000)}
    transport = run.fit(train, method="transport", sample_dims="run", **budget)
    print(transport, transport.log.groupby("stage").step.max(), sep="\n")
    heading(f"The ends of {size:,} fresh starts", *METRICS, "CRPS", "energy distance")
    report("truth", target)
    report("a second true sample", other.isel(time=1))
    report("transport", starts.flowcast.forecast(1, model=transport))
    report("transport, one step", starts.flowcast.forecast(1, model=transport, solver_steps=1))
    # For an exact perturber, sigma=1 about a typical start would give the whole law of the starts.
    typical = train.population.isel(time=[0]).median("run")
    perturbed = typical.flowcast.perturb(1, size, model=transport)
    report("transport, one start perturbed", perturbed.flowcast.forecast(1, model=transport))
    if case == "defaults":
        return
    shared = {"sample_dims": "run", "history": 1, "perturber": False}
    network = run.choose({"dropout": 0.0}, "lstm")
    for method in ("ddpm", "follmer"):
        rival = run.fit(train, method=method, network=network, **shared | budget)
        report(method, starts.flowcast.forecast(1, model=rival, solver_steps=run.count(200, 200)))
    report("var", starts.flowcast.forecast(1, model=run.fit(train, method="var", **shared)))


if __name__ == "__main__":
    main()
