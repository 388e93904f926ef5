"""The nearest states of a library, and what came before and after them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
from dask.base import tokenize

from xflowcast.errors import InputError, warn
from xflowcast.forecasting.chunk_plan import ChunkPlan
from xflowcast.labels.axes import Labelled
from xflowcast.labels.matching import ABSENT, summarise
from xflowcast.labels.series import Series
from xflowcast.lazy.chunks import Where, blocks, spans
from xflowcast.lazy.graphs import Source, Tasks, deferred_array
from xflowcast.packing.layout import Fields
from xflowcast.packing.normaliser import transformed
from xflowcast.packing.packer import Packer
from xflowcast.perturbations.unperturbed import Unperturbed, all_frames

Ranking = tuple[np.ndarray, np.ndarray]  # (start, rank) of distances, and of numbered frames


@dataclass(frozen=True)
class Search:
    """A library's frames are numbered through its `shape`, which is (*runs, time).

    Attributes
    ----------
    windows
        (time, offset): the times to take for an analog at each time.
    ends, deadlines
        An analog serves a start only if the end of its window is before the start's deadline.
    ranks
        Each member's place in order of distance.
    """

    fields: Fields
    shape: tuple[int, ...]
    windows: np.ndarray
    ends: np.ndarray
    deadlines: np.ndarray
    ranks: np.ndarray

    def numbers(self, where: Where) -> np.ndarray:
        index = np.ix_(*(range(part.start, part.stop) for part in where))
        return np.ravel_multi_index(index, self.shape).ravel()


def nearest(unperturbed: Unperturbed, library: Labelled | None, offsets: np.ndarray) -> da.Array:
    """Return (*runs, start, member, offset, *state), for frames some steps from each analog."""
    starts, layout, step = unperturbed.starts, unperturbed.layout, unperturbed.layout.step
    series = starts.series if library is None else Series.of(library, "the library")
    runs = series.sizes_of(layout.sample_dims)
    packer = Packer(layout, layout.state, series.labels, (series.dim, *runs))
    packer.check_location(unperturbed.places())
    ticks = step.ticks(series.times)
    windows = series.locate(ticks[:, None] + offsets * step.size, step)
    ends = np.where((windows != ABSENT).all(1), ticks + max(offsets[-1] - 1, 0) * step.size, np.inf)
    deadlines = (
        starts.ticks - step.tolerance if library is None else np.full(len(starts.ticks), np.inf)
    )
    search = Search(
        layout.state, (*runs.values(), len(ticks)), windows, ends, deadlines, unperturbed.members
    )
    _check_supply(search, starts.times)

    plan, frames = unperturbed.plan(len(offsets)), all_frames(packer, series, runs)
    inputs = [starts.past(plan), _weights(unperturbed), frames]
    sources = [Source.of(array) for array in inputs]
    token = tokenize(repr((sources, plan, layout.state)), windows, ends, deadlines, search.ranks)
    name = f"analogs-{token}"
    shelves = frames.chunks[: len(search.shape)]
    write = partial(_tasks, name, sources, plan, shelves)
    chunks = (*plan.chunks, (len(offsets),), *frames.chunks[-3:])
    return deferred_array(name, write, inputs, chunks, frames.dtype, {f"search-{name}": search})


def _check_supply(search: Search, times: np.ndarray) -> None:
    supply = np.searchsorted(np.sort(search.ends), search.deadlines) * np.prod(search.shape[:-1])
    short = supply <= search.ranks.max()
    advice = "Pass later init_times=, fewer members, or a longer record as library=."
    if short.all():
        raise InputError(
            f"Expected {search.ranks.max() + 1} analogs for each start, but there are at most "
            f"{supply.max():g} earlier states to choose from. {advice}"
        )
    if short.any():
        warn(
            f"The starts {summarise(times[short])} have too few earlier states, so some members "
            f"are NaN. {advice}"
        )


def _weights(unperturbed: Unperturbed) -> da.Array:
    """Weigh by area, over the variance of a channel on a grid, or of each point elsewhere."""
    if directions := unperturbed.unwrapped_directions():
        warn(
            f"Analogs of the compass directions {directions} are chosen as if 359 degrees were far "
            "from 1. Drop them, or give the two components of the vector."
        )
    variance = unperturbed.deviation() ** 2
    varies = variance > 0
    if unperturbed.layout.is_grid:
        variance = variance.sum((-2, -1), keepdims=True) / da.maximum(
            varies.sum((-2, -1), keepdims=True), 1
        )
    return (
        varies * unperturbed.starts.packer.area() / da.where(variance > 0, variance, 1)
    ).rechunk(-1)


def _tasks(
    name: str, sources: list[Source], plan: ChunkPlan, shelves: tuple[tuple[int, ...], ...]
) -> Tasks:
    """Pass along the library once to rank its frames, and once more to pick the best out."""
    (past, weights, library), search = sources, f"search-{name}"
    tasks: Tasks = {}
    for index, where in blocks(plan.chunks[:-1]):
        ranking = None
        for shelf, held in blocks(shelves):
            given = (search, ranking, past.key(*index), weights.key(), library.key(*shelf))
            ranking = (f"rank-{name}", *index, *shelf)
            tasks[ranking] = (partial(_rank, where, held), *given)
        for n, members in enumerate(spans(plan.chunks[-1])):
            picked = None
            for shelf, held in blocks(shelves):
                needed = (search, ranking, picked, library.key(*shelf))
                picked = (f"pick-{name}", *index, n, *shelf)
                tasks[picked] = (partial(_pick, (*where, members), held), *needed)
            tasks[name, *index, n, 0, 0, 0, 0] = tasks.pop(picked)
    return tasks


def _rank(
    where: Where,
    held: Where,
    search: Search,
    so_far: Ranking | None,
    past: np.ndarray,
    weights: np.ndarray,
    shelf: np.ndarray,
) -> Ranking:
    ours, theirs = (
        transformed(search.fields, x[..., -1, :, :, :]).reshape(-1, weights.size)
        for x in (past, shelf)
    )
    numbers, shape = search.numbers(held), [part.stop - part.start for part in where]
    deadlines = np.broadcast_to(search.deadlines[where[-1]], shape).reshape(-1, 1)
    allowed = search.ends[numbers % search.shape[-1]] < deadlines
    distances = np.where(allowed, _distances(ours, theirs, weights.ravel()), np.inf)
    count, frames = search.ranks.max() + 1, np.broadcast_to(numbers, distances.shape)
    best = so_far or (np.full((len(ours), count), np.inf), np.full((len(ours), count), ABSENT))
    distances, frames = np.c_[best[0], distances], np.c_[best[1], frames]
    order = np.lexsort((frames, distances))[:, :count]
    return np.take_along_axis(distances, order, 1), np.take_along_axis(frames, order, 1)


def _distances(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return mean squared differences over shared points, if those are most of the first's."""
    has, also = ~np.isnan(first) * weights, ~np.isnan(second)
    first, second, shared = np.nan_to_num(first), np.nan_to_num(second), has @ also.T
    squares = (has * first**2) @ also.T - 2 * (has * first) @ second.T + has @ second.T**2
    enough = shared > 0.5 * has.sum(1, keepdims=True)
    return np.asarray(np.divide(squares, shared, np.full(shared.shape, np.inf), where=enough))


def _pick(
    where: Where,
    held: Where,
    search: Search,
    ranking: Ranking,
    so_far: np.ndarray | None,
    shelf: np.ndarray,
) -> np.ndarray:
    shape, state = [part.stop - part.start for part in where], shelf.shape[-3:]
    analogs = ranking[1][:, search.ranks[where[-1]]].reshape(*shape, 1)
    time, numbers = analogs % search.shape[-1], search.numbers(held)
    wanted = analogs - time + search.windows[time[..., 0]]
    rows = np.searchsorted(numbers, wanted).clip(max=len(numbers) - 1)
    here = (numbers[rows] == wanted) & (analogs != ABSENT)
    if so_far is not None and not here.any():
        return so_far
    picked = (
        np.full((*wanted.shape, *state), np.nan, shelf.dtype) if so_far is None else so_far.copy()
    )
    picked[here] = shelf.reshape(-1, *state)[rows[here]]
    return picked
