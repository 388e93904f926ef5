"""Moving digits, 10 frames to 10, and the law of the latent noise.

python -m benchmarks.papers.digits
"""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, public_file, row

BLOCK, JITTER, SIGMA = 10, 0.05, 0.2
CROWDING = 6  # on a black ground, even the faintest trace of the end gives it away
WINDOW = 1.5  # pixels
METRICS = ["mean_score", "std_score", "mean_mse", "mean_ssim", "std_mse", "std_ssim"]
START = [BLOCK - 1]


def read_digits(shrink: int) -> np.ndarray:
    pixels = np.loadtxt(public_file("mnist_5k.csv.gz"), delimiter=",")[:, :784]
    side = 28 // shrink
    images = pixels.reshape(-1, side, shrink, side, shrink).mean((2, 4))
    return np.random.default_rng(0).permutation(images)


def windowed_ssim(first: xr.DataArray, second: xr.DataArray) -> float:
    """Return SSIM as image libraries take it: in a window about each pixel, not over the image."""
    x, y = (image.transpose(..., "y", "x").values for image in xr.broadcast(first, second))
    mx, my, xx, yy, xy = (
        gaussian_filter(values, WINDOW, axes=(-2, -1)) for values in (x, y, x * x, y * y, x * y)
    )
    light = (2 * mx * my + 0.01**2) / (mx**2 + my**2 + 0.01**2)
    structure = (2 * (xy - mx * my) + 0.03**2) / (xx - mx**2 + yy - my**2 + 0.03**2)
    return float(np.mean(light * structure))


def compare(forecast: xr.DataArray, target: xr.DataArray) -> list[float]:
    scores = forecast.flowcast.compare_ensembles(
        target, dim=["lead_time", "y", "x"], data_range=1, progress=False
    )
    windowed = windowed_ssim(forecast.mean("member"), target.mean("member"))
    return [*scores.sel(metric=METRICS).values.ravel(), windowed]


def ablate_noise(model: xf.Model, clips: xr.DataArray) -> None:
    def distance(sigma: float, noise: str, anchored: bool = True) -> str:
        options = {"init_times": START, "anchored": anchored, "history": False, "model": model}
        moved = clips.flowcast.perturb(sigma, 1, noise=noise, **options).isel(member=0, drop=True)
        # The mean of two equal members is the image itself.
        pair = (
            x.squeeze("time", drop=True).expand_dims(member=2)
            for x in (moved, clips.sel(time=START))
        )
        scores = xf.scores.compare_ensembles(*pair, data_range=1, progress=False)
        return "{:.2g} ({:.3f})".format(*scores.sel(metric=["mean_mse", "mean_ssim"]).values)

    laws = ("normal", "uniform", "constant")
    round_trip = distance(0, "normal", anchored=False)
    heading(f"MSE (SSIM) from the original, anchored. A bare round trip: {round_trip}", *laws)
    for sigma in (0.2, 0.5):
        row(f"sigma {sigma}", *(distance(sigma, law) for law in laws))


def main() -> None:
    run = Experiment(__doc__)
    shrink, members = run.choose(2, 1), run.count(16, 50)
    images = read_digits(shrink)
    unseen = partial(xf.systems.moving_digits, images=images[4000:], size=64 // shrink)
    train = xf.systems.moving_digits(
        run.count(4000, 10_000, 12), images=images[:4000], size=64 // shrink
    )
    shared = {"history": BLOCK, "sample_dims": "run", "transforms": {"brightness": (0, 1)}}
    network = run.choose(
        {"name": "unet", "width": 24, "attention": True, "dropout": 0.0},
        {"name": "attention_unet", "width": 64},
    )

    def fit(method: str, updates: int = 2000, **options: object) -> xf.Model:
        schedule = run.training(updates, epochs=200, examples=10_000, batch=64, rate=1e-4)
        return run.fit(train, method=method, **shared | schedule | options)

    blocks = {"horizon": BLOCK, "perturber": False, "network": network}
    transport, perturber = fit("transport", crowding=CROWDING, **blocks), fit("persistence", 600)
    models = {name: fit(name, **blocks) for name in run.choose([], ["ddpm", "follmer", "flow"])}
    usual, scores = train.brightness.mean(["run", "time"]), {}
    for seed in range(1, 1 + run.count(8, 50, 1)):
        true = unseen(members, jitter=JITTER, seed=seed).brightness.rename(run="member")
        control = unseen(1, jitter=0, seed=seed).brightness.isel(run=0, drop=True)
        target = (
            true.isel(time=slice(BLOCK, None))
            .rename(time="lead_time")
            .assign_coords(lead_time=1 + np.arange(BLOCK))
        )
        perturbed = control.flowcast.perturb(SIGMA, members, init_times=START, model=perturber)
        forecast = partial(xf.forecast, steps=BLOCK, init_times=START, members=members)
        made = {
            "truth": target,
            "black": xr.zeros_like(target),
            "training mean": xr.zeros_like(target) + usual,
            "transport, true starts": forecast(true, model=transport),
            "transport, true starts, one step": forecast(true, model=transport, solver_steps=1),
            "transport, perturbed start": forecast(perturbed, model=transport),
            "transport, perturbed start, one step": forecast(
                perturbed, model=transport, solver_steps=1
            ),
        } | {name: forecast(control, model=model) for name, model in models.items()}
        for name, ensemble in made.items():
            plain = ensemble.squeeze(drop=True).reset_coords(drop=True).compute()
            scores.setdefault(name, []).append(compare(plain, target))
    heading(f"Against true ensembles of {members}", *METRICS, "mean_ssim in windows")
    for name, values in scores.items():
        row(name, *np.mean(values, 0))
    ablate_noise(perturber, unseen(run.count(32, 100), seed=0).brightness)


if __name__ == "__main__":
    main()
