"""What defines a score: sums that add up across chunks, and a last step from sums to a value."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr

from xflowcast.labels.units import difference_units
from xflowcast.scores.engine.points import Points
from xflowcast.scores.kernels.summary import Needs

Units = Literal["same", "difference", "squared", "1", "nats"]


def weighted_mean(sums: np.ndarray) -> np.ndarray:
    """Divide by the last sum, which is the weight."""
    return np.asarray(sums[..., 0] / sums[..., -1])


def root_mean(sums: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(weighted_mean(sums)))


@dataclass(frozen=True)
class Metric:
    """One score of one variable.

    Attributes
    ----------
    sums, size
        Weighted sums over a piece of the data, and how many there are in all.
    finish
        From (..., sum) to (..., *coords). Roots and ratios belong here, after all the means.
    whole
        Dimensions that `sums` must see in one piece.
    limits
        The lowest and highest that it can be, which a confidence band must not pass.
    """

    name: str
    long_name: str
    units: Units
    needs: Needs
    sums: Callable[[Points], Sequence[np.ndarray]]
    size: int = 2
    finish: Callable[[np.ndarray], np.ndarray] = weighted_mean
    coords: Mapping[str, xr.Variable] = field(default_factory=dict)
    whole: tuple[str, ...] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)
    limits: tuple[float, float] = (0.0, np.inf)

    def value(self, sums: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):  # no points, or no error, is an answer
            return self.finish(sums)

    def units_from(self, units: str | None) -> str | None:
        if self.units in ("1", "nats"):
            return self.units
        if units is None or self.units == "same":
            return units
        units = difference_units(units)
        if self.units == "difference":
            return units
        return f"{units}^2" if units.isidentifier() else f"({units})^2"
