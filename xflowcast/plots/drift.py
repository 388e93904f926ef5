"""Scores against the date of each start, with a running mean, to see skill drift."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.calendars import DAY
from xflowcast.labels.reading import Labels
from xflowcast.labels.step import Step, StepLike, parse_duration
from xflowcast.plots.curves import explain, label_axis, label_values
from xflowcast.plots.parts import cards, text
from xflowcast.plots.parts.panels import colour, make_panels, set_title
from xflowcast.plots.parts.selection import split

SIZE = (7.2, 2.2)
# The default running mean is the first of these to span a twentieth of the starts, and five.
ROUND_LENGTHS = (
    *(Step(days * DAY, "seconds") for days in (1 / 24, 1, 7, 30, 90)),
    *(Step(months, "months") for months in (12, 60, 120)),
)
LEAST_SHARE, LEAST_STARTS = 0.05, 5


def start_dim(labels: Labels) -> str | None:
    """Return the dimension of time that a result has kept, besides the lead."""
    return next((dim for dim in labels.time_dims if dim not in labels.lead_dims), None)


@dataclass(frozen=True)
class RunningMean:
    """A centred mean over `length`, which if it is a plain number counts starts."""

    length: Step
    ticks: np.ndarray

    @classmethod
    def of(cls, given: StepLike | None, times: np.ndarray) -> RunningMean:
        is_dated = calendars.holds_dates(times)
        if given is None:
            count = max(round(LEAST_SHARE * len(times)), LEAST_STARTS)
            means = (cls._over(length, times) for length in ROUND_LENGTHS if is_dated)
            wide = (mean for mean in means if np.median(np.diff(mean.ends, axis=0)) >= count)
            return next(wide, cls._over(Step(count, "number"), times))
        length = parse_duration(given, "running")
        if length.unit == "number":
            limits.check_count("running", given, limits.LABEL)
        elif not is_dated:
            raise InputError(f"The starts are not dates, so running={given!r} must be a count.")
        return cls._over(length, times)

    @classmethod
    def _over(cls, length: Step, times: np.ndarray) -> RunningMean:
        return cls(
            length, np.arange(len(times)) if length.unit == "number" else length.ticks(times)
        )

    @property
    def ends(self) -> np.ndarray:
        return np.searchsorted(
            self.ticks, self.ticks + np.array([[-0.5], [0.5]]) * self.length.size
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Leave out missing scores. A start that has none gets no mean, so that gaps show."""
        known = np.isfinite(values)
        total, count = (
            np.diff(np.r_[0, np.cumsum(x, dtype="f8")][self.ends], axis=0)[0]
            for x in (np.where(known, values, 0), known)
        )
        return np.where(known, total / count.clip(min=1), np.nan)

    def __str__(self) -> str:
        length = text.duration(self.length.size, self.length.unit)
        return f"running mean of {length}" + " starts" * (self.length.unit == "number")


def draw_drift(
    labels: Labels,
    metrics: tuple[str, ...],
    running: StepLike | None,
    name: str | None,
    ax: Axes | None,
    figure: FigureBase | None,
) -> FigureBase:
    """Give each model a line and each lead a panel, or with one model, each lead a line."""
    if (dim := start_dim(labels)) is None:
        raise InputError(
            "A running mean needs a score for each start, but this is averaged over them. Name "
            "only the places in dim=, as in dim=['lat', 'lon'], or dim=[] for a single series."
        )
    time = next(name for name in labels.naming.times if labels.data[name].dims == (dim,))
    data = labels.data.sortby(time)
    if models := cards.models(data):  # a mean of ratios would not be the skill of a period
        data = data.sel(source=models if len(models) > 1 else models[0])
    labels, mean = labels.with_data(data), RunningMean.of(running, data[time].values)
    overlaid = "source" if len(models) > 1 else next(iter(labels.lead_dims), None)
    parts = [
        part
        for array in data.values()
        for metric in cards.held_metrics(data, metrics)[: None if metrics else 1] or [""]
        for part in split(labels, cards.central(cards.one_metric(array, metric)), {dim, overlaid})
    ]
    figure, panels = make_panels(len(parts), 1 + (len(parts) > 4), SIZE, ax, figure, (0, 0.9))
    common, own = text.split_common([caption for _, caption in parts])
    common = text.joined(common, str(mean) if running != 1 else "")
    entries: dict[str, Any] = {}
    for panel, (values, _), caption in zip(panels, parts, own, strict=True):
        x = label_axis(panel, labels, values.assign_coords({dim: values[time].variable}), dim)
        for n, curve in enumerate(values.transpose(overlaid, dim) if overlaid else [values]):
            panel.plot(x, curve, ".", color=colour(n), alpha=0.3, markersize=4, markeredgewidth=0)
            (line,) = panel.plot(x, mean(curve.values), color=colour(n), zorder=3)
            entries[_line_name(labels, curve, overlaid, name)] = line
        measure = cards.Measure.of(values)
        label_values(panel, measure)
        set_title(panel, text.joined(common if len(panels) == 1 else caption, measure.event))
    panels[-1].set_xlabel("Start" if time == labels.naming.init_time else "Valid time")
    if len(panels) > 1:
        set_title(figure, common)
    explain(figure, panels, entries, 4)
    return figure


def _line_name(labels: Labels, curve: xr.DataArray, dim: str | None, name: str | None) -> str:
    if dim == "source":
        return cards.model_label(curve, str(curve[dim].item()), name)
    return f"Lead {text.lead_text(curve[labels.naming.lead_time])}" if dim else ""
