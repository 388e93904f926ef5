"""Two systems of two variables that go round closed orbits."""

from __future__ import annotations

import math

import numba
import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from xflowcast import limits
from xflowcast.lazy.chunks import cut, spans
from xflowcast.systems.integration import integrate, integrate_compiled
from xflowcast.systems.runs import Runs

BIRTH, PREDATION, FEEDING, DEATH = 2 / 3, 4 / 3, 1.0, 1.0
CENTRE, SCATTER = (0.1, 0.3), 0.05
LONGEST_SUBSTEP, LONGEST_INTERVAL = 0.02, 1e4
RUNS_AT_ONCE = 512  # few enough to stay in the cache
SWING_INTERVAL, SWINGS = 0.3, (0.5, 2.0)


@numba.njit
def _hunting(state: np.ndarray) -> np.ndarray:
    change = np.empty_like(state)
    for run in range(state.shape[1]):
        prey, predators = state[0, run], state[1, run]
        change[0, run] = prey * (BIRTH - PREDATION * predators)
        change[1, run] = predators * (FEEDING * prey - DEATH)
    return change


def lotka_volterra(
    runs: int = 10_000,
    *,
    frames: int = 2,
    interval: float = 200.0,
    start: str = "noisy",
    seed: int = 0,
) -> xr.Dataset:
    """Simulate predators and prey from uncertain starts, with the rates 2/3, 4/3, 1 and 1.

    Parameters
    ----------
    runs, frames : int
    interval : float
        The time between frames. One cycle takes about 10.
    start : {"noisy", "partial"}
        "noisy" is (0.1, 0.3) plus normal noise of deviation 0.05, kept above 0. In "partial" the
        prey is known to be 1, and the predators are uniform from 0 to 1.
    seed : int

    Returns
    -------
    Dataset
        `population` on (run, time, species), with no units.
    """
    size = Runs.of(frames, runs, seed, 2)
    interval = limits.check_number("interval", interval, most=LONGEST_INTERVAL, positive=True)
    chance = 1 - np.random.default_rng(size.seed).random((len(size), 2))
    if limits.check_choice("start", start, ("noisy", "partial")) == "noisy":
        starts = CENTRE - SCATTER * ndtri(chance * ndtr(np.divide(CENTRE, SCATTER)))
    else:
        starts = np.c_[np.ones(len(size)), chance[:, 1]]
    substeps = math.ceil(interval / LONGEST_SUBSTEP)
    paths = [
        integrate_compiled(_hunting, starts[some].T.copy(), interval, substeps, size.frames)
        for some in spans(cut(len(size), RUNS_AT_ONCE))
    ]
    return size.label(
        {"population": (("species",), np.concatenate(paths, 2).transpose(2, 0, 1), {})},
        {"time": interval * np.arange(size.frames), "species": ["prey", "predator"]},
        "Lotka-Volterra",
    )


def pendulum(
    frames: int = 60, *, runs: int | None = None, hidden: bool = False, seed: int = 0
) -> xr.Dataset:
    """Simulate a pendulum with no friction, that swings 0.5 to 2 radians to each side.

    Parameters
    ----------
    frames : int
        The number of frames, 0.3 time units apart. A swing there and back takes 21 to 28.
    runs : int, optional
        Independent runs, along a first dimension `run`.
    hidden : bool
        Also return `spin`, the angle's rate of change.
    seed : int

    Returns
    -------
    Dataset
        `angle` in radians, on (time,).
    """
    size = Runs.of(frames, runs, seed, 2)
    swing, phase = np.transpose([(r.uniform(*SWINGS), r.uniform(0, 2 * np.pi)) for r in size])
    half = np.sin(swing / 2)
    start = np.stack([2 * np.arcsin(half * np.cos(phase)), 2 * half * np.sin(phase)])
    angle, spin = integrate(
        lambda state: np.stack([state[1], -np.sin(state[0])]), start, SWING_INTERVAL, 6, size.frames
    ).transpose(1, 2, 0)
    data = size.label(
        {"angle": ((), angle, {"units": "rad"}), "spin": ((), spin, {})},
        {"time": SWING_INTERVAL * np.arange(size.frames)},
        "pendulum",
    )
    return data if hidden else data[["angle"]]
