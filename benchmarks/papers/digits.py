"""Moving digits, 10 frames to 10, and the law of the latent noise.

python -m benchmarks.papers.digits
"""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, public_file, row

BLOCK, JITTER, SIGMA = 10, 0.05, 0.2
METRICS = ["mean_score", "std_score", "mean_mse", "mean_ssim", "std_mse", "std_ssim"]
START = [BLOCK - 1]


def read_digits(shrink: int) -> np.ndarray:
    pixels = np.loadtxt(public_file("mnist_5k.csv.gz"), delimiter=",")[:, :784]
    side = 28 // shrink
    images = pixels.reshape(-1, side, shrink, side, shrink).mean((2, 4))
    return np.random.default_rng(0).permutation(images)


def compare(forecast: xr.DataArray, target: xr.DataArray) -> np.ndarray:
    scores = forecast.flowcast.compare_ensembles(
        target, dim=["lead_time", "y", "x"], data_range=1, progress=False
    )
    return scores.sel(metric=METRICS).values.ravel()


def ablate_noise(model: xf.Model, clips: xr.DataArray) -> None:
    def distance(sigma: float, noise: str) -> str:
        options = {"init_times": START, "anchored": False, "history": False, "model": model}
        moved = clips.flowcast.perturb(sigma, 1, noise=noise, **options).isel(member=0, drop=True)
        # The mean of two equal members is the image itself.
        pair = (
            x.squeeze("time", drop=True).expand_dims(member=2)
            for x in (moved, clips.sel(time=START))
        )
        scores = xf.scores.compare_ensembles(*pair, data_range=1, progress=False)
        return "{:.2g} ({:.3f})".format(*scores.sel(metric=["mean_mse", "mean_ssim"]).values)

    laws = ("normal", "uniform", "constant")
    heading(f"MSE (SSIM) from the original. With no noise: {distance(0, 'normal')}", *laws)
    for sigma in (0.2, 0.5):
        row(f"sigma {sigma}", *(distance(sigma, law) for law in laws))


def main() -> None:
    run = Experiment(__doc__)
    shrink, members = run.choose(2, 1), run.count(16, 50)
    images = read_digits(shrink)
    unseen = partial(xf.systems.moving_digits, images=images[4000:], size=64 // shrink)
    train = xf.systems.moving_digits(
        run.count(2000, 10_000, 80), images=images[:4000], size=64 // shrink
    )
    models = {
        method: run.fit(
            train,
            method=method,
            history=BLOCK,
            horizon=BLOCK,
            sample_dims="run",
            transforms={"brightness": (0, 1)},
            perturber=method == "transport",
            network=run.choose(
                {"name": "unet", "width": 24, "attention": True},
                {"name": "attention_unet", "width": 64},
            ),
            **run.training(1000, epochs=200, examples=10_000, batch=64, rate=1e-4),
        )
        for method in run.choose(["transport"], ["transport", "ddpm", "follmer", "flow"])
    }
    transport, scores = models.pop("transport"), {}
    for seed in range(1, 1 + run.count(8, 50, 1)):
        true = unseen(members, jitter=JITTER, seed=seed).brightness.rename(run="member")
        control = unseen(1, jitter=0, seed=seed).brightness.isel(run=0, drop=True)
        target = (
            true.isel(time=slice(BLOCK, None))
            .rename(time="lead_time")
            .assign_coords(lead_time=1 + np.arange(BLOCK))
        )
        perturbed = control.flowcast.perturb(SIGMA, members, init_times=START, model=transport)
        forecast = partial(xf.forecast, steps=BLOCK, init_times=START, members=members)
        made = {
            "truth": target,
            "transport, true starts": forecast(true, model=transport),
            "transport, true starts, one step": forecast(true, model=transport, solver_steps=1),
            "transport, perturbed start": forecast(perturbed, model=transport),
        } | {name: forecast(control, model=model) for name, model in models.items()}
        for name, ensemble in made.items():
            plain = ensemble.squeeze(drop=True).reset_coords(drop=True).compute()
            scores.setdefault(name, []).append(compare(plain, target))
    heading(f"Against true ensembles of {members}", *METRICS)
    for name, values in scores.items():
        row(name, *np.mean(values, 0))
    ablate_noise(transport, unseen(run.count(32, 100), seed=0).brightness)


if __name__ == "__main__":
    main()
