"""Four scores by lead, with 95% bands from resampling both the seeds and the starts."""

from __future__ import annotations

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

RESAMPLES = 200
METRICS = ["rmse", "spread_skill", "crps", "error_accumulation"]


def terms_by_start(
    forecast: xr.DataArray, truth: xr.DataArray, reference: xr.DataArray
) -> xr.Dataset:
    """Return terms on (init_time, lead_time) whose means make the scores."""
    space = {"dim": [dim for dim in truth.dims if dim != "time"]}
    mse = forecast.flowcast.rmse(truth, **space) ** 2
    terms = {
        "mse": mse,
        "variance": forecast.flowcast.spread(**space) ** 2
        * (1 + 1 / forecast.sizes.get("member", np.inf)),
        "crps": forecast.flowcast.crps(truth, **space),
        "error_accumulation": forecast.flowcast.error_accumulation(
            reference, beyond="hold", **space
        ),
    }
    return xr.Dataset(
        {name: term.reset_coords(drop=True) for name, term in terms.items()}
    ).compute()


def with_bands(seeds: list[xr.Dataset]) -> xr.DataArray:
    """Return (metric, bound, lead_time), as a scorecard has them."""
    terms, random = xr.concat(seeds, "seed"), np.random.default_rng(0)

    def weights(dim: str) -> xr.DataArray:
        count = terms.sizes[dim]
        drawn = random.multinomial(count, np.full(count, 1 / count), RESAMPLES)
        return xr.DataArray(np.r_[np.ones((1, count)), drawn] / count, dims=("draw", dim))

    both = weights("seed") * weights("init_time")
    means = terms.map(lambda term: xr.dot(term, both, dim=["seed", "init_time"]))
    scores = means.assign(rmse=means.mse**0.5, spread_skill=(means.variance / means.mse) ** 0.5)
    scores = scores[METRICS].to_dataarray("metric")
    ends = [scores.quantile(share, "draw").drop_vars("quantile") for share in (0.025, 0.975)]
    return xr.concat([scores.isel(draw=0), *ends], "bound").assign_coords(
        bound=["value", "lower", "upper"]
    )


def save_figure(card: xr.DataArray, path: Path) -> None:
    figure = plt.figure(figsize=(14, 3.4), layout="constrained")
    card.flowcast.plot(METRICS, figure=figure)
    figure.axes[-1].set_yscale("symlog", linthresh=0.1)
    figure.axes[-1].set_ylim(bottom=0)
    figure.savefig(path, dpi=80)
    print(f"\nSaved {path}")
