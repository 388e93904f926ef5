"""Two-layer quasi-geostrophic flow in a band of latitude: the simplest model with weather."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import fft

from xflowcast.systems.integration import settled
from xflowcast.systems.runs import Runs

ROWS, COLUMNS = 16, 48
# In units of the deformation radius, and of the time that the shear takes to cross it.
WIDTH, LENGTH = 12.0, 36.0
BETA, DRAG, DISSIPATION = 0.25, 0.35, 2.0
INTERVAL, SUBSTEPS, SPIN_UP = 0.6, 6, 200
MEAN_HEIGHT, METRES_PER_UNIT = 5500.0, 25.0


class _TwoLayers:
    """A doubly periodic spectral model. Its state is potential vorticity, (layer, north, east)."""

    def __init__(self) -> None:
        self.east = 2 * np.pi * fft.rfftfreq(COLUMNS, LENGTH / COLUMNS)
        self.north = 2 * np.pi * fft.fftfreq(ROWS, WIDTH / ROWS)[:, None]
        self.squared = self.east**2 + self.north**2
        cutoff = 2 / 3 * np.pi * COLUMNS / LENGTH
        self.resolved = (
            (np.abs(self.east) < cutoff) & (np.abs(self.north) < cutoff) & (self.squared > 0)
        )
        self.damping = DISSIPATION * (self.squared / cutoff**2).clip(max=1.5) ** 4
        self.wind = np.array([0.5, -0.5])[:, None, None]

    def streamfunction(self, vorticity: np.ndarray) -> np.ndarray:
        mean = -(vorticity[0] + vorticity[1]) / 2 / np.where(self.squared > 0, self.squared, np.inf)
        shear = -(vorticity[0] - vorticity[1]) / 2 / (self.squared + 1)
        return np.stack([mean + shear, mean - shear])

    def tendency(self, vorticity: np.ndarray) -> np.ndarray:
        stream = self.streamfunction(vorticity)
        u, v, q = fft.irfft2(
            np.stack([-1j * self.north * stream, 1j * self.east * stream, vorticity])
        )
        flux_east, flux_north = fft.rfft2(np.stack([u * q, v * q]))
        change = -1j * (
            self.east * (flux_east + self.wind * vorticity + (BETA + self.wind) * stream)
            + self.north * flux_north
        )
        change[1] += DRAG * self.squared * stream[1]
        return np.asarray((change - self.damping * vorticity) * self.resolved)


def zonal_jet(frames: int = 2000, *, seed: int = 0) -> xr.Dataset:
    """Simulate chaotic eddies on a westerly jet, of which only the upper layer is seen.

    The model is a plane, labelled with latitudes from 30 to 60 north and all longitudes. Its
    scales are chosen to resemble 500 hPa height, but it is no simulation of the Earth.

    Parameters
    ----------
    frames : int
        The number of 6-hourly frames.
    seed : int

    Returns
    -------
    Dataset
        `height` in m, on (time, lat, lon) with 16 x 48 points.
    """
    size, model = Runs.of(frames, None, seed, 4 * ROWS * COLUMNS), _TwoLayers()
    state = fft.rfft2(next(iter(size)).normal(size=(2, ROWS, COLUMNS))) * model.resolved
    path = settled(model.tendency, state, INTERVAL, SUBSTEPS, size.frames, SPIN_UP)
    stream = fft.irfft2(model.streamfunction(path.swapaxes(0, 1))[0])
    jet = -np.linspace(-WIDTH / 2, WIDTH / 2, ROWS)[:, None]
    height = (MEAN_HEIGHT + METRES_PER_UNIT * (stream + jet)).astype("f4")
    return size.label(
        {"height": (("lat", "lon"), height[None], {"long_name": "simulated height", "units": "m"})},
        {
            "time": xr.date_range("2000-01-01", periods=size.frames, freq="6h"),
            "lat": ("lat", np.linspace(30, 60, ROWS), {"units": "degrees_north"}),
            "lon": ("lon", np.arange(COLUMNS) * 360 / COLUMNS, {"units": "degrees_east"}),
        },
        "two-layer quasi-geostrophic model",
    )
