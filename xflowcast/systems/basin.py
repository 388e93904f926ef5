"""A reduced-gravity ocean in a square basin, driven by the wind, on Arakawa's C grid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xflowcast.labels.calendars import DAY
from xflowcast.systems.integration import integrate
from xflowcast.systems.runs import Runs, check_side, smooth_field

# In SI units.
SPACING, DEPTH, GRAVITY, DENSITY = 20e3, 500.0, 0.02, 1000.0
CORIOLIS, BETA = 7e-5, 2e-11
EDDY_HEIGHT, EDDY_CELLS = 25.0, 3.0  # stronger eddies send fast Kelvin waves round the walls
FRAME_DAYS, SUBSTEPS, SPIN_UP = 2, 40, 5


def _between(values: np.ndarray, axis: int) -> np.ndarray:
    return (values[1:] + values[:-1]) / 2 if axis == 0 else (values[:, 1:] + values[:, :-1]) / 2


@dataclass(frozen=True)
class _Basin:
    """Sadourny's scheme, which conserves mass, and energy but for the wind and friction.

    A state is (3, size + 1, size + 1): height in the cells, and velocity on their western and
    southern faces. What lies on or past a wall stays 0.
    """

    size: int
    wind: float = 0.05
    drag: float = 2e-7
    viscosity: float = 150.0

    @cached_property
    def coriolis(self) -> np.ndarray:
        """At the corners inside the basin."""
        return CORIOLIS + BETA * SPACING * (np.arange(1, self.size)[:, None] - self.size / 2)

    @cached_property
    def stress(self) -> np.ndarray:
        """Westerlies in the middle and easterlies to each side, which turn two gyres."""
        return -self.wind * np.cos(2 * np.pi * (np.arange(self.size)[:, None] + 0.5) / self.size)

    def parts(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return state[0, :-1, :-1], state[1, :-1], state[2, :, :-1]

    def eddies(self, random: np.random.Generator) -> np.ndarray:
        """Return a random state in geostrophic balance."""
        state, corners = np.zeros((3, self.size + 1, self.size + 1)), self.size - 1
        raised = np.pad(EDDY_HEIGHT * smooth_field(random, corners, self.size / EDDY_CELLS), 1)
        height, u, v = self.parts(state)
        height[:] = _between(_between(raised, 0), 1)
        u[:] = -GRAVITY / (CORIOLIS * SPACING) * np.diff(raised, axis=0)
        v[:] = GRAVITY / (CORIOLIS * SPACING) * np.diff(raised, axis=1)
        return state

    def tendency(self, state: np.ndarray) -> np.ndarray:
        (height, u, v), change = self.parts(state), np.zeros_like(state)
        depth_u, depth_v = DEPTH + _between(height, 1), DEPTH + _between(height, 0)
        east, north = np.zeros_like(u), np.zeros_like(v)
        east[:, 1:-1], north[1:-1] = depth_u * u[:, 1:-1], depth_v * v[1:-1]

        curl, potential = np.zeros((2, self.size + 1, self.size + 1))  # the walls are slippery
        curl[1:-1, 1:-1] = (np.diff(v[1:-1], axis=1) - np.diff(u[:, 1:-1], axis=0)) / SPACING
        potential[1:-1, 1:-1] = (self.coriolis + curl[1:-1, 1:-1]) / _between(depth_u, 0)
        divergence = (np.diff(u, axis=1) + np.diff(v, axis=0)) / SPACING
        head = GRAVITY * height + (_between(u**2, 1) + _between(v**2, 0)) / 2
        head -= self.viscosity * divergence

        rise, du, dv = self.parts(change)
        rise[:] = -(np.diff(east, axis=1) + np.diff(north, axis=0)) / SPACING
        du[:, 1:-1] = (
            _between(potential[:, 1:-1] * _between(north, 1), 0)
            - (np.diff(head, axis=1) + self.viscosity * np.diff(curl[:, 1:-1], axis=0)) / SPACING
            + self.stress / (DENSITY * depth_u)
        )
        dv[1:-1] = (
            -_between(potential[1:-1] * _between(east, 0), 1)
            - (np.diff(head, axis=0) - self.viscosity * np.diff(curl[1:-1], axis=1)) / SPACING
        )
        change[1:] -= self.drag * state[1:]
        return change


def shallow_water(
    frames: int = 200,
    *,
    runs: int | None = None,
    size: int = 32,
    hidden: bool = False,
    seed: int = 0,
) -> xr.Dataset:
    """Simulate eddies in the upper layer of a closed ocean basin, under a steady wind.

    Parameters
    ----------
    frames : int
        The number of two-day means. A run starts from random eddies, 10 days before its first.
    runs : int, optional
        Independent runs, along a first dimension `run`.
    size : int
        Cells of 20 km along each side.
    hidden : bool
        Also return `u` and `v` in m/s, at the centres of the cells.
    seed : int

    Returns
    -------
    Dataset
        `height`, the layer's depth beyond its 500 m at rest, in m, on (time, y, x).
    """
    basin = _Basin(check_side(size))
    chosen = Runs.of(frames, runs, seed, 3 * basin.size**2)
    fields = np.empty((3, len(chosen), chosen.frames, basin.size, basin.size), "f4")
    for run, random in enumerate(chosen):
        state = basin.eddies(random)
        for frame in range(-SPIN_UP, chosen.frames):
            # Means hide the gravity waves, which are far too fast for the frames to follow.
            path = integrate(basin.tendency, state, FRAME_DAYS * DAY / SUBSTEPS, 1, SUBSTEPS + 1)
            state, (height, u, v) = path[-1], basin.parts(path[1:].mean(0))
            fields[:, run, max(frame, 0)] = height, _between(u, 1), _between(v, 0)
    units, centres = {"height": "m", "u": "m s-1", "v": "m s-1"}, np.arange(basin.size) + 0.5
    data = chosen.label(
        {name: (("y", "x"), fields[n], {"units": units[name]}) for n, name in enumerate(units)},
        {
            "time": np.arange(chosen.frames) * np.timedelta64(FRAME_DAYS, "D").astype("m8[ns]"),
            **{dim: (dim, centres * SPACING / 1e3, {"units": "km"}) for dim in "yx"},
        },
        "wind-driven shallow water",
    )
    return data if hidden else data[["height"]]
