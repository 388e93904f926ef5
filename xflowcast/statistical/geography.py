"""Tell what holds at a place from the other places: by height and position, then by neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.spatial import KDTree

from xflowcast.statistical.ridge import TINY

NEIGHBOURS = (4, 16)
PENALTIES = (1e9, 100.0, 10.0, 1.0, 0.1)  # in places
FURTHEST = 5.0  # standard deviations, past which a trait is not extrapolated


@dataclass(frozen=True)
class Geography:
    """How places inform each other.

    Attributes
    ----------
    traits
        (place, trait) of a constant, and then of standardised heights, positions and the like.
    weight
        (place,) of how well each is known, from 0 to about 1.
    neighbourhoods
        (place, place) that average over the nearest known places, other than the place itself.
    """

    traits: np.ndarray
    weight: np.ndarray
    neighbourhoods: list[sparse.csr_array]

    @classmethod
    def of(cls, positions: np.ndarray, traits: np.ndarray, counts: np.ndarray) -> Geography:
        """Take (place, axis), (place, trait), and the cases at each place. NaN is unknown."""
        weight = counts / (counts + counts[counts > 0].mean() / 4)
        traits = np.c_[positions, traits].astype("f8")
        seen = np.isfinite(traits) * weight[:, None]
        total = seen.sum(0) + TINY
        traits = np.nan_to_num(traits - (seen * np.nan_to_num(traits)).sum(0) / total)
        size = np.sqrt((seen * traits**2).sum(0) / total)
        traits = (traits[:, size > 1e-9] / size[size > 1e-9]).clip(-FURTHEST, FURTHEST)
        near = [_neighbourhood(positions, weight, count) for count in NEIGHBOURS]
        return cls(np.c_[np.ones(len(weight)), traits], weight, [x for x in near if x.nnz])

    def from_others(self, values: np.ndarray) -> np.ndarray:
        """Predict (..., place) at each place, without its own value."""
        flat = values.reshape(-1, values.shape[-1]).T.astype("f8")
        if (self.weight > 0).sum() < 2:
            return np.broadcast_to(values[..., [self.weight.argmax()]], values.shape)
        fits = (self._regression(flat, penalty) for penalty in PENALTIES)
        fit = min(fits, key=lambda fit: float(self.weight @ ((flat - fit) ** 2).sum(1)))
        left, root = flat - fit, np.sqrt(self.weight)[:, None]
        if self.neighbourhoods and (size := np.abs(root * left).max()) > 0:
            near = np.stack([matrix @ left for matrix in self.neighbourhoods], -1)
            design = (near * root[..., None]).reshape(-1, near.shape[-1]) / size
            shares = nnls(design, (left * root).ravel() / size)[0]
            fit = fit + near @ (shares / max(shares.sum(), 1))
        return np.asarray(fit.T.reshape(values.shape))

    def _regression(self, values: np.ndarray, penalty: float) -> np.ndarray:
        """Leave each place out of a ridge regression, by way of its leverage."""
        weighted = self.traits.T * self.weight
        ridge = np.diag(np.r_[0, np.full(self.traits.shape[1] - 1, penalty)])
        solver = np.linalg.solve(weighted @ self.traits + ridge, weighted)
        leverage = np.einsum("pt,tp->p", self.traits, solver)[:, None]
        return np.asarray((self.traits @ (solver @ values) - leverage * values) / (1 - leverage))


def _neighbourhood(positions: np.ndarray, weight: np.ndarray, count: int) -> sparse.csr_array:
    size = len(weight)
    placed = np.flatnonzero(np.isfinite(positions).all(1))
    known = placed[weight[placed] > 0]
    if not positions.shape[1] or len(known) <= 2 * count:
        return sparse.csr_array((size, size))
    distance, found = KDTree(positions[known]).query(positions[placed], count + 1)
    found = known[found]
    nearness = 1 / (distance + 0.1 * distance[:, -1:] + TINY)
    shares = weight[found] * (found != placed[:, None]) * nearness
    shares /= shares.sum(1, keepdims=True)
    rows = np.repeat(placed, count + 1)
    return sparse.csr_array((shares.ravel(), (rows, found.ravel())), (size, size))


def on_sphere(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Return (..., 3) of positions on the unit sphere, given degrees."""
    north, east = np.deg2rad(latitude), np.deg2rad(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)
