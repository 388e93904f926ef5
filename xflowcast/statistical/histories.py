"""A model's runs of real anomalies, as (run, frame, *state), and the law that they show.

The law is fitted when a start first has a hole, so a model that never meets one pays nothing.
"""

from __future__ import annotations

from hashlib import blake2b
from threading import Lock

import numpy as np

from xflowcast.statistical.autoregression import LAGS, Autoregression, Parents
from xflowcast.statistical.places import Terrain
from xflowcast.statistical.smoother import relearned

FRAMES = 8  # in a run
ROUNDS = (2, 5)  # of EM: for complete runs, and for runs with holes
REMEMBERED = 2

_laws: dict[bytes, Autoregression] = {}
_fitting = Lock()


def law_of(terrain: Terrain, histories: np.ndarray) -> Autoregression:
    """Every forecast has its own copy of a model, so laws are remembered by their content."""
    digest = blake2b(repr((histories.shape, terrain.is_grid, terrain.periodic)).encode())
    for array in (histories, terrain.active, terrain.places):
        digest.update(b"" if array is None else array.tobytes())
    with _fitting:
        law = _laws.pop(key := digest.digest(), None) or _fitted(terrain, histories)
        _laws[key] = law
        if len(_laws) > REMEMBERED:
            del _laws[next(iter(_laws))]
    return law


def _fitted(terrain: Terrain, histories: np.ndarray) -> Autoregression:
    frames = histories.reshape(-1, *histories.shape[2:]).astype("f4")
    age = np.arange(len(frames)) % histories.shape[1]
    has_any = ~np.isnan(frames).all((1, 2, 3))
    lags = int(min(LAGS, age[has_any].max(initial=0) // 2))
    law = Autoregression.plain(Parents.of(terrain, frames, lags))
    values, rng = law.parents.values_of(frames), np.random.default_rng(0)
    for _ in range(ROUNDS[int(np.isnan(values).any())]):
        law = relearned(law, values, age, rng)[0]
    return law


def windows_of(histories: np.ndarray, frames: int) -> np.ndarray:
    """Cut the runs into (window, frame, *state), in an order that takes from each run in turn."""
    length = min(frames, histories.shape[1])
    lasts = np.arange(histories.shape[1] - 1, length - 2, -length)[::-1]
    taken = (lasts[:, None] + np.arange(1 - frames, 1)).clip(min=0)
    return np.asarray(histories[:, taken].swapaxes(0, 1).reshape(-1, frames, *histories.shape[2:]))
