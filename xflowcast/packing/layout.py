"""A model's contract with its data: variables, units, grid and step."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod

import numpy as np

from xflowcast.labels.grid import Axis, wraps_around
from xflowcast.labels.matching import summarise
from xflowcast.labels.step import Step
from xflowcast.statistical.clock import Clock
from xflowcast.statistical.transforms import Transform
from xflowcast.storage.json_records import OPTIONAL


@dataclass(frozen=True)
class Field:
    """A variable. Each combination of its `axes`, usually levels, is one channel.

    A forcing with `categories` has a channel for each of those as well, which is 1 or 0.
    """

    name: str
    units: str | None
    axes: tuple[Axis, ...] = ()
    transform: Transform = field(default_factory=Transform)
    categories: tuple[str, ...] = field(default=(), metadata=OPTIONAL)

    @property
    def channels(self) -> int:
        return prod(axis.size for axis in self.axes) * max(len(self.categories), 1)

    def __str__(self) -> str:
        units = f" ({self.units})" if self.units else ""
        if self.categories:
            units = f" (one of {summarise(np.array(self.categories), 8)})"
        return self.name + units + "".join(f" on {axis}" for axis in self.axes)


Fields = tuple[Field, ...]


def count_channels(fields: Fields) -> int:
    return sum(field.channels for field in fields)


def channel_slices(fields: Fields) -> Iterator[tuple[Field, slice]]:
    first = 0
    for variable in fields:
        yield variable, slice(first, first + variable.channels)
        first += variable.channels


@dataclass(frozen=True)
class Layout:
    """What a model reads and writes. Inputs are checked against it by label.

    Attributes
    ----------
    state
        Variables that are predicted.
    forcings
        Variables that are read at every frame, and never predicted.
    statics, inputs
        Variables with no time, and variables that are read at the start only.
    grid
        The horizontal axes: two for a grid, one for points, none for a single series.
    level
        The one level that all the data lies on, if it says so.
    """

    state: Fields
    forcings: Fields
    statics: Fields
    inputs: Fields
    grid: tuple[Axis, ...]
    level: Axis | None
    sample_dims: tuple[str, ...]
    step: Step
    clock: Clock
    history: int
    horizon: int

    @property
    def groups(self) -> dict[str, Fields]:
        """The roles that have any variable."""
        roles = ("state", "forcings", "statics", "inputs")
        return {role: fields for role in roles if (fields := getattr(self, role))}

    @property
    def plane(self) -> tuple[int, int]:
        rows, columns = (1, 1, *(axis.size for axis in self.grid))[-2:]
        return rows, columns

    @property
    def is_grid(self) -> bool:
        return len(self.grid) == 2

    @property
    def has_transforms(self) -> bool:
        return any(field.transform != Transform() for field in self.state)

    @property
    def state_shape(self) -> tuple[int, int, int]:
        return count_channels(self.state), *self.plane

    def describe_grid(self) -> str:
        return " x ".join(map(str, self.grid)) + ", periodic" * self.periodic or "one point"

    def offsets(self, ahead: int = 0, earlier: int = 0) -> np.ndarray:
        """Return the steps from a start to its history, and to some more frames on each side."""
        return np.arange(1 - self.history - earlier, ahead + 1)

    def clock_at(self, ticks: np.ndarray, offsets: np.ndarray, calendar: str) -> np.ndarray:
        """Return (start, offset, feature), at some numbers of steps from starts at `ticks`."""
        return self.clock.features(ticks[:, None] + offsets * self.step.size, self.step, calendar)

    @property
    def periodic(self) -> bool:
        return wraps_around(self.grid)
