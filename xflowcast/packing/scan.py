"""The one pass over the training data, or over a sample of it."""

from __future__ import annotations

from dataclasses import dataclass
from math import gcd, prod

import numpy as np

from xflowcast.errors import InputError
from xflowcast.packing.archive import Archive
from xflowcast.packing.layout import count_channels
from xflowcast.packing.normaliser import Moments, transformed
from xflowcast.packing.statistics import Statistics, present_channels
from xflowcast.statistical.sampling import GOLDEN

PIECE_VALUES = 2**19  # statistics make several passes over a piece, so it should stay in cache
PROBE_VALUES = 2**21


@dataclass(frozen=True)
class Scan:
    """What the `frames` that were read say of the data.

    Attributes
    ----------
    usable
        (run, time). A frame that was not read counts as usable, and any holes in it teach nothing.
    digest
        A few statistics by which to know the data again. The last, one for each role, also tell
        the order of its frames and points.
    probes
        (frame, channel, point) of transformed values at every `stride`-th point.
    """

    statistics: Statistics
    usable: np.ndarray
    digest: list[float]
    frames: np.ndarray
    probes: np.ndarray
    stride: int

    @classmethod
    def of(
        cls, archive: Archive, known: Statistics | None = None, frames: np.ndarray | None = None
    ) -> Scan:
        """Read some sorted frames once, or all. A climate that is already known is kept."""
        frames = np.arange(len(archive)) if frames is None else frames
        stride = _stride(archive, len(frames))
        layout, state = archive.layout, archive.packers["state"]
        if known is not None:
            state.check_location(known.places)
        arrays, present, orders = {}, {}, []
        for role in layout.groups:
            moments, present[role], thinned = _measure(archive, role, frames, stride)
            orders.append(_order_digest(moments.mean, thinned))
            arrays[f"{role}.mean"], arrays[f"{role}.deviation"] = moments.mean, moments.deviation
            if role == "state":
                cycle, probes = moments.cycle.astype("f4"), thinned
        if not present["state"][frames].any():
            raise InputError(f"Expected values in {state.names}, but all of them are missing.")
        digest = [float(np.nansum(np.abs(channel))) for maps in arrays.values() for channel in maps]

        places, shapes = state.places(), Statistics.shapes(layout)
        arrays["places"] = np.full(shapes["places"], np.nan) if places is None else places
        arrays["area"] = state.area()
        statistics = known or Statistics(
            layout, arrays | {"cycle": cycle, "change": np.ones(shapes["change"])}
        )
        usable = np.all([statistics.usable(role, has) for role, has in present.items()], axis=0)
        return cls(
            statistics, usable.reshape(archive.shape), digest + orders, frames, probes, stride
        )


def _order_digest(mean: np.ndarray, probes: np.ndarray) -> float:
    """Sum sizes with weights that differ from frame to frame, and from point to point."""
    total = 0.0
    for values in (mean.reshape(1, -1), probes.reshape(len(probes), -1)):
        by_frame, by_point = (np.sqrt(np.arange(size)) * 1e3 * GOLDEN % 1 for size in values.shape)
        total += (1 + by_frame) @ np.abs(np.nan_to_num(values)) @ (1 + by_point) / len(values)
    return float(total)


def _stride(archive: Archive, frames: int) -> int:
    """A stride that shares no factor with a row's length visits every column."""
    stride = max(frames * prod(archive.layout.state_shape) // PROBE_VALUES, 1)
    while gcd(stride, archive.layout.plane[1]) > 1:
        stride += 1
    return stride


def _measure(
    archive: Archive, role: str, frames: np.ndarray, stride: int
) -> tuple[Moments, np.ndarray, np.ndarray]:
    """Return a role's statistics, (frame, channel) of whether there is any value, and probes."""
    layout, fields = archive.layout, archive.layout.groups[role]
    shape = (count_channels(fields), *layout.plane)
    moments, probes = Moments(shape, layout.clock.size if role == "state" else 1), []
    present = np.ones((len(archive), shape[0]), bool)
    size = max(PIECE_VALUES // (prod(shape) + layout.clock.size), 8)
    for block, values in archive.read(role, np.unique(archive.standing_for(role, frames))):
        present[block] = present_channels(values)
        for first in range(0, len(block), size):
            piece = transformed(fields, values[first : first + size])
            moments.add(piece, archive.clock_at(block[first : first + size], np.zeros(1))[:, 0])
            probes.append(piece.reshape(*piece.shape[:2], -1)[..., ::stride].copy())
    return moments, present, np.concatenate(probes)
