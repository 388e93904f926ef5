"""Where a forecast finds its forcings: in a record, or in the runs of another forecast."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from xflowcast.errors import InputError
from xflowcast.forecasting.starts import Starts
from xflowcast.labels import calendars
from xflowcast.labels.axes import Labelled
from xflowcast.labels.grid import check_places
from xflowcast.labels.matching import ABSENT, locate, summarise
from xflowcast.labels.names import find_variable
from xflowcast.labels.naming import read_leads
from xflowcast.labels.reading import Labels
from xflowcast.labels.running_totals import per_step
from xflowcast.labels.series import Series, as_one_record
from xflowcast.labels.spans import Cadence, Spans, lead_spans
from xflowcast.packing.layout import Field, Fields
from xflowcast.packing.packer import Packer
from xflowcast.scores.engine import common_step

FRAME = "__frame__"


@dataclass(frozen=True)
class Source:
    """Frames along `dim`, perhaps with members.

    Those that were resampled have a `table`: a first step, and (start, step) of their frames.
    """

    labels: Labels
    dim: str
    member: str | None
    table: tuple[int, np.ndarray] | None = field(default=None, kw_only=True)

    def name_of(self, wanted: Field) -> str | None:
        available = list(map(str, self.labels.data.data_vars))
        return find_variable(wanted.name, available)

    def locate(self, starts: Starts, steps: np.ndarray) -> np.ndarray:
        """Return (start, step) of the frames that lie some steps after each start, or ABSENT."""
        if self.table is None:
            return self.locate_frames(starts, steps)
        return self.table[1][:, steps - self.table[0]]

    def locate_frames(self, starts: Starts, steps: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def runs_of(self, starts: Starts) -> np.ndarray:
        return np.zeros(len(starts.times), int)

    def spans(self, like: Cadence) -> list[Spans]:
        """Return the periods of each run's frames, or nothing if the labels do not say."""
        raise NotImplementedError

    def packer(self, starts: Starts, fields: Fields, places: np.ndarray | None = None) -> Packer:
        leading = (self.dim, *starts.runs, *filter(None, [self.member]))
        try:
            packer = Packer(starts.layout, fields, self.labels, leading)
            if isinstance(self, Runs) and set(packer.plane.dims) <= set(packer.data.dims):
                given = None if places is None else packer.places()
                if places is not None and given is not None:
                    check_places(starts.layout.grid, places, given)
        except InputError as error:
            if not any(words in str(error) for words in ("The grids differ", "also has")):
                raise
            raise InputError(
                f"{error} Forcings at other places come to the model's with "
                "forcings.flowcast.regrid(record)."
            ) from error
        return packer

    def too_short(
        self, starts: Starts, fields: Fields, steps: np.ndarray, found: np.ndarray
    ) -> InputError:
        """Explain why (start, step) are not all `found`."""
        lacking = np.unique(starts.valid_times(steps * starts.layout.step.size)[~found])
        return InputError(
            f"Expected the forcings {[field.name for field in fields]} from each start to the end "
            f"of its forecast, but {summarise(lacking)} are missing. Pass forcings= with those "
            "times, or earlier init_times=."
        )


@dataclass(frozen=True)
class Record(Source):
    series: Series

    @classmethod
    def of(cls, series: Series, starts: Starts) -> Record:
        _check_calendar(series.times, starts)
        member = series.labels.dimension("member", besides=(series.dim, *starts.runs))
        varying = (x for x in series.data.data_vars.values() if member in x.dims)
        names = [field.name for field in starts.layout.forcings]
        is_ensemble = any(find_variable(str(x.name), names) for x in varying)
        return cls(series.labels, series.dim, member if is_ensemble else None, series)

    def spans(self, like: Cadence) -> list[Spans]:
        labels = self.series.labels
        record = common_step.Record.of(labels) if len(self.series.times) > 1 else None
        return [record.spans(like)] if record else []

    def locate_frames(self, starts: Starts, steps: np.ndarray) -> np.ndarray:
        step = starts.layout.step
        return self.series.locate(starts.ticks[:, None] + steps * step.size, step)


