"""Sum over many regions for the price of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array


@dataclass(frozen=True)
class Zones:
    """Regions that may overlap, cut into zones that do not. Each point is summed once, by zone.

    Attributes
    ----------
    index
        The zone of each point.
    shares
        How much of each zone is in each region, as (region, zone).
    """

    index: xr.Variable
    shares: csr_array

    @classmethod
    def of(cls, masks: Sequence[xr.Variable]) -> Zones:
        sizes = {dim: size for mask in masks for dim, size in mask.sizes.items()}
        index = np.zeros(tuple(sizes.values()), int).ravel()
        for mask in masks:
            kinds, values = pd.factorize(mask.set_dims(sizes).values.ravel())
            index = pd.factorize(index * len(values) + kinds)[0]
        firsts = np.unique(index, return_index=True)[1]
        shares = np.array([mask.set_dims(sizes).values.flat[firsts] for mask in masks], "f8")
        return cls(xr.Variable(sizes, index.reshape(tuple(sizes.values()))), csr_array(shares))

    def of_points(self, sizes: dict[str, int]) -> csr_array:
        """Return `shares` with a zone for each point, in the order of these dimensions."""
        return self.shares[:, self.index.set_dims(sizes).values.ravel()]


def by_region(shares: csr_array, sums: np.ndarray) -> np.ndarray:
    """Go from (..., zone, sum) to (..., region, sum). A NaN spoils only the regions it is in."""
    zones = np.moveaxis(sums, -2, 0)
    regions = shares @ zones.reshape(len(zones), -1)
    return np.moveaxis(regions.reshape(-1, *zones.shape[1:]), 0, -2)
