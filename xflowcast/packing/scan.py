"""The one pass over the training data."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

import numpy as np

from xflowcast.errors import InputError
from xflowcast.packing.archive import Archive
from xflowcast.packing.layout import count_channels
from xflowcast.packing.normaliser import Moments, transformed
from xflowcast.packing.statistics import Statistics, present_channels

PIECE_VALUES = 2**19  # statistics make several passes over a piece, so it should stay in cache


@dataclass(frozen=True)
class Scan:
    """`usable` is (run, time). `digest` is a few statistics by which to know the data again."""

    statistics: Statistics
    usable: np.ndarray
    digest: list[float]

    @classmethod
    def of(cls, archive: Archive, known: Statistics | None = None) -> Scan:
        """Read everything once. A climate that is already known is kept."""
        layout, state = archive.layout, archive.packers["state"]
        if known is not None:
            state.check_location(known.places)
        arrays, present = {}, {}
        for role in layout.groups:
            moments, present[role] = _measure(archive, role)
            arrays[f"{role}.mean"], arrays[f"{role}.deviation"] = moments.mean, moments.deviation
            if role == "state":
                cycle = moments.cycle.astype("f4")
        if not present["state"].any():
            raise InputError(f"Expected values in {state.names}, but all of them are missing.")
        digest = [float(np.nansum(np.abs(channel))) for maps in arrays.values() for channel in maps]

        places, shapes = state.places(), Statistics.shapes(layout)
        arrays["places"] = np.full(shapes["places"], np.nan) if places is None else places
        arrays["area"] = state.area()
        statistics = known or Statistics(
            layout, arrays | {"cycle": cycle, "change": np.ones(shapes["change"])}
        )
        usable = np.all([statistics.usable(role, has) for role, has in present.items()], axis=0)
        return cls(statistics, usable.reshape(archive.shape), digest)


def _measure(archive: Archive, role: str) -> tuple[Moments, np.ndarray]:
    """Return a role's statistics, and (frame, channel) of whether there is any value."""
    layout, fields = archive.layout, archive.layout.groups[role]
    shape = (count_channels(fields), *layout.plane)
    moments = Moments(shape, layout.clock.size if role == "state" else 1)
    present, size = np.ones((len(archive), shape[0]), bool), max(PIECE_VALUES // prod(shape), 8)
    frames = np.unique(archive.standing_for(role, np.arange(len(archive))))
    for block, values in archive.read(role, frames):
        present[block], clock = present_channels(values), archive.clock_at(block, np.zeros(1))[:, 0]
        for first in range(0, len(block), size):
            piece = slice(first, first + size)
            moments.add(transformed(fields, values[piece]), clock[piece])
    return moments, present
