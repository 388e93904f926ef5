"""How often the 95% bootstrap bands hold the true score.

python -m benchmarks.skill.band_coverage
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import xflowcast as xf
from benchmarks.experiment import Experiment

HINDCASTS, SPIN_UP = 2000, 200
CASES = [(30, 0.0), (30, 0.5), (100, 0.8), (365, 0.9), (730, 0.7)]
TRUE_SCORES = {
    ("forecast", "bias"): 0.0,
    ("forecast", "mae"): np.sqrt(2 / np.pi),
    ("forecast", "rmse"): 1.0,
    ("forecast - other", "bias"): -0.5,
}


def errors(
    count: int, starts: int, correlation: float, random: np.random.Generator
) -> xr.DataArray:
    """Return AR(1) errors of unit variance, for many independent trials."""
    noise = random.normal(size=(count, SPIN_UP + starts))
    series = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)
    return xr.DataArray(series[:, SPIN_UP:], {"time": np.arange(starts)}, ("trial", "time"))


def main() -> None:
    random, count = np.random.default_rng(2026), Experiment(__doc__).count(HINDCASTS, HINDCASTS)
    print("| Starts | Correlation | Bias | MAE | RMSE | Paired difference |")
    for starts, correlation in CASES:
        ours, own = (errors(count, starts, correlation, random) for _ in range(2))
        baselines = {"other": 0.8 * ours + own + 0.5}
        card = xf.scores.score(
            ours, 0 * ours, baselines=baselines, bootstrap=400, dim="time", progress=False
        )
        cells = []
        for (source, metric), true in TRUE_SCORES.items():
            _, lower, upper = card.sel(source=source, metric=metric).values
            cells.append(f"{np.mean((lower <= true) & (true <= upper)):.0%}")
        print(f"| {starts} | {correlation} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
