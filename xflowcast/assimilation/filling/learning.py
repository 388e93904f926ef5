"""From a labelled record, and perhaps a model, to a filler."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from xflowcast import limits
from xflowcast.assimilation.filling.filler import Filler, Repeater
from xflowcast.assimilation.filling.linear import Linear
from xflowcast.assimilation.filling.stretch import Timeline
from xflowcast.assimilation.uncertainty import ErrorLike, read_errors
from xflowcast.errors import InputError, warn
from xflowcast.labels.series import Series
from xflowcast.labels.step import StepLike, choose_step
from xflowcast.lazy.progress import progress_bar
from xflowcast.model.parts import ModelParts
from xflowcast.options import OPTIONS
from xflowcast.packing.archive import Archive
from xflowcast.packing.layout import Layout
from xflowcast.packing.roles import assign_roles, build_layout
from xflowcast.packing.scan import Scan
from xflowcast.statistical.clock import Clock
from xflowcast.statistical.sampling import long_runs
from xflowcast.statistical.transforms import TransformLike
from xflowcast.training.budget import Budget
from xflowcast.training.climate import with_bounds
from xflowcast.training.model_config import CYCLE_VALUES

LEAST_FRAMES = 4
EXCERPT_VALUES, EXCERPT_FRAMES = 2**21, 16  # the most that is learned from; but at least so many
LEARNING_SHARE = 0.8  # of the time, which leaves some for the draws
OPTION_NAMES = (
    *("max_time", "max_steps", "method", "variables", "step", "sample_dims"),
    *("transforms", "seed", "progress"),
)


@dataclass(frozen=True)
class FillOptions:
    budget: Budget
    has_network: bool
    variables: tuple[str, ...]
    step: StepLike | None
    sample_dims: tuple[str, ...]
    transforms: Mapping[str, TransformLike]
    seed: int
    progress: bool

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> FillOptions:
        if unknown := sorted(set(given) - set(OPTION_NAMES)):
            raise InputError(
                f"fill takes {list(OPTION_NAMES)} of the arguments of fit, but got {unknown}. "
                "Leave that out, or fit a model and pass it as model=."
            )
        method = limits.check_choice("method", given.get("method", "flow"), ("flow", "linear"))
        return cls(
            Budget.start(given.get("max_time"), given.get("max_steps")),
            method == "flow",
            limits.as_names(given.get("variables")),
            given.get("step"),
            limits.as_names(given.get("sample_dims")),
            given.get("transforms") or {},
            limits.check_count("seed", given.get("seed", 0), limits.LABEL, least=0),
            limits.check_flag("progress", given.get("progress", True)) and OPTIONS.progress,
        )


@dataclass(frozen=True)
class Record:
    """`raised` has each value plus its error, for the variables that are `noisy`."""

    archive: Archive
    raised: Archive | None
    noisy: tuple[str, ...]

    @classmethod
    def of(
        cls, series: Series, options: FillOptions, parts: ModelParts | None, error: ErrorLike | None
    ) -> Record:
        member = series.labels.dimension("member")
        if member in series.data.dims:
            raise InputError(
                f"Expected one record to fill, but it already has members along {member!r}. Select "
                "one. If they are separate runs, rename the dimension and name it in sample_dims=."
            )
        layout = _own_layout(series, options) if parts is None else parts.layout
        if parts is not None and (options.variables or options.step or options.transforms):
            raise InputError(
                "A model decides the variables, the step and the transforms. Leave those out."
            )
        layout = replace(layout, forcings=(), statics=(), inputs=())
        archive = Archive(series, layout, OPTIONS.memory)
        if parts is not None:
            archive.packers["state"].check_location(parts.statistics.places)
            _check_step(archive)
        if error is None:
            return cls(archive, None, ())
        errors = read_errors(error, series.data[archive.packers["state"].names])
        raised = series.data.assign(
            {
                name: series.data[name].copy(data=(series.data[name].variable + size).data)
                for name, size in errors.items()
            }
        )
        higher = replace(series, labels=replace(series.labels, data=raised))
        return cls(archive, Archive(higher, layout, OPTIONS.memory), tuple(errors))

    def with_layout(self, layout: Layout) -> Record:
        archive = Archive(self.archive.series, layout, OPTIONS.memory)
        raised = self.raised and Archive(self.raised.series, layout, OPTIONS.memory)
        return Record(archive, raised, self.noisy)


def learn(
    record: Record, options: FillOptions, parts: ModelParts | None
) -> tuple[Filler | Repeater, Record]:
    """Also return the record, with the bounds that its values show."""
    archive, budget = record.archive, options.budget.portion(LEARNING_SHARE)
    room = max(EXCERPT_VALUES // prod(archive.layout.state_shape), EXCERPT_FRAMES)
    frames = np.flatnonzero(long_runs(len(archive), room) | (room >= len(archive)))
    timeline, rng = Timeline.of(archive, frames), np.random.default_rng(options.seed)
    with progress_bar("fill", 3, show=options.progress, delay=5.0) as bar:
        values = _read(archive, frames)
        raised = None if record.raised is None else _read(record.raised, frames)
        if parts is None:
            record = record.with_layout(with_bounds(archive, values, options.transforms))
        bar.update()
        linear = None if parts is None else Linear.of_model(parts.statistics, archive.calendar)
        is_own = linear is None
        if linear is None:
            statistics = Scan.of(record.archive).statistics
            lacks = (np.isnan(values) & ~np.isnan(statistics.state.mean)).any()
            if not lacks and raised is None and len(frames) == len(archive):
                return Repeater(statistics.state), record
            _check_length(archive)
            if not statistics.active.any():
                return Repeater(statistics.state), record
            linear = Linear.fit(
                statistics, archive.calendar, values, raised, timeline, budget.portion(0.4), rng
            )
        bar.update()
        filler = Filler.fit(
            linear,
            linear.stretch(values, raised, timeline),
            refits=is_own,
            has_network=options.has_network and is_own,
            budget=budget,
            seed=options.seed,
        )
        bar.update()
    return filler, record


def _read(archive: Archive, frames: np.ndarray) -> np.ndarray:
    return np.concatenate([values for _, values in archive.read("state", frames)])


def _own_layout(series: Series, options: FillOptions) -> Layout:
    roles = assign_roles(series, options.variables, sample_dims=options.sample_dims)
    if off := [name for name, why in roles.left_out.items() if why.startswith("lacks")]:
        warn(f"{off} are not on the grid of the others, and keep their gaps. Fill them separately.")
    step = choose_step(options.step, series.times)
    clock = Clock.covering(series.times, step)
    layout = build_layout(series, roles, step=step, clock=clock, transforms=options.transforms)
    room = CYCLE_VALUES // prod(layout.state_shape)
    return replace(layout, clock=clock.widened(series.times, step, room, None, None))


def _check_length(archive: Archive) -> None:
    if len(archive) < LEAST_FRAMES:
        raise InputError(
            f"Expected at least {LEAST_FRAMES} frames to learn from, but got {len(archive)}. Pass "
            "a longer record, or model= with one that was fitted on such a record."
        )


def _check_step(archive: Archive) -> None:
    step = archive.layout.step
    if (np.diff(archive.ticks) < step.size / 2).any():
        raise InputError(
            f"The model steps by {step}, but the record has frames that are closer together. "
            "Select those at the model's step, or leave model= out."
        )
