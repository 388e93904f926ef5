"""The forcings of some starts, gathered lazily from wherever each frame is known."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from itertools import groupby
from math import prod

import dask.array as da
import numpy as np
import xarray as xr

from xflowcast.errors import InputError, XflowcastWarning, warn
from xflowcast.forecasting.chunk_plan import ChunkPlan
from xflowcast.forecasting.finer_forcings import at_model_step
from xflowcast.forecasting.forcing_sources import Record, Runs, Source, is_record, read_source
from xflowcast.forecasting.starts import Starts
from xflowcast.labels.axes import Labelled
from xflowcast.labels.decoding import UNNAMED
from xflowcast.labels.matching import ABSENT, match, summarise
from xflowcast.labels.names import find_variable
from xflowcast.labels.reading import Labels
from xflowcast.labels.series import Series
from xflowcast.labels.step import infer_step
from xflowcast.methods.parts.response import AROUND, UNKNOWN
from xflowcast.model.carrying import carried_record
from xflowcast.model.parts import ModelParts
from xflowcast.packing.categories import TEXT
from xflowcast.packing.layout import Field, Fields, Layout, count_channels
from xflowcast.packing.packer import Picks

FORCING_MEMBER = "forcing_member"
NOTICEABLE = 0.03  # of the CRPS


@dataclass(frozen=True)
class Forcings:
    """`own` is the input, and then any record that it was perturbed from."""

    starts: Starts
    parts: ModelParts
    given: Source | None
    own: tuple[Source, ...]

    @classmethod
    def of(
        cls, starts: Starts, parts: ModelParts, given: Labelled | None = None, frames: int = 0
    ) -> Forcings:
        """What is `given` must reach some `frames` ahead."""
        fields = starts.layout.forcings
        if not fields:
            if given is not None:
                raise InputError(
                    "The model was fitted with no forcings, but got some. Leave forcings= out."
                )
            return cls(starts, parts, None, ())
        records = (starts.series, carried_record(starts.given))
        own = tuple(Record.of(series, starts) for series in records if series is not None)
        found = cls(starts, parts, None, own)
        if given is None:
            return found
        source, period = read_source(given, starts), parts.report.record_step
        # An older model may have been fitted on every few frames of this very record.
        if period is not None or isinstance(source, Runs):
            steps = np.arange(-found.earlier, frames + AROUND + 1)
            source = at_model_step(source, starts, steps, period or starts.layout.step)
        return replace(found, given=source)

    @property
    def members(self) -> np.ndarray | None:
        """The labels of the given members, if there are any."""
        if self.given is None or self.given.member is None:
            return None
        return np.asarray(self.given.labels.data[self.given.member].values)

    def dealt(self, members: np.ndarray, count: int) -> np.ndarray:
        """Return which of `count` members each takes. A number keeps its own in any selection."""
        return (members if members.dtype.kind in "iu" else np.arange(len(members))) % count

    @property
    def earlier(self) -> int:
        """The frames that the model reads before a start."""
        response = self.parts.propagator.response
        return 0 if response is None else response.before + self.starts.layout.history - 1

    def held_values(self, frames: int) -> tuple[int, int]:
        """Return how many values a chunk holds for each start, and more for each member."""
        layout = self.starts.layout
        values = count_channels(layout.forcings) * prod(layout.plane)
        if self.members is not None:
            return self.earlier * values, frames * values
        return (self.earlier + frames) * values * (self.earlier > 0), 0

    def pack(
        self, plan: ChunkPlan, offsets: np.ndarray, members: np.ndarray | None = None
    ) -> dict[str, da.Array]:
        """Return (*runs, start, any member, frame, channel, row, column) by role.

        "forcings" are those at `offsets`. A response also reads a few after them, and the "earlier"
        ones. Those need not exist.
        """
        if not self.starts.layout.forcings:
            return {}
        if not self.earlier:
            return {"forcings": self._gather(plan, offsets, len(offsets), members)}
        wider = np.arange(offsets[0], offsets[-1] + AROUND + 1)
        return {
            "forcings": self._gather(plan, wider, len(offsets), members),
            "earlier": self._gather(plan, offsets[0] + np.arange(-self.earlier, 0), 0, members),
        }

    def warn_of_short_past(self) -> None:
        response, loss = self.parts.propagator.response, self.parts.report.memory_importance
        if response is None or loss < NOTICEABLE:
            return
        steps = np.arange(-max(response.longest_timescale, AROUND), 0)
        lacking = np.zeros(len(self.starts.times), bool)
        for sources, _ in self._groups():
            lacking |= ~self._find(sources, steps)[1].all(1)
        if lacking.any():
            warn(
                f"The model reads the forcings of {len(steps)} frames and more before a start, but "
                f"{summarise(self.starts.times[lacking])} lack some. Usual values stand in, which "
                f"can raise the CRPS by {loss:.0%}. Pass the whole record, and choose the starts "
                "with init_times=."
            )

    def may_have_holes(self) -> bool | None:
        """Say whether any value may be missing, or None if that would take reading some."""
        names = [field.name for field in self.starts.layout.forcings]
        arrays = [
            array.variable
            for source in (self.given, *self.own)
            if source is not None
            for name, array in source.labels.data.data_vars.items()
            if find_variable(str(name), names) or name == UNNAMED
        ]
        if not all(array._in_memory for array in arrays):
            return None
        return any(array.isnull().any() or array.dtype.kind in TEXT for array in arrays)

    def label(self, forecast: xr.Dataset, dim: str) -> xr.Dataset:
        if (members := self.members) is None:
            return forecast
        taken = members[self.dealt(forecast[dim].values, len(members))]
        attrs = {"long_name": "member of the forcings"}
        return forecast.assign_coords({FORCING_MEMBER: (dim, taken, attrs)})

    def _groups(self) -> list[tuple[tuple[Source, ...], Fields]]:
        """Return runs of fields that have the same sources. The first is that of the future."""

        def having(field: Field) -> tuple[int, ...]:
            return tuple(n for n, source in enumerate(every) if source.name_of(field))

        every = self.own if self.given is None else (self.given, *self.own)
        if self.given is not None and not any(map(self.given.name_of, self.starts.layout.forcings)):
            return [((self.given,), self.starts.layout.forcings)]  # unnamed, or else refused
        return [
            (tuple(every[n] for n in numbers) or every[:1], tuple(fields))
            for numbers, fields in groupby(self.starts.layout.forcings, having)
        ]

    def _find(
        self, sources: tuple[Source, ...], steps: np.ndarray
    ) -> tuple[list[tuple[Source, np.ndarray]], np.ndarray]:
        """Return (start, step) of the frames to take from each source, and where there is one."""
        ahead, taken = sources[0], []
        found = np.zeros((len(self.starts.times), len(steps)), bool)
        is_forecast = isinstance(ahead, Runs) or ahead.member is not None
        for source in (*sources[1:], ahead) if is_forecast else sources:
            frames = source.locate(self.starts, steps)
            frames[found | ((steps > 0) & (source is not ahead))] = ABSENT
            found |= frames != ABSENT
            if (frames != ABSENT).any():
                taken.append((source, frames))
        return taken, found

    def _gather(
        self, plan: ChunkPlan, steps: np.ndarray, needed: int, members: np.ndarray | None
    ) -> da.Array:
        """The first `needed` steps must all be there."""
        groups = []
        for sources, fields in self._groups():
            taken, found = self._find(sources, steps)
            if not found[:, :needed].all():
                sources[0].packer(self.starts, fields)
                raise sources[0].too_short(self.starts, fields, steps[:needed], found[:, :needed])
            packed = None
            for source, frames in taken or [(sources[-1], np.full(found.shape, ABSENT))]:
                read = self._read(source, fields, frames, plan, members)
                packed = read if packed is None else _where(frames != ABSENT, read, packed, plan)
            assert packed is not None
            groups.append(packed if found.all() else _where(found, packed, UNKNOWN, plan))
        width = max(group.ndim for group in groups)
        if len(groups) > 1 and width > len(plan.chunks) + 3:
            groups = [_with_members(group, plan, sum(plan.chunks[-1])) for group in groups]
        joined = da.concatenate(groups, axis=-3)
        return joined.rechunk((*plan.chunks[: width - 4], -1, -1, -1, -1))

    def _read(
        self,
        source: Source,
        fields: Fields,
        frames: np.ndarray,
        plan: ChunkPlan,
        members: np.ndarray | None,
    ) -> da.Array:
        starts, data, runs = self.starts, source.labels.data, {}
        for dim in (dim for dim in starts.runs if dim in data.dims and source is not self.own[0]):
            wanted = starts.series.data[dim].values
            runs[dim] = match(wanted, data[dim].values)
            if ABSENT in runs[dim]:
                raise InputError(
                    f"The forcings lack {dim} {summarise(wanted[runs[dim] == ABSENT])}. Add those "
                    "runs."
                )
        packer = source.packer(starts, fields, self.parts.statistics.places).within(runs)
        inner = (source.member,) if source.member and source.member in packer.data.dims else ()
        packed = packer.pack(starts.runs, Picks(source.dim, frames, plan.starts), inner)
        if not inner:
            return packed
        assert members is not None
        count, packed = data.sizes[source.member], packed.swapaxes(-5, -4)
        if source is self.own[0]:  # the input's members are the forecast's
            return packed
        return packed[..., self.dealt(members, count), :, :, :, :]


def driven_starts(
    given: Labelled, series: Series, layout: Layout, frames: np.ndarray, steps: int, *, choose: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Check forcings against some starts of a record. With `choose`, leave out any that they lack.

    Return the frames, and the number of each one's run.
    """
    labels = Labels.of(given, "forcings")
    if choose and not is_record(labels):
        issued = np.atleast_1d(labels.data[labels.naming.init_time].values)
        first = np.nanmin(layout.step.ticks(issued)) - layout.step.tolerance
        is_later = layout.step.ticks(series.times[frames]) >= first
        frames = frames[is_later] if is_later.any() else frames
    starts = Starts(series.data, layout, series.stamps[frames], None)
    source, ahead = read_source(given, starts), np.arange(1, steps + 1)
    with warnings.catch_warnings(action="ignore", category=XflowcastWarning):  # forecasts will warn
        source = at_model_step(source, starts, ahead, infer_step(series.times))
    fields = tuple(filter(source.name_of, layout.forcings)) or layout.forcings
    source.packer(starts, fields)
    found = source.locate(starts, ahead) != ABSENT
    is_covered = found.all(1)
    if not (is_covered.any() if choose else is_covered.all()):
        raise source.too_short(starts, fields, ahead, found)
    runs = source.chosen if isinstance(source, Runs) else np.arange(len(frames))
    return frames[is_covered], runs[is_covered]


