"""An incompressible fluid in a closed square tank, stirred once, that carries a density."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import fft

from xflowcast.systems.integration import integrate
from xflowcast.systems.runs import Runs, check_side, smooth_field

# A length of 1 is the side of the tank, and a time of 1 is a frame.
SPEED, BUOYANCY, LIGHTEST = 0.02, 0.002, 0.2
EDDIES, PATCHES = 3.0, 5.0  # half waves across the tank
CELLS_FOR_A_SUBSTEP = 8


@dataclass(frozen=True)
class _Tank:
    """A state is vorticity and density, as (2, row, column). Both move as fluxes between cells."""

    size: int

    @cached_property
    def laplacian(self) -> np.ndarray:
        """Its eigenvalues, for the sine waves that vanish on the walls."""
        wave = (2 * self.size * np.sin(np.pi * np.arange(1, self.size + 1) / (2 * self.size))) ** 2
        return np.asarray(-wave - wave[:, None])

    def velocity(self, vorticity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u and v on the faces. As differences of one function, they have no divergence."""
        stream = fft.idstn(fft.dstn(vorticity) / self.laplacian)
        corners = np.zeros((self.size + 1, self.size + 1))
        corners[1:-1, 1:-1] = stream[1:, 1:] + stream[1:, :-1] + stream[:-1, 1:] + stream[:-1, :-1]
        return -self.size / 4 * np.diff(corners, axis=0), self.size / 4 * np.diff(corners, axis=1)

    def stirred(self, random: np.random.Generator) -> np.ndarray:
        vorticity = fft.idstn(fft.dstn(smooth_field(random, self.size, EDDIES)) * self.laplacian)
        u, v = self.velocity(vorticity)
        patches = (1 + np.tanh(2 * smooth_field(random, self.size, PATCHES) - 1)) / 2
        return np.stack(
            [SPEED * vorticity / np.sqrt(np.mean(u**2) + np.mean(v**2)), LIGHTEST + patches]
        )

    def tendency(self, state: np.ndarray) -> np.ndarray:
        u, v = self.velocity(state[0])
        change = -self.size * (_outflow(state, u) + _outflow(state.mT, v.T).mT)
        change[0] -= BUOYANCY * self.size * np.gradient(state[1], axis=1)
        return np.asarray(change)


def _outflow(fields: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """Return each cell's loss along the last axis. Van Leer's slopes make no new extremes."""
    jumps, slopes = np.diff(fields), np.zeros_like(fields)
    product, total = jumps[..., 1:] * jumps[..., :-1], jumps[..., 1:] + jumps[..., :-1]
    np.divide(product, total, slopes[..., 1:-1], where=product > 0)
    flux, inner = np.zeros((len(fields), *speed.shape)), speed[:, 1:-1]
    upstream = np.where(inner > 0, (fields + slopes)[..., :-1], (fields - slopes)[..., 1:])
    flux[..., 1:-1] = inner * upstream
    return np.diff(flux)


def density_flow(
    frames: int = 50,
    *,
    runs: int | None = None,
    size: int = 32,
    hidden: bool = False,
    seed: int = 0,
) -> xr.Dataset:
    """Simulate patches of dense fluid that are carried by random eddies, and slowly sink.

    These are the Euler equations in Boussinesq's form. The only viscosity is that of the scheme.

    Parameters
    ----------
    frames : int
        The number of frames. The fluid crosses the tank in about 50.
    runs : int, optional
        Independent runs, along a first dimension `run`.
    size : int
        Cells along each side.
    hidden : bool
        Also return `u` and `v`, in sides of the tank for each frame.
    seed : int

    Returns
    -------
    Dataset
        `density`, from 0.2 to 1.2 with no units, on (time, y, x).
    """
    tank = _Tank(check_side(size))
    chosen = Runs.of(frames, runs, seed, 3 * tank.size**2)
    fields = np.empty((3, len(chosen), chosen.frames, tank.size, tank.size), "f4")
    substeps = math.ceil(tank.size / CELLS_FOR_A_SUBSTEP)
    for run, random in enumerate(chosen):
        path = integrate(tank.tendency, tank.stirred(random), 1.0, substeps, chosen.frames)
        for frame, (vorticity, density) in enumerate(path):
            u, v = tank.velocity(vorticity)
            fields[:, run, frame] = density, (u[:, 1:] + u[:, :-1]) / 2, (v[1:] + v[:-1]) / 2
    centres = (np.arange(tank.size) + 0.5) / tank.size
    data = chosen.label(
        {name: (("y", "x"), fields[n], {}) for n, name in enumerate(("density", "u", "v"))},
        {"time": np.arange(chosen.frames), "y": centres, "x": centres},
        "incompressible flow",
    )
    return data if hidden else data[["density"]]
