"""Where points lie, and which are near each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

EARTH_RADIUS = 6371.0  # km


def on_sphere(places: np.ndarray) -> np.ndarray:
    """Turn (2, ...) of latitudes and longitudes in degrees into (point, 3) of positions in km."""
    north, east = np.deg2rad(places.reshape(2, -1).astype("f8"))
    unit = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return EARTH_RADIUS * np.stack(unit, 1)


def on_lattice(plane: tuple[int, ...], periodic: bool = False) -> np.ndarray:
    """Return (point, axis) of positions in grid steps. Periodic rows are bent into rings."""
    *rows, columns = np.indices(plane, "f8").reshape(len(plane), -1)
    if not periodic:
        return np.stack([*rows, columns], 1)
    radius = plane[-1] / (2 * np.pi)
    return np.stack([*rows, *(radius * wave(columns / radius) for wave in (np.cos, np.sin))], 1)


def coarse_to_fine(positions: np.ndarray) -> np.ndarray:
    """Order points so that any first few cover the whole area, by halving the cells of a mesh."""
    unit = (positions - positions.min(0)) / (np.ptp(positions, axis=0).max() + 1e-30)
    level = np.full(len(unit), np.inf)
    for halvings in range(16):
        cells, within = np.divmod(unit * 0.999 * 2**halvings, 1)
        order = np.lexsort((np.abs(within - 0.5).sum(1), level))
        keys = cells @ np.pi ** np.arange(unit.shape[1])
        firsts = order[np.unique(keys[order], return_index=True)[1]]
        level[firsts] = level[firsts].clip(max=halvings)
        if np.isfinite(level).all():
            break
    return np.argsort(level, kind="stable")


def nearest_earlier(positions: np.ndarray, count: int) -> np.ndarray:
    """Return (point, count) of the nearest points before each, or -1 where there are too few."""
    found, first = np.full((len(positions), count), -1), 0
    while first < len(positions):
        last = min(max(first * 5 // 4, 3 * count), len(positions))
        wanted = np.arange(1, min(3 * count, last) + 1)
        near = KDTree(positions[:last]).query(positions[first:last], wanted)[1]
        is_later = near >= np.arange(first, last)[:, None]
        order = np.argsort(is_later, axis=1, kind="stable")[:, :count]
        near = np.take_along_axis(np.where(is_later, -1, near), order, 1)
        found[first:last, : near.shape[1]], first = near, last
    return found


@dataclass(frozen=True)
class Terrain:
    """The values of a state that vary, as `active` marks them on (channel, row, column).

    `places` is (2, row, column) of latitudes and longitudes, if they are known.
    """

    active: np.ndarray
    is_grid: bool = False
    periodic: bool = False
    places: np.ndarray | None = None

    def positions(self) -> np.ndarray | None:
        """Return (point, axis), unless nothing says where the points are."""
        if self.is_grid:
            return on_lattice(self.active.shape[1:], self.periodic)
        if self.places is not None and np.isfinite(self.places).all():
            return on_sphere(self.places)
        return None
