"""Fourth-order Runge-Kutta, for tendencies in NumPy or in numba."""

from __future__ import annotations

from collections.abc import Callable

import numba
import numpy as np

Tendency = Callable[[np.ndarray], np.ndarray]


def integrate(
    tendency: Tendency, state: np.ndarray, interval: float, substeps: int, frames: int
) -> np.ndarray:
    """Return (frame, *state) of frames `interval` apart, of which the first is `state`."""
    path, dt = np.empty((frames, *state.shape), state.dtype), interval / substeps
    path[0] = state
    for frame in range(1, frames):
        for _ in range(substeps):
            a = tendency(state)
            b = tendency(state + dt / 2 * a)
            c = tendency(state + dt / 2 * b)
            state = state + dt / 6 * (a + 2 * b + 2 * c + tendency(state + dt * c))
        path[frame] = state
    return path


integrate_compiled = numba.njit(integrate)


def settled(
    tendency: Tendency, state: np.ndarray, interval: float, substeps: int, frames: int, after: int
) -> np.ndarray:
    """Integrate, leaving out a spin-up of `after` frames."""
    run = integrate_compiled if numba.extending.is_jitted(tendency) else integrate
    start = run(tendency, state, after * interval, after * substeps, 2)[1] if after else state
    return run(tendency, start, interval, substeps, frames)
