"""`fill` on real records in which values are hidden, against iterated EOFs and straight lines.

python -m benchmarks.skill.gaps clouds
python -m benchmarks.skill.gaps stations
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from benchmarks.experiment import Experiment, heading, row
from benchmarks.records import LEAGUE

CLOUDED, CLOUD_SIZE = 0.6, (0, 3, 4)  # the share hidden; in frames, rows and columns
OUTAGES, OUTAGE_FRAMES = 0.15, 10
MEMBERS, MOST_MODES = 19, 30


def clouds(truth: xr.DataArray) -> np.ndarray:
    """Simulated: smooth patches, which are new in each frame."""
    noise = gaussian_filter(np.random.default_rng(0).standard_normal(truth.shape), CLOUD_SIZE)
    return np.asarray(noise < np.quantile(noise, CLOUDED))


def outages(truth: xr.DataArray) -> np.ndarray:
    begins = np.random.default_rng(0).random((len(truth) // OUTAGE_FRAMES + 1, *truth.shape[1:]))
    return np.repeat(begins < OUTAGES, OUTAGE_FRAMES, 0)[: len(truth)]


def iterated_eofs(holed: xr.DataArray, truth: xr.DataArray, most: int) -> xr.DataArray:
    """DINEOF (Beckers and Rixen 2003). To favour it, the truth chooses its number of modes."""
    values, wanted = (x.values.reshape(len(x), -1).astype("f8") for x in (holed, truth))
    ever, best, least = ~np.isnan(values).all(0), values.copy(), np.inf
    missing, mean = np.isnan(values[:, ever]), np.nanmean(values)
    guess = np.nan_to_num(values[:, ever] - mean)
    for modes in range(1, most + 1):
        for _ in range(15):
            tall = guess if len(guess) > guess.shape[1] else guess.T
            axes = np.linalg.eigh(tall.T @ tall)[1][:, -modes:]
            made = tall @ axes @ axes.T
            guess = np.where(missing, made if tall is guess else made.T, guess)
        if (error := np.nanmean((guess + mean - wanted[:, ever]) ** 2)) < least:
            best[:, ever], least = guess + mean, error
    return holed.copy(data=best.reshape(holed.shape))


def cells(made: xr.DataArray, hidden: xr.DataArray) -> list[float | str]:
    def rmse(guess: xr.DataArray) -> float:
        return float(np.sqrt(((guess - hidden) ** 2).mean()))

    if "member" not in made.dims:
        return [rmse(made), float(abs(made - hidden).mean()), ""]
    inside = (made.min("member") <= hidden) & (hidden <= made.max("member"))
    crps = made.flowcast.crps(hidden, weights=None)
    return [rmse(made.mean("member")), float(crps), f"{float(inside.sum() / hidden.count()):.1%}"]


def main() -> None:
    run = Experiment(__doc__, ["clouds", "stations"])
    is_grid = run.arguments.case == "clouds"
    truth = run.record(LEAGUE["pacific" if is_grid else "stations"]).truth.transpose("time", ...)
    truth = truth[: 60 if run.is_trial else None]
    is_hidden = clouds(truth) if is_grid else outages(truth)
    holed, hidden = truth.where(~is_hidden), truth.where(is_hidden)
    options: dict[str, Any] = {"max_steps": 2} if run.is_trial else {}

    heading("At the hidden values", "RMSE", "Fair CRPS", "Inside the 90% interval")
    lines = holed.interpolate_na("time").fillna(holed.mean("time"))
    row("straight lines in time", *cells(lines, hidden))
    row("iterated EOFs", *cells(iterated_eofs(holed, truth, run.count(MOST_MODES, 60)), hidden))
    for name, method in {'fill(method="linear")': "linear", "fill": "flow"}.items():
        row(name, *cells(holed.flowcast.fill(MEMBERS, method=method, **options), hidden))


if __name__ == "__main__":
    main()
