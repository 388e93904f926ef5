"""The climate of a training set, gathered in one pass, and the scaling that follows from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.packing.layout import Fields, channel_slices

# A harmonic that the data never samples, such as sin(2 * hour) every 6 h, must not blow up.
_RIDGE = 1e-3


class Moments:
    """Running sums over frames of shape (channel, row, column), which skip NaN."""

    def __init__(self, shape: tuple[int, int, int], clock_size: int = 1) -> None:
        self.origin = np.full(shape, np.nan)  # summing about a first value keeps the precision
        self.squares = np.zeros(shape)
        self.clock_sums = np.zeros((clock_size, *shape))
        self.clock_holes = np.zeros((clock_size, *shape))
        self.totals = np.zeros(clock_size)
        self.gram = np.zeros((clock_size, clock_size))

    def add(self, frames: np.ndarray, clock: np.ndarray) -> None:
        """Add (frame, channel, row, column), with clock features whose first is 1."""
        if len(frames) == 0:
            return
        clock = clock[:, : len(self.gram)].astype("f8")
        if np.isnan(self.origin).any():
            self.origin = np.where(np.isnan(self.origin), np.fmax.reduce(frames), self.origin)
        centred = frames - self.origin
        missing = np.isnan(centred)
        self.totals += clock.sum(0)
        if missing.any():
            centred[missing] = 0
            self.clock_holes += np.tensordot(clock.T, missing, 1)
        self.squares += np.einsum("f...,f...->...", centred, centred)
        self.clock_sums += np.tensordot(clock.T, centred, 1)
        self.gram += clock.T @ clock

    @property
    def mean(self) -> np.ndarray:
        """NaN where a point is always missing."""
        return np.asarray(self.origin + self._shift)

    @property
    def deviation(self) -> np.ndarray:
        """Exactly 0 where a point is constant or always missing."""
        return np.asarray(np.sqrt((self.squares / self._count - self._shift**2).clip(min=0)))

    @property
    def cycle(self) -> np.ndarray:
        """Least-squares coefficients of the departure from the mean on the clock features."""
        size = len(self.gram)
        counts = self.totals[:, None, None, None] - self.clock_holes
        departures = (self.clock_sums - self._shift * counts).reshape(size, -1)
        fitted = np.linalg.solve(self.gram + _RIDGE * self.gram[0, 0] * np.eye(size), departures)
        # Holes count as the mean in those sums, which shrinks the fit by the share missing.
        return np.asarray(fitted.reshape(self.clock_sums.shape) * self.gram[0, 0] / self._count)

    @property
    def _count(self) -> np.ndarray:
        return np.asarray((self.totals[0] - self.clock_holes[0]).clip(min=1))

    @property
    def _shift(self) -> np.ndarray:
        return np.asarray(self.clock_sums[0] / self._count)


@dataclass(frozen=True)
class Normaliser:
    """Physical values to a model's own: transformed, centred and of about unit size.

    `mean` and `deviation` are maps of each point's statistics in time. `centre` and `scale`
    broadcast against them.
    """

    fields: Fields
    mean: np.ndarray
    deviation: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of_state(
        cls, fields: Fields, mean: np.ndarray, deviation: np.ndarray, gridded: bool
    ) -> Normaliser:
        """Remove the mean map. A grid has one scale for each channel, so gradients keep meaning."""
        scale = np.sqrt(_map_mean(deviation**2, deviation > 0)) if gridded else deviation
        return cls(fields, mean, deviation, mean, np.where(scale > 0, scale, 1.0))

    @classmethod
    def of_drivers(cls, fields: Fields, mean: np.ndarray, deviation: np.ndarray) -> Normaliser:
        """Use one centre and scale for each channel, since the map is what a static field says."""
        known = ~np.isnan(mean)
        centre = _map_mean(mean, known)
        scale = np.sqrt(_map_mean(deviation**2 + (mean - centre) ** 2, known))
        return cls(
            fields, mean, deviation, centre, np.where(scale > 1e-9 * abs(centre), scale, 1.0)
        )

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Scale (..., channel, row, column). Points outside the training mask become NaN."""
        return np.asarray((transformed(self.fields, values) - self.centre) / self.scale, "f4")

    def decode(self, scaled: np.ndarray, original: np.ndarray) -> np.ndarray:
        """Undo `encode`. A value that is still that of `original` comes back bit for bit."""
        values = scaled * self.scale + self.centre
        return restored(self.fields, values, original, scaled == self.encode(original))

    def bounds(self) -> np.ndarray:
        """Return the lower and upper limits of scaled values, as (2, channel, row, column).

        They are rounded outward, so that a dry day decodes to exactly 0.
        """
        ends = [field.transform.bounds for field in self.fields for _ in range(field.channels)]
        scaled = (np.array(ends).T[..., None, None] - np.nan_to_num(self.centre)) / self.scale
        outward = np.array([-np.inf, np.inf], "f4").reshape(2, 1, 1, 1)
        return np.asarray(np.nextafter(scaled.astype("f4"), outward))

    def turns(self) -> np.ndarray:
        """Return a state of the scaled size of a full circle, which is 0 but for directions."""
        circles = [field.transform.circle for field in self.fields for _ in range(field.channels)]
        return np.array([c.turn if c else 0.0 for c in circles])[:, None, None] / self.scale


def transformed(fields: Fields, values: np.ndarray) -> np.ndarray:
    """Apply each field's transform to (..., channel, row, column), in float64."""
    values = values.astype("f8")
    for field, channels in channel_slices(fields):
        values[..., channels, :, :] = field.transform.forward(
            values[..., channels, :, :], field.name
        )
    return values


def restored(
    fields: Fields, values: np.ndarray, original: np.ndarray, unchanged: np.ndarray
) -> np.ndarray:
    """Undo `transformed` in place, within bounds, and take what is unchanged from the original."""
    for field, channels in channel_slices(fields):
        values[..., channels, :, :] = field.transform.inverse(values[..., channels, :, :])
    np.copyto(values, original, where=unchanged)
    for field, channels in channel_slices(fields):
        values[..., channels, :, :] = field.transform.clip(values[..., channels, :, :])
    return np.asarray(values, original.dtype)


def _map_mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    total = np.sum(values, axis=(-2, -1), where=where, keepdims=True)
    return np.asarray(total / where.sum(axis=(-2, -1), keepdims=True).clip(min=1))
