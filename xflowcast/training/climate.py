"""What the values of a record say before any model is built: its bounds and its normal state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod, tau

import numpy as np

from xflowcast.labels.quantities import RADIANS
from xflowcast.labels.units import units_of
from xflowcast.methods.parts.config import NormalOptions
from xflowcast.packing.archive import Archive
from xflowcast.packing.layout import Layout, channel_slices
from xflowcast.packing.scan import Scan
from xflowcast.packing.statistics import Statistics
from xflowcast.statistical.bounds import circle_of, infer_transform
from xflowcast.statistical.clock import Term, ticks_in_a_year
from xflowcast.statistical.normal_state import fit_normal_state, with_borrowed_seasons
from xflowcast.statistical.sampling import evenly, long_runs
from xflowcast.statistical.transforms import Transform

SHARE_OF_MEMORY, LEAST_FRAMES = 1 / 4, 32
BOUND_VALUES, PIECE_VALUES = 2**21, 2**20


@dataclass(frozen=True)
class Excerpt:
    """As many frames as fit in memory, and their physical values as (frame, *state)."""

    frames: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, archive: Archive, frames: np.ndarray) -> Excerpt:
        layout = archive.layout
        room = int(SHARE_OF_MEMORY * archive.memory) // (4 * prod(layout.state_shape))
        count = max(room, 4 * (layout.history + layout.horizon), LEAST_FRAMES)
        if count < len(frames):
            frames = frames[long_runs(len(frames), count)]
        values = None
        for block, raw in archive.read("state", frames):
            values = (
                np.empty((len(frames), *raw.shape[1:]), raw.dtype) if values is None else values
            )
            values[np.searchsorted(frames, block)] = raw
        assert values is not None
        return cls(frames, values)


def with_bounds(archive: Archive, values: np.ndarray, given: Mapping[str, object]) -> Layout:
    """Infer the transform of each variable that the user gave none for, and cut each circle."""
    count = max(BOUND_VALUES // values[0].size, LEAST_FRAMES)
    sample, data = values[evenly(np.arange(len(values)), count)], archive.series.data
    state = []
    for field, channels in channel_slices(archive.layout.state):
        variable, seen, transform = data[field.name], sample[:, channels], field.transform
        if field.name not in given:
            transform = infer_transform(variable, seen)
        elif transform.circle and np.isfinite(seen).any():
            turn = tau if units_of(variable) in RADIANS else transform.circle.turn
            transform = Transform(circle=circle_of(seen[np.isfinite(seen)], turn))
        state.append(replace(field, transform=transform))
    return replace(archive.layout, state=tuple(state))


def with_normal(
    archive: Archive, scan: Scan, excerpt: Excerpt, options: NormalOptions
) -> tuple[Statistics, np.ndarray | None]:
    """Fit the normal state to all frames. Also return it without each fold, if known."""
    statistics, layout, terms = scan.statistics, archive.layout, archive.layout.clock.terms
    state, is_whole = statistics.state, len(excerpt.frames) >= len(scan.frames)

    def probed(field: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(field, layout.state_shape)
        return whole.reshape(len(whole), -1)[:, :: 1 if is_whole else scan.stride]

    frames = excerpt.frames if is_whole else scan.frames
    rows = np.flatnonzero(scan.usable.ravel()[frames])
    if is_whole:
        scaled = np.empty((len(rows), *probed(state.centre).shape), "f4")
        for piece in np.array_split(np.arange(len(rows)), -(-scaled.size // PIECE_VALUES)):
            encoded = state.encode(excerpt.values[rows[piece]])
            scaled[piece] = encoded.reshape(-1, *scaled.shape[1:])
    else:  # the scan has seen more frames, and a few of their points say which terms are real
        scaled = (scan.probes[rows] - probed(state.centre)) / probed(state.scale)

    def features(some: np.ndarray) -> np.ndarray:
        return archive.clock_at(frames[rows[some]], np.zeros(1))[:, 0]

    fitted = fit_normal_state(
        scaled,
        features,
        terms,
        probed(statistics.loss_weights),
        _forced(terms, options),
        np.ptp(archive.ticks) / ticks_in_a_year(layout.step, archive.calendar),
    )
    if is_whole and len(layout.grid) == 1:
        fitted = with_borrowed_seasons(fitted, scaled, features, terms)
    shape, by_fold = statistics.scaled_cycle.shape, None
    if is_whole:
        cycle, by_fold = fitted.whole.reshape(shape), fitted.by_fold.reshape(-1, *shape)
        by_fold *= statistics.active
    else:
        cycle = np.einsum("cfg,gcyx->fcyx", fitted.shrinkage, statistics.scaled_cycle)
    physical = cycle * statistics.active * np.nan_to_num(state.scale)
    return statistics.adding(cycle=physical.astype("f4")), by_fold


def _forced(terms: list[Term], options: NormalOptions) -> dict[Term, bool]:
    """Return the terms that the user asked for or against."""
    asked = {term: True for term in terms if options.harmonics and term.yearly and not term.daily}
    forced = {term: kept for term, kept in asked.items() if not term.trend}
    return forced if options.trend is None else forced | {Term(0, 0, trend=True): options.trend}
