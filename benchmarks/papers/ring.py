"""Do perturbations stay among the states that occur? python -m benchmarks.papers.ring

The states are simulated points on a thin ring, so the answer can be measured.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, row

THICKNESS, SIGMA = 0.02, 0.2
UPDATES, SEEDS = 1500, (1, 2, 3)


def ring(points: int, seed: int) -> xr.DataArray:
    random = np.random.default_rng(seed)
    angle, radius = random.uniform(0, 2 * np.pi, points), random.normal(1, THICKNESS, points)
    coords = {"time": np.arange(points), "axis": ["x", "y"]}
    return xr.DataArray((radius * [np.cos(angle), np.sin(angle)]).T, coords, name="position")


def length(vectors: xr.DataArray) -> xr.DataArray:
    return (vectors**2).sum("axis") ** 0.5


def main() -> None:
    run = Experiment(__doc__)
    fresh = ring(run.count(500, 5000, 4), seed=0)
    heading(f"Perturbations of sigma {SIGMA}", "Mean length", "Share that leads off the ring")
    for seed in SEEDS:
        data = ring(10_000, seed).to_dataset()
        model = run.fit(data, method="persistence", max_steps=UPDATES, seed=seed)
        for method in ("flow", "gaussian"):
            moved = xf.perturb(fresh, SIGMA, 16, method=method, init_times=fresh.time, model=model)
            moved = moved.compute()
            size, off = length(moved - fresh).mean(), abs(length(moved) - length(fresh)).mean()
            row(f"{method}, seed {seed}", size, f"{float(off / size):.0%}")


if __name__ == "__main__":
    main()
