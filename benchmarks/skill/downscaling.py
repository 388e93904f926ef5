"""Recover real fields from their means over 4 x 4 points, against a regression for each point.

python -m benchmarks.skill.downscaling
"""

from __future__ import annotations

import time

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, public_file, row
from benchmarks.skill.postprocessing_simulated import crps

SIDE, MEMBERS, SCORED = 4, 20, 60


def air() -> xr.DataArray:
    return xf.open_dataset(public_file("air_temperature.zarr"))["air"][:, :24, :52]


def radar() -> xr.DataArray:
    return xf.open_dataset(public_file("radar_germany.nc"))["pr"][::2, 16:80, 24:88]


def coarsened(fields: xr.DataArray) -> xr.DataArray:
    return fields.coarsen(dict.fromkeys(fields.dims[1:], SIDE)).mean()  # type: ignore[attr-defined,no-any-return]


def fine_part(fields: np.ndarray) -> np.ndarray:
    """Take (time, row, column, member) less the mean of each cell."""
    count, rows, columns, members = fields.shape
    cells = fields.reshape(count, rows // SIDE, SIDE, columns // SIDE, SIDE, members)
    return np.asarray(cells - cells.mean((2, 4), keepdims=True))


def by_point(past: np.ndarray, truth: np.ndarray, coming: np.ndarray) -> np.ndarray:
    """Regress each point on the interpolated field, and add the quantiles of its errors."""
    x, y = (np.ma.masked_where(np.isnan(past + truth), values) for values in (past, truth))
    slope = ((x - x.mean(0)) * (y - y.mean(0))).mean(0) / x.var(0)
    errors = (y - slope * x).filled(np.nan)
    levels = np.nanquantile(errors, (np.arange(MEMBERS) + 0.5) / MEMBERS, 0)
    members = (slope.filled(1) * coming)[..., None] + np.moveaxis(levels, 0, -1)
    return np.asarray(members.clip(min=0))


def compare(name: str, fields: xr.DataArray, **options: object) -> None:
    """Learn from the first two thirds, and score some frames of the rest."""
    coarse, split = coarsened(fields), 2 * len(fields) // 3
    scored = np.unique(np.linspace(split + 4, len(fields) - 1, SCORED).astype(int))
    clock = time.process_time()
    fitted = xf.fit_calibration(coarse[:split], fields[:split], **options)  # type: ignore[arg-type]
    seconds = time.process_time() - clock
    ours = xf.calibrate(coarse[scored], fitted).transpose(*fields.dims, "member").values
    smooth = coarse.drop_vars(set(coarse.coords) - {"time"})
    for dim in fields.dims[1:]:
        centres = ((np.arange(fields.sizes[dim]) + 0.5) / SIDE - 0.5).clip(0, smooth.sizes[dim] - 1)
        smooth = smooth.assign_coords({dim: np.arange(smooth.sizes[dim])}).interp({dim: centres})
    x, truth = smooth.values, fields.values[scored]
    forecasts = {
        "interpolated": x[scored, ..., None],
        "a regression for each point": by_point(x[:split], fields.values[:split], x[scored]),
        "calibrate": ours,
    }
    columns = (
        "CRPS",
        "Fine-scale variance over the truth's",
        "Spread/skill",
        "Mean over the truth's",
    )
    heading(f"{name}, {dict(fields.sizes)}, fitted in {seconds:.0f} s", *columns)
    for label, members in forecasts.items():
        fine = np.nanvar(fine_part(members)) / np.nanvar(fine_part(truth[..., None]))
        spread = np.nanmean(members.var(-1, ddof=min(members.shape[-1] - 1, 1)))
        error = np.nanmean((members.mean(-1) - truth) ** 2)
        bias = np.nanmean(members) / np.nanmean(truth)
        row(label, crps(members, truth), fine, (spread / error) ** 0.5, bias)


if __name__ == "__main__":
    run = Experiment(__doc__)
    for record in (air, radar):
        chosen = record()[:60, :8, :8] if run.is_trial else record()
        compare(record.__name__, chosen.compute())
