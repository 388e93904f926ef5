"""Lorenz's systems of 1963 and 1996, each with a part that is not seen."""

from __future__ import annotations

import numba
import numpy as np
import xarray as xr

from xflowcast.systems.integration import settled
from xflowcast.systems.runs import Runs

PRANDTL, RAYLEIGH, GEOMETRY = 10.0, 28.0, 2.667
SLOW, FAST_EACH = 8, 32
COUPLING, AMPLITUDE_RATIO, SPEED_RATIO, FORCING = 1.0, 10.0, 10.0, 20.0
INTERVAL_63, INTERVAL_96, SUBSTEPS_96 = 0.01, 0.005, 5
SPIN_UP = 1000


@numba.njit
def _convection(state: np.ndarray) -> np.ndarray:
    x, y, z = state
    return np.array([PRANDTL * (y - x), x * (RAYLEIGH - z) - y, x * y - GEOMETRY * z])


@numba.njit
def _two_tiers(state: np.ndarray, forcing: float = FORCING, damping: float = 1.0) -> np.ndarray:
    """The coupling has opposite signs in the two tiers, so that it moves energy and makes none."""
    slow, fast, change = state[:SLOW], state[SLOW:], np.empty_like(state)
    exchange, ring = COUPLING * SPEED_RATIO / AMPLITUDE_RATIO, len(fast)
    for k in range(SLOW):
        load = 0.0
        for j in range(k * FAST_EACH, (k + 1) * FAST_EACH):
            carried = AMPLITUDE_RATIO * fast[j + 1 - ring] * (fast[j - 1] - fast[j + 2 - ring])
            change[SLOW + j] = SPEED_RATIO * (carried - damping * fast[j]) + exchange * slow[k]
            load += fast[j]
        carried = slow[k - 1] * (slow[k + 1 - SLOW] - slow[k - 2])
        change[k] = carried - damping * slow[k] + forcing - exchange * load
    return change


def lorenz63(
    frames: int = 10_000, *, runs: int | None = None, hidden: bool = False, seed: int = 0
) -> xr.Dataset:
    """Simulate the Lorenz 63 attractor, with the parameters 10, 28 and 2.667.

    Parameters
    ----------
    frames : int
        The number of frames, 0.01 time units apart.
    runs : int, optional
        Independent runs, along a first dimension `run`.
    hidden : bool
        Also return `z`.
    seed : int

    Returns
    -------
    Dataset
        `x` and `y` on (time,), with no units.
    """
    size = Runs.of(frames, runs, seed, 3)
    paths = np.stack(
        [
            settled(_convection, random.normal(5, 3, 3), INTERVAL_63, 1, size.frames, SPIN_UP)
            for random in size
        ]
    )
    return size.label(
        {name: ((), paths[..., n], {}) for n, name in enumerate("xyz" if hidden else "xy")},
        {"time": INTERVAL_63 * np.arange(size.frames)},
        "Lorenz 63",
    )


def lorenz96(
    frames: int = 10_000, *, runs: int | None = None, hidden: bool = False, seed: int = 0
) -> xr.Dataset:
    """Simulate the two-tier Lorenz 96 ring, with h = 1, b = 10, c = 10 and F = 20.

    Parameters
    ----------
    frames : int
        The number of frames, 0.005 time units apart. One unit is about five days of weather.
    runs : int, optional
        Independent runs, along a first dimension `run`.
    hidden : bool
        Also return `Y` on (time, fast): 32 fast variables for each slow one.
    seed : int

    Returns
    -------
    Dataset
        `X` on (time, slow), at 8 places, with no units.
    """
    count = SLOW * (1 + FAST_EACH)
    size, kept = Runs.of(frames, runs, seed, count), slice(None if hidden else SLOW)
    paths = np.empty((len(size), size.frames, count if hidden else SLOW))
    for path, random in zip(paths, size, strict=True):
        start = random.normal(size=count) * np.where(np.arange(count) < SLOW, 5, 0.1)
        whole = settled(_two_tiers, start, INTERVAL_96, SUBSTEPS_96, size.frames, SPIN_UP)
        path[:] = whole[:, kept]
    tiers = {"X": (("slow",), paths[..., :SLOW], {"long_name": "slow variables"})}
    if hidden:
        tiers["Y"] = (("fast",), paths[..., SLOW:], {"long_name": "fast variables"})
    coords = {dims[0]: np.arange(values.shape[-1]) for dims, values, _ in tiers.values()}
    return size.label(
        tiers, {"time": INTERVAL_96 * np.arange(size.frames), **coords}, "two-tier Lorenz 96"
    )