def earlier_forcings(starts: Starts, parts: ModelParts) -> Series | None:
    """Return the forcings that a model reads before some starts, for their states to carry."""
    series, step = starts.series, starts.layout.step
    reach = Forcings(starts, parts, None, ()).earlier * step.size + step.tolerance
    available = list(map(str, series.data.data_vars))
    names = [name for f in starts.layout.forcings if (name := find_variable(f.name, available))]
    if not names or parts.propagator.response is None:
        return None
    ticks = step.ticks(series.times)
    kept = np.flatnonzero((ticks >= starts.ticks.min() - reach) & (ticks <= starts.ticks.max()))
    labels = replace(series.labels, data=series.data[names].isel({series.dim: kept}))
    return replace(series, labels=labels, times=series.times[kept])


def _with_members(packed: da.Array, plan: ChunkPlan, count: int = 1) -> da.Array:
    if packed.ndim == len(plan.chunks) + 4:
        return packed
    packed = da.expand_dims(packed, -5)
    return da.broadcast_to(packed, (*packed.shape[:-5], count, *packed.shape[-4:]))


def _where(
    taken: np.ndarray, packed: da.Array, other: da.Array | float, plan: ChunkPlan
) -> da.Array:
    """Choose by (start, frame), between arrays of which either may have members."""
    mask = da.from_array(taken[..., None, None, None], (plan.starts, -1, -1, -1, -1))
    if max(packed.ndim, np.ndim(other)) == len(plan.chunks) + 4:
        mask, packed = mask[:, None], _with_members(packed, plan)
        other = other if isinstance(other, float) else _with_members(other, plan)
    return da.where(mask, packed, other)