@dataclass(frozen=True)
class Runs(Source):
    """The runs that some starts use, end to end.

    `valid` is (run, lead) of ticks. `chosen` is each start's run, which was `issued` then.
    """

    valid: np.ndarray
    chosen: np.ndarray
    issued: np.ndarray
    leads: Spans | None

    @classmethod
    def of(cls, labels: Labels, starts: Starts) -> Runs:
        """Give each start the latest run that was issued at or before it."""
        data, step, name = labels.data, starts.layout.step, str(labels.naming.init_time)
        if labels.valid is None or data[name].ndim > 1 or len(labels.time_dims) > 2:
            raise InputError(
                "Expected the forcings to have one dimension of starts and one of leads, with "
                f"labels on both, but got {dict(data.sizes)}. Select or label them."
            )
        issued, run = np.atleast_1d(data[name].values), str(next(iter(data[name].dims), name))
        _check_calendar(issued, starts)
        ticks = step.ticks(issued)
        order = np.argsort(ticks, kind="stable")
        latest = np.searchsorted(ticks[order], starts.ticks + step.tolerance, "right") - 1
        if (latest < 0).any():
            raise InputError(
                f"Expected a run of the forcings at or before each start, but the starts "
                f"{summarise(starts.times[latest < 0])} come before all of "
                f"{summarise(issued[order])}. Pass earlier runs, or later init_times=."
            )
        used, chosen = np.unique(order[latest], return_inverse=True)
        dims = (run, *(dim for dim in labels.time_dims if dim != run))
        sizes = {dim: data.sizes.get(dim, 1) for dim in dims}
        valid = labels.valid.labels.set_dims(sizes).values[used].reshape(len(used), -1)

        moving = [key for key, x in data.coords.items() if set(x.dims) & set(dims)]
        data = data.drop_vars([*moving, *labels.naming.times], errors="ignore")
        data = data.isel({run: used}) if run in data.dims else data.expand_dims(run)
        if not labels.is_lazy and not all(x.variable._in_memory for x in data.data_vars.values()):
            data = data.chunk({run: "auto"})  # or stacking would read every run at once
        data = data.stack({FRAME: dims}, create_index=False)
        flat = labels.with_data(data, init_time=None, lead_time=None, valid_time=None)
        member = None if labels.naming.member in starts.runs else labels.naming.member
        found = lead_spans(labels)
        leads = found[0] if found and found[1] in ("seconds", "number") else None
        return cls(flat, FRAME, member, step.ticks(valid), chosen, issued[used][chosen], leads)

    def runs_of(self, starts: Starts) -> np.ndarray:
        return self.chosen

    def spans(self, like: Cadence) -> list[Spans]:
        if self.leads is None:
            return []
        issued = self.issued[np.unique(self.chosen, return_index=True)[1]]
        ticks = calendars.to_ticks(issued, "seconds")
        return [Spans(tick + self.leads.begin, tick + self.leads.end) for tick in ticks]

    def locate_frames(self, starts: Starts, steps: np.ndarray) -> np.ndarray:
        step, frames = starts.layout.step, np.empty((len(self.chosen), len(steps)), int)
        for run, valid in enumerate(self.valid):
            if len(np.unique(valid[np.isfinite(valid)])) < np.isfinite(valid).sum():
                raise InputError(
                    f"Expected one value of the forcings for each {step}, but a run has several. "
                    "Sum or average them first, with windows."
                )
            own = self.chosen == run
            found = locate(starts.ticks[own, None] + steps * step.size, valid, step.tolerance)
            frames[own] = np.where(found == ABSENT, ABSENT, found + run * len(valid))
        return frames

    def too_short(
        self, starts: Starts, fields: Fields, steps: np.ndarray, found: np.ndarray
    ) -> InputError:
        times = starts.valid_times(steps * starts.layout.step.size)
        if (is_past := ~found & (steps <= 0)).any():
            return InputError(
                f"Expected the forcings {[field.name for field in fields]} up to each start in the "
                f"input, but {summarise(np.unique(times[is_past]))} are missing. Start from a "
                "record that has them."
            )
        first = [int(np.argmin(found.all(1)))]
        reach = int(np.cumprod(found[:, steps > 0], 1).sum(1).min())
        return InputError(
            f"The run of the forcings from {summarise(self.issued[first])} is too short or too "
            f"coarse for the start {summarise(starts.times[first])}: it lacks "
            f"{summarise(times[first][~found[first]])}. Pass runs with those leads, "
            + (f"or forecast at most steps={reach}." if reach else "or starts nearer to a run.")
        )


def read_source(given: Labelled, starts: Starts) -> Source:
    """Read what was passed as ``forcings=``."""
    labels = Labels.of(given, "forcings")
    if is_record(labels):
        return Record.of(Series.of(given, "forcings"), starts)
    return Runs.of(per_step(labels), starts)


def is_record(labels: Labels) -> bool:
    """A reanalysis comes at one lead, or as runs of a day or less that lie end to end."""
    if labels.naming.init_time is None or labels.naming.lead_time is None:
        return True
    if labels.naming.member:
        return False
    leads, unit = read_leads(labels.data[labels.naming.lead_time])
    if leads.ndim == 0:
        return True
    is_short = unit == "seconds" and leads.max() <= calendars.DAY
    return bool(is_short and (not leads.any() or as_one_record(labels) is not labels))


def _check_calendar(times: np.ndarray, starts: Starts) -> None:
    if (calendar := calendars.calendar_of(times)) != starts.series.calendar:
        raise InputError(
            f"Expected forcings in the {starts.series.calendar!r} calendar, but got "
            f"{calendar!r}. Convert them with ds.convert_calendar."
        )
