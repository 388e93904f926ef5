"""What the values of a record say before any model is built: its bounds and its normal state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from math import tau

import numpy as np
import torch

from xflowcast.labels.quantities import RADIANS
from xflowcast.labels.units import units_of
from xflowcast.methods.parts.config import NormalOptions
from xflowcast.model.tensors import as_tensor, build_static_fields
from xflowcast.packing.archive import Archive
from xflowcast.packing.bounds import circle_of, infer_transform
from xflowcast.packing.clock import Term, ticks_in_a_year
from xflowcast.packing.layout import Layout, channel_slices
from xflowcast.packing.scan import Scan
from xflowcast.packing.statistics import Statistics
from xflowcast.packing.transforms import Transform
from xflowcast.training.classical.cycles import fit_cycles
from xflowcast.training.classical.excerpt import FOLDS, PIECE_VALUES, Excerpt
from xflowcast.training.data.thinning import evenly

# Climates and observing systems change, so the first frame says less of tomorrow's errors.
EARLIEST_WEIGHT = 0.15  # over the last frame's
BOUND_VALUES, LEAST_FRAMES = 2**21, 32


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


def scaled_excerpt(
    archive: Archive, scan: Scan, frames: np.ndarray, physical: np.ndarray, leads: int
) -> Excerpt:
    """Keep the frames that can be used, with the scan's own normal state."""
    statistics, rows = scan.statistics, np.flatnonzero(scan.usable.ravel()[frames])
    frames, static = frames[rows], build_static_fields(statistics)
    values = np.full((len(rows) + 1, *physical.shape[1:]), np.nan, "f4")
    for piece in np.array_split(
        np.arange(len(rows)), np.clip(values.size // PIECE_VALUES, 1, max(len(rows), 1))
    ):
        values[piece] = statistics.state.encode(physical[rows[piece]])
    clock = archive.clock_at(np.append(frames, 0), np.zeros(1))[:, 0]
    around = Excerpt.rows_around(archive, frames, leads)
    cycles = static.cycle.expand(FOLDS, *static.cycle.shape)
    along = (archive.ticks_of(np.append(frames, 0)) - archive.ticks[0]) / np.ptp(archive.ticks)
    recency = EARLIEST_WEIGHT + (1 - EARLIEST_WEIGHT) * along
    weights = as_tensor(recency / recency.mean())
    return Excerpt(static, frames, as_tensor(values), as_tensor(clock), around, cycles, weights)


def with_normal(
    archive: Archive, scan: Scan, excerpt: Excerpt, options: NormalOptions
) -> tuple[Statistics, Excerpt]:
    """Keep of each term of the normal state what cross-validation, or the user, asks for."""

    def forced(term: Term) -> bool | None:
        if term.trend:
            return None if term.yearly else options.trend
        return True if options.harmonics and term.yearly and not term.daily else None

    statistics, static = scan.statistics, excerpt.static
    terms = statistics.layout.clock.terms
    years = np.ptp(archive.ticks) / ticks_in_a_year(archive.layout.step, archive.calendar)
    fit = partial(fit_cycles, terms=terms, forced=forced, years=years)
    if len(excerpt.frames) >= scan.usable.ravel()[scan.frames].sum():
        fitted = fit(excerpt.values[:-1], excerpt.clock[:-1], area=static.area)
        cycle, by_fold = fitted.whole * static.active, fitted.by_fold * static.active
    else:
        # The scan has seen more frames. A few of their points say which of its terms are real.
        def probed(field: np.ndarray) -> np.ndarray:
            whole = np.broadcast_to(field, statistics.layout.state_shape)
            return whole.reshape(len(whole), -1)[:, :: scan.stride]

        scaled = (scan.probes - probed(statistics.state.centre)) / probed(statistics.state.scale)
        clock = archive.clock_at(scan.frames, np.zeros(1))[:, 0]
        area = as_tensor(probed(statistics.loss_weights))
        fitted = fit(as_tensor(scaled), as_tensor(clock), area=area)
        cycle = torch.einsum("cfg,gcyx->fcyx", fitted.shrinkage, static.cycle)
        by_fold = cycle.expand(FOLDS, *cycle.shape)
    physical = (cycle.numpy() * np.nan_to_num(statistics.state.scale)).astype("f4")
    statistics = statistics.adding(cycle=physical)
    return statistics, replace(excerpt, static=build_static_fields(statistics), cycles=by_fold)
