"""What a model remembers of its training data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xflowcast.packing.layout import Layout, count_channels
from xflowcast.packing.normaliser import Normaliser


@dataclass(frozen=True)
class Statistics:
    """Named arrays, whose shapes `shapes` lists.

    ``<role>.mean`` and ``<role>.deviation`` are statistics in time of transformed values, and
    ``cycle`` is the state's mean daily and yearly cycle. ``change`` is in scaled units.
    ``places`` holds latitude and longitude in degrees, or NaN. A stochastic model
    also keeps ``departures``: some real histories less their normals, in scaled units.
    From format 3, ``histories`` are longer runs of the same, in which holes are still NaN.
    """

    layout: Layout
    arrays: Mapping[str, np.ndarray]

    @staticmethod
    def shapes(
        layout: Layout, departures: int = 0, histories: tuple[int, ...] = ()
    ) -> dict[str, tuple[int, ...]]:
        channels, plane = count_channels(layout.state), layout.plane
        shapes: dict[str, tuple[int, ...]] = {
            f"{role}.{statistic}": (count_channels(fields), *plane)
            for role, fields in layout.groups.items()
            for statistic in ("mean", "deviation")
        }
        if departures:
            shapes["departures"] = (departures, layout.history, channels, *plane)
        if histories:
            shapes["histories"] = (*histories, channels, *plane)
        return shapes | {
            "cycle": (layout.clock.size, channels, *plane),
            "change": (layout.horizon, channels, *((1, 1) if layout.is_grid else plane)),
            "area": plane,
            "places": (2, *plane),
        }

    def adding(self, **arrays: np.ndarray) -> Statistics:
        return Statistics(self.layout, {**self.arrays, **arrays})

    @cached_property
    def normalisers(self) -> dict[str, Normaliser]:
        normalisers = {}
        for role, fields in self.layout.groups.items():
            mean, deviation = self.arrays[f"{role}.mean"], self.arrays[f"{role}.deviation"]
            if role == "state":
                normalisers[role] = Normaliser.of_state(
                    fields, mean, deviation, self.layout.is_grid
                )
            else:
                normalisers[role] = Normaliser.of_drivers(fields, mean, deviation)
        return normalisers

    @property
    def state(self) -> Normaliser:
        return self.normalisers["state"]

    @property
    def places(self) -> np.ndarray | None:
        return None if np.isnan(self.arrays["places"]).all() else self.arrays["places"]

    @cached_property
    def active(self) -> np.ndarray:
        """Where the state varies."""
        return self.state.deviation > 0

    @cached_property
    def scaled_cycle(self) -> np.ndarray:
        return np.asarray(self.arrays["cycle"] / self.state.scale * self.active, "f4")

    @cached_property
    def loss_weights(self) -> np.ndarray:
        """Cell areas as a state with mean 1, which are 0 where nothing varies."""
        area = self.arrays["area"] * self.active
        return np.asarray(area / (area.mean() or 1.0), "f4")

    def usable(self, role: str, present: np.ndarray) -> np.ndarray:
        """Say which frames can be used, given (..., channel) of whether each has any value.

        A hole in a field can be filled from around it, but not a whole field that varies.
        Stations often lack a variable, so there one value is enough.
        """
        if role == "state" and not self.layout.is_grid:
            return np.asarray(present.any(-1))
        varies = (self.normalisers[role].deviation > 0).any(axis=(-2, -1))
        return np.asarray((present | ~varies).all(-1) & (present.any(-1) | (role != "state")))

    def maps(self) -> np.ndarray:
        """Return standardised maps of position and of the mean state. Points have none."""
        if not self.layout.is_grid:
            return np.empty((0, *self.layout.plane))
        maps = list(self.state.mean)
        if self.places is not None:
            north, east = np.deg2rad(self.places)
            maps += [np.sin(north), np.cos(north)]
            maps += [np.cos(north) * np.sin(east), np.cos(north) * np.cos(east)]
        stacked = np.stack(maps)
        normaliser = Normaliser.of_drivers((), stacked, np.zeros_like(stacked))
        return np.nan_to_num(normaliser.encode(stacked))


def present_channels(frames: np.ndarray) -> np.ndarray:
    return np.asarray(~np.isnan(frames).all(axis=(-2, -1)))
