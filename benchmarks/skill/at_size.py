"""Whether the networks learn on large grids: python -m benchmarks.skill.at_size era5|simulated"""

from __future__ import annotations

import numpy as np
import xarray as xr

from benchmarks.experiment import Experiment, evenly, heading, public_file, row
from xflowcast.model.model import parts_of

LEADS, TRAINING_SHARE = [1, 2, 4], 0.78


def era5(run: Experiment) -> xr.Dataset:
    """Sea-level pressure and 850 hPa vorticity on 73 x 144 points, 6-hourly for a season."""
    files = [xr.open_zarr(public_file(f"era5_{name}_global.zarr")) for name in ("msl", "vo850")]
    data = xr.merge([file.squeeze(drop=True).reset_coords(drop=True) for file in files])
    thinning = run.count(1, 1, 12)
    return data.rename(valid_time="time").thin(latitude=thinning, longitude=thinning).compute()


def simulated(run: Experiment) -> xr.Dataset:
    """A tracer on 120 x 240 points, sheared by jets, damped, and fed with smooth noise."""
    rows, random = run.count(120, 120, 8), np.random.default_rng(0)
    lat, lon = np.linspace(-89, 89, rows), np.arange(2 * rows) * 180 / rows
    north, east = np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(2 * rows)
    wind = 2.5 * np.cos(np.deg2rad(4 * lat))[:, None]  # in points a step
    tracer, frames = np.zeros((rows, 2 * rows)), []
    for _ in range(400):
        noise = np.fft.rfft2(random.normal(size=tracer.shape)) * np.exp(-80 * (north**2 + east**2))
        moved = np.fft.irfft(np.fft.rfft(tracer) * np.exp(-2j * np.pi * east * wind))
        tracer = 0.9 * moved + np.fft.irfft2(noise)
        frames.append(tracer.astype("f4"))
    coords = {"time": xr.date_range("2020", periods=360, freq="6h"), "lat": lat, "lon": lon}
    return xr.DataArray(frames[40:], coords, name="tracer").to_dataset()


def main() -> None:
    cases = {case.__name__: case for case in (era5, simulated)}
    run = Experiment(__doc__, cases)
    data = cases[run.arguments.case](run)
    split = int(TRAINING_SHARE * data.sizes["time"])
    model = run.fit(data.isel(time=slice(split)), max_time="3min", perturber=False)
    starts = evenly(data["time"].values[split : -max(LEADS)], run.count(8, 40))

    def scores() -> xr.Dataset:
        made = data.flowcast.forecast(max(LEADS), members=4, init_times=starts, model=model)
        return made.isel(lead_time=np.array(LEADS) - 1).flowcast.score(data)

    ours, flow = scores(), parts_of(model).propagator
    flow.get_buffer("mixing")[0] = -np.inf  # no weight for the networks
    ratios = (ours / scores()).sel(metric="crps")
    heading("Fair CRPS over the model's own linear forecast's (spread/skill), by steps", *LEADS)
    for name, ratio in ratios.items():
        pairs = zip(ratio.values, ours[name].sel(metric="spread_skill").values, strict=True)
        row(str(name), *(f"{x:.2f} ({y:.2f})" for x, y in pairs))


if __name__ == "__main__":
    main()
