"""Gather a sample of past forecasts with their truth, and plan the task that fits them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.decoding import UNNAMED, same_kind
from xflowcast.labels.matching import ABSENT
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.pairing.places import check_points, match_axes
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import units_of
from xflowcast.products.calibration import inputs, places
from xflowcast.products.calibration.blocks import Block, Starts, sample_starts
from xflowcast.products.calibration.downscaling import COLUMN, Downscaling, with_plane
from xflowcast.products.calibration.fitted import Learner
from xflowcast.products.calibration.inputs import Contract, Frame, Leads
from xflowcast.products.calibration.predictors import Column, columns_of
from xflowcast.products.calibration.summaries import (
    OUTCOMES,
    SUMMARIES,
    Bounds,
    outcomes,
    summarise,
)
from xflowcast.scores.engine.alignment import Aligned, align
from xflowcast.scores.engine.operands import as_dask, screened

# The starts that are read hold at most this many cases and values, but are never fewer than this.
MOST_CASES, MOST_VALUES, LEAST_SAMPLE = 2**20, 2**26, 128
MOST_ERRORS, LEAST_ERRORS, ERROR_VALUES = 256, 64, 2**22  # starts whose errors are kept
MOST_MODELS, MOST_NAMED, MODEL_VALUES = 24, 64, 2**22  # members with weights of their own


@dataclass(frozen=True)
class History:
    """A sample of past forecasts, in order of time and at the places of their truth."""

    forecasts: Labels
    surroundings: dict[str, xr.Variable]
    truth: Aligned
    starts: Starts
    downscaling: Downscaling | None
    is_lazy: bool

    @classmethod
    def of(cls, past: Labels, given: Labelled, predictors: int) -> History:
        truth, downscaling = Labels.of(given, "the truth", past.names), None
        is_lazy = past.is_lazy or truth.is_lazy
        if not is_on_places(truth, past):
            if len(past.plane.dims) == 2:
                truth = with_plane(truth)
            if (selected := places.on_places(truth, past)) is None:
                downscaling = Downscaling.between(past, truth)
            truth = selected or truth
            given = same_kind(truth.data, given)

        def moved(forecasts: Labels) -> tuple[Labels, dict[str, xr.Variable]]:
            return downscaling.moved(forecasts) if downscaling else (forecasts, {})

        starts, whole = Starts.of(past), moved(past)[0]
        points = max(_points(whole, name, starts) for name in whole.variables)
        most = max(min(MOST_CASES, MOST_VALUES // (predictors + 1)) // points, LEAST_SAMPLE)
        chosen = sample_starts(starts, _has_truth(align(whole, given, "the truth"), starts), most)
        if not np.array_equal(chosen, np.arange(len(starts.times))):
            past = past.with_data(past.data.isel({starts.dim: chosen}))
        sample, surroundings = moved(past)
        aligned = align(sample, given, "the truth")
        return cls(sample, surroundings, aligned, starts[chosen], downscaling, is_lazy)

    def learned(
        self,
        name: str,
        blocks: list[Block],
        predictors: dict[str, Labels],
        bounds: Mapping[str, Bounds],
        models: list[str],
    ) -> tuple[Contract, da.Array]:
        """Return what a variable needs of a forecast, and (block,) of its lazy fits."""
        past, dims = self.forecasts, places.place_dims(self.forecasts, name)
        members = inputs.members_of(past, name, ())
        size, order = members.sizes[ENSEMBLE], (inputs.lead_dim(past, name), *dims, self.starts.dim)
        frame = Frame.of(members, order, (), size + len(predictors))
        found = columns_of(predictors, past, name, frame.chunks)
        columns = {column: x for column, x in found.items() if not column.is_static}
        traits = self._traits(name) | {c: x for c, x in found.items() if c.is_static}
        if not _may_differ(models, members.size):
            models = []
        alike = [members.isel({ENSEMBLE: n}) for n in range(len(models))]
        alike += [self.surroundings[name]] if self.surroundings else []

        values, lower = frame.array(members, ENSEMBLE), (bounds.get(name) or (0,))[0]
        summaries = _by_case(partial(summarise, lower=_finite(lower)), len(SUMMARIES), values)
        extras = frame.joined([*alike, *columns.values()], values.dtype)
        truth = screened(as_dask(self.truth.take(name, frame.chunks), frame.chunks), name)
        happened = _by_case(outcomes, len(OUTCOMES), values, frame.array(truth))
        largest = max(_points(past, other, self.starts) for other in past.variables)
        learner = Learner(
            about=self._about(name),
            others=[_about(column, predictors) for column in columns],
            alike=sum(x.sizes.get(COLUMN, 1) for x in alike),
            bounds=bounds.get(name),
            positions=places.positions_of(past, name),
            kept=int(np.clip(ERROR_VALUES // largest, LEAST_ERRORS, MOST_ERRORS)),
            downscaling=self.downscaling,
        )
        table = da.concatenate([summaries, extras, happened], -1).rechunk(-1)
        described = inputs.traits_table([*traits.values()], {d: past.data.sizes[d] for d in dims})
        fits = da.blockwise(
            partial(_fit_blocks, learner, self.starts, blocks),
            ("block",),
            *(table, tuple(f"axis {n}" for n in range(table.ndim)), described, ("place", "trait")),
            new_axes={"block": len(blocks)},
            concatenate=True,
            token="fit-calibration",
            meta=np.empty(0, object),
        )
        contract = Contract(
            name=name,
            units=units_of(past.data[name]),
            leads=Leads.of(past, name),
            dimensions=places.dimensions_of(past, name),
            degrees=places.degrees(past.data, dims),
            size=size,
            models=tuple(models),
            columns=tuple(columns),
            traits=tuple(traits),
        )
        return contract, fits

    def _traits(self, name: str) -> dict[Column, xr.Variable]:
        """Return the coordinates that describe places, in the forecasts or in the truth."""
        truth = replace(self.truth, broadcast=True)
        theirs = places.traits_of(truth.labels, truth.counterpart(name))
        placed = {key: truth.place(x, name, {}) for key, x in theirs.items()}
        both = placed | places.traits_of(self.forecasts, name)
        return {Column(key, "coordinate", None, True): x for key, x in both.items()}

    def _about(self, name: str) -> xr.DataArray:
        """Describe a variable by all that the forecasts and the truth say of it."""
        ours, theirs = self.forecasts.data[name], self.truth.data[self.truth.counterpart(name)]
        attrs = theirs.attrs | ours.attrs
        attrs["long_name"] = f"{attrs.get('long_name', '')} {theirs.name}"
        return xr.DataArray(0, name=theirs.name if name == UNNAMED else name, attrs=attrs)


def is_on_places(other: Labels, like: Labels) -> bool:
    """Whether the scores would take other data as it is, or refuse it for more than its places."""
    done = {*other.time_dims, str(other.naming.ensemble)}
    try:
        axes = match_axes(like, other.data[other.variables], done)
        check_points(like, other, axes)
    except InputError:
        return False
    is_placed = all(x.plane.latitude for x in (like, other))
    return set(like.plane.dims) <= {own for own, _ in axes.values()} or not is_placed


def _points(labels: Labels, name: str, starts: Starts) -> int:
    sizes = labels.members(name).sizes
    if starts.dim not in sizes:
        raise InputError(f"Expected {name!r} to have starts. Leave it out with drop_vars.")
    return int(labels.data[name].size // sizes[starts.dim] // sizes[ENSEMBLE])


def _has_truth(truth: Aligned, starts: Starts) -> np.ndarray:
    found = np.ones(len(starts.times), bool)
    for frames in (f for f in truth.frames.values() if starts.dim in f.dims):
        found &= (frames != ABSENT).any([dim for dim in frames.dims if dim != starts.dim]).values
    return found


def _may_differ(models: list[str], values: int) -> bool:
    """Whether to ask if members deserve weights of their own. Numbered ones seldom do."""
    if len(set(models)) < max(len(models), 2):
        return False
    if inputs.are_named(models):
        return len(models) <= MOST_NAMED
    return len(models) <= MOST_MODELS and values <= MODEL_VALUES


def _finite(lower: float | None) -> float:
    return lower if lower is not None and np.isfinite(lower) else 0.0


def _about(column: Column, predictors: dict[str, Labels]) -> xr.DataArray:
    attrs = predictors[column.variable].data[column.variable].attrs
    return xr.DataArray(0, name=column.variable, attrs=attrs)


def _by_case(function: object, columns: int, members: da.Array, *others: da.Array) -> da.Array:
    chunks = (*members.chunks[:-1], (columns,))
    return da.map_blocks(function, members, *others, chunks=chunks, meta=members._meta)


def _fit_blocks(
    learner: Learner, starts: Starts, blocks: list[Block], table: np.ndarray, traits: np.ndarray
) -> np.ndarray:
    table, fits = inputs.flattened(table), np.empty(len(blocks), object)
    for number, block in enumerate(blocks):
        some = np.moveaxis(np.moveaxis(table, -1, 0).take(block.past, -1), 0, -1)
        known, happened = some[..., : -len(OUTCOMES)], some[..., -len(OUTCOMES) :]
        fits[number] = learner.fit(known, happened, traits, starts[block.past])
    return fits
