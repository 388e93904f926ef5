"""What defines a score: sums that add up across chunks, and a last step from sums to a value."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xflowcast.errors import warn
from xflowcast.labels.units import difference_units
from xflowcast.scores.engine.points import Points
from xflowcast.scores.engine.zones import by_region
from xflowcast.scores.kernels.summary import Needs

Units = Literal["same", "difference", "squared", "1", "unknown"]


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
    perfect, chance
        Its best value, along `coords` if that varies, or NaN. For a measure of association, also
        its value with none.
    is_joint
        Whether it scores all the points along `whole` as one, and so each region afresh.
    is_over_time
        Whether it is finished at each point before points are averaged, by its last sum.
    is_centred
        Whether it needs the field "origin", about which sums of squares keep their digits.
    doubts
        From all the sums to any warnings about them.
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
    perfect: float | np.ndarray = 0.0
    chance: float | None = None
    has_skill: bool = True
    is_joint: bool = False
    is_over_time: bool = False
    is_centred: bool = False
    doubts: Callable[[np.ndarray], Iterable[str]] | None = None

    def value(self, sums: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):  # no points, or no error, is an answer
            return self.finish(sums)

    def skill(
        self, ours: np.ndarray, theirs: np.ndarray, at_least_chance: bool = False
    ) -> np.ndarray:
        """Return the share of the way from another forecast's score to a perfect one.

        A climatology that leaves out a warm year is the colder for it, so it is worse than chance
        by a measure of association. `at_least_chance` gives no credit for beating that.
        """
        if at_least_chance and self.chance is not None:
            theirs = np.fmax(theirs, self.chance)
        room = np.abs(theirs - self.perfect)
        with np.errstate(divide="ignore", invalid="ignore"):
            skill = 1 - np.abs(ours - self.perfect) / room
        return np.where(self.has_skill & (room != 0), skill, np.nan)

    def only(self, mask: str) -> Metric:
        """Return the same score of the points where a field is true."""
        sums = self.sums
        return replace(self, sums=lambda p: p.where(p.fields[mask] > 0).sums_of(sums))

    def mean_of_points(self, shares: csr_array | None = None) -> Metric:
        """Return the mean of this score over points, from the sums of one after another.

        Points where it is not defined are left out. `shares` adds an axis of regions.
        """

        def finish(sums: np.ndarray) -> np.ndarray:
            sums = sums.reshape(*sums.shape[:-1], -1, self.size)
            values = self.finish(sums)
            both = np.stack([values * sums[..., -1], sums[..., -1]], -1)
            both[np.isnan(values) & ~np.isnan(sums).any(-1)] = 0
            return weighted_mean(both.sum(-2) if shares is None else by_region(shares, both))

        return replace(self, finish=finish)

    @staticmethod
    def voice_doubts(summed: Iterable[tuple[Metric, np.ndarray]]) -> None:
        doubts = [text for metric, sums in summed if metric.doubts for text in metric.doubts(sums)]
        for text in dict.fromkeys(doubts):
            warn(text)

    def units_from(self, units: str | None) -> str | None:
        if self.units == "1":
            return self.units
        if self.units == "unknown":
            return None
        if units is None or self.units == "same":
            return units
        units = difference_units(units)
        if self.units == "difference":
            return units
        return f"{units}^2" if units.isidentifier() else f"({units})^2"
