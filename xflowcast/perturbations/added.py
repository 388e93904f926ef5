"""Noise that is added to a state as it is: white, or correlated over a distance on the sphere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.forecasting import noise
from xflowcast.lazy.chunks import Where, cut, spans
from xflowcast.packing.layout import Fields
from xflowcast.packing.normaliser import restored, transformed
from xflowcast.perturbations.graph import Perturbation, as_windows

EARTH_RADIUS = 6371.0  # km
WAVES, POINTS_AT_ONCE = 256, 4096


@dataclass(frozen=True)
class AddedNoise(Perturbation):
    """All frames of a history get the same noise, so that their tendency stays as it was."""

    fields: Fields
    sigma: float
    law: str

    def draw(self, keys: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return noise.draw(keys, shape, self.law)

    def perturb(self, where: Where, block: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        keys, original = self.noise_keys.keys(where), as_windows(block)[:, None]
        state = original.shape[-3:]
        drawn = self.draw(keys.ravel(), state).reshape(len(original), -1, 1, *state)
        shift = self.sigma * deviation.reshape(state) * drawn
        return restored(
            self.fields, transformed(self.fields, original) + shift, original, shift == 0
        )


@dataclass(frozen=True)
class CorrelatedNoise(AddedNoise):
    """Points a chord d apart correlate by ``exp(-d**2 / (2 * length**2))``.

    The field is a sum of random plane waves through the globe, so it needs no grid, and has no
    seam and no pole.
    """

    places: np.ndarray
    length: float

    def draw(self, keys: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        north, east = np.deg2rad(np.nan_to_num(self.places.reshape(2, -1)))
        unit = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
        points = (unit * EARTH_RADIUS / self.length).astype("f4")
        fields = np.empty((len(keys), shape[0], points.shape[1]), "f4")
        for field, key in zip(fields, keys[:, None], strict=True):
            directions, cosines, sines = np.split(
                noise.draw(key, (3 + 2 * shape[0], WAVES))[0], [3, 3 + shape[0]]
            )
            for some in spans(cut(points.shape[1], POINTS_AT_ONCE)):
                phases = directions.T @ points[:, some]
                field[:, some] = (cosines @ np.cos(phases) + sines @ np.sin(phases)) / WAVES**0.5
        return fields.reshape(len(keys), *shape)
