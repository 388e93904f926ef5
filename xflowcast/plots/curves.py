"""Scores as lines along the lead, or along whatever else is left, with a panel for each metric."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from xflowcast.labels import calendars
from xflowcast.labels.reading import Labels
from xflowcast.plots.parts import cards, text
from xflowcast.plots.parts.cards import SKILL, Measure
from xflowcast.plots.parts.panels import (
    GUIDE,
    add_legend,
    colour,
    make_panels,
    set_title,
    tidy,
)
from xflowcast.plots.parts.selection import split
from xflowcast.plots.parts.ticks import date_ticks, lead_numbers, lead_ticks

SIZE = (3.4, 2.6)
SHOWN_FIRST = ("crps", "rmse", "spread_skill")
# What goes along a panel if there is no lead, and what gets a line each if there is one source.
ALONG = ("month", "year", "hour", "season", "threshold", "size", "quantile", "interval", "region")
OVERLAID = ("statistic", "region", "season", "threshold", "size", "quantile", "interval", "hour")
MOST_LINES, MOST_MARKERS = 7, 30


def draw_curves(
    labels: Labels,
    metrics: tuple[str, ...],
    name: str | None,
    ax: Axes | None,
    figure: FigureBase | None,
) -> FigureBase:
    data = labels.data
    held = cards.held_metrics(data, metrics)
    shown = SHOWN_FIRST if not metrics and set(SHOWN_FIRST) <= set(held) else held or [""]
    rows = [part for array in data.values() for part in _rows(labels, array)]
    most_skills = 0 if ax else 1 if len(rows) > 1 else len(shown)
    cells = [_cells(row, shown, most_skills) for row, _ in rows]
    columns = len(cells[0]) if 1 < len(cells[0]) <= 5 else 4
    if len(rows) == 1 and 1 < len(shown) <= 4 and cards.models(rows[0][0]):
        columns = len(shown)  # with the skills below
    figure, panels = make_panels(sum(map(len, cells)), columns, SIZE, ax, figure)
    common, own = text.split_common([caption for _, caption in rows])
    if len(panels) == 1:
        common, own = "", [common]
    free = iter(panels)
    entries: dict[str, Any] = {}
    for row, caption in zip(cells, own, strict=True):
        for values in row:
            panel, measure = next(free), Measure.of(values)
            entries |= _draw(panel, labels, values, measure, name)
            set_title(panel, text.joined(caption, measure.event))
    if common:
        set_title(figure, common)
    explain(figure, panels, entries, 2 * columns)
    return figure


def explain(figure: FigureBase, panels: list[Axes], entries: dict[str, Any], columns: int) -> None:
    """Add a legend, if there are lines to tell apart."""
    if len(entries) > 1 and len(panels) == 1:
        add_legend(panels[0], entries)
    elif len(entries) > 1:
        add_legend(figure, entries, loc="outside lower center", ncols=min(len(entries), columns))


def along(labels: Labels, values: xr.DataArray) -> str | None:
    """Return the dimension that goes across a panel."""
    dims = (*labels.lead_dims, *labels.time_dims, *ALONG)
    return next((dim for dim in dims if dim in values.dims), None)


def _overlaid(values: xr.DataArray, across: str | None) -> str | None:
    if "source" in values.dims:
        return "source"
    few = (dim for dim in OVERLAID if values.sizes.get(dim, np.inf) <= MOST_LINES)
    return next((dim for dim in few if dim != across), None)


def _rows(labels: Labels, array: xr.DataArray) -> list[tuple[xr.DataArray, str]]:
    across = along(labels, array)
    return split(labels, array, {"metric", "bound", across, _overlaid(array, across)})


def _cells(row: xr.DataArray, metrics: Any, most_skills: int) -> list[xr.DataArray]:
    """Return each metric of the models, then the skill in those that have one."""
    each, models = [cards.one_metric(row, metric) for metric in metrics], cards.models(row)
    if "source" not in row.dims:
        return each
    if not models:  # only differences or skill were selected
        return [values.isel(source=n) for values in each for n in range(row.sizes["source"])]
    skills = [values.sel(source=SKILL) for values in each if SKILL in row["source"]]
    skills = [values for values in skills if values.notnull().any()]
    return [values.sel(source=models) for values in each] + skills[:most_skills]


def _draw(
    panel: Axes, labels: Labels, values: xr.DataArray, measure: Measure, name: str | None
) -> dict[str, Any]:
    across = along(labels, values)
    overlaid = next((dim for dim in values.dims if dim not in (across, "bound")), None)
    curves = {"": values}
    if overlaid:
        curves = {
            _line_name(curve, overlaid, name): curve for curve in values.transpose(overlaid, ...)
        }
    x, entries = label_axis(panel, labels, values, across), {}
    is_ordered = (
        across is not None and values[across].dtype.kind not in "UTS" and across != "region"
    )
    for n, (label, curve) in enumerate(curves.items()):
        middle = cards.central(curve).values
        ends = (
            curve.sel(bound=["lower", "upper"]).transpose("bound", ...).values
            if "bound" in curve.dims
            else None
        )
        is_baseline = overlaid == "source" and n > 0
        if is_ordered and len(x) > 1:
            style = "--" if is_baseline else "o-" if len(x) <= MOST_MARKERS else "-"
            (entries[label],) = panel.plot(x, middle, style, color=colour(n), markersize=3)
            if ends is not None:
                alpha = 0.09 if is_baseline else 0.22
                panel.fill_between(x, *ends, color=colour(n), alpha=alpha, linewidth=0)
        else:
            beside = x + (n - (len(curves) - 1) / 2) * (0.6 / len(curves) if across else 1)
            (entries[label],) = panel.plot(beside, middle, "o", color=colour(n), markersize=5)
            if ends is not None:
                panel.vlines(beside, *ends, color=colour(n))
    if across is None:
        names = [text.wrapped(label, 12) for label in curves]
        panel.set_xticks(np.arange(len(curves)) - (len(curves) - 1) / 2, names)
        panel.set_xlim(-len(curves) / 2, len(curves) / 2)
    elif not is_ordered:
        panel.set_xlim(-0.5, len(x) - 0.5)
    label_values(panel, measure)
    return entries if overlaid and across else {}


def label_values(panel: Axes, measure: Measure) -> None:
    if measure.neutral is not None:
        panel.axhline(measure.neutral, **GUIDE)
    panel.set_ylabel(text.wrapped(measure.label, 26))
    panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 6), useMathText=True)
    tidy(panel)


def _line_name(curve: xr.DataArray, dim: Any, name: str | None) -> str:
    if dim == "source":
        return cards.model_label(curve, str(curve[dim].item()), name)
    if dim == "statistic":
        return cards.metric_name(str(curve[dim].item()))
    return text.label_of(curve[dim])


def label_axis(panel: Axes, labels: Labels, values: xr.DataArray, dim: str | None) -> np.ndarray:
    """Label the x axis, and return where each value goes along it."""
    if dim is None:
        return np.zeros(1)
    if dim in labels.lead_dims:
        lead = values[labels.naming.lead_time]
        lead_ticks(panel, lead)
        return lead_numbers(lead)[0]
    coordinate = values[dim]
    if calendars.holds_dates(coordinate.values):
        ticks = calendars.to_ticks(coordinate.values, "seconds")
        days = (ticks - ticks[0]) / calendars.DAY
        panel.set_xlim(days.min(), days.max() + (len(days) == 1))
        date_ticks(panel, coordinate[0].values, "seconds", calendars.DAY)
        return days
    if coordinate.dtype.kind in "iuf":
        if len(coordinate) <= 12:
            names = [text.label_of(label)[0] for label in coordinate] if dim == "month" else None
            panel.set_xticks(coordinate.values, names)
        panel.set_xlabel(
            text.literal(text.with_units(dim.capitalize(), coordinate.attrs.get("units")))
        )
        return coordinate.values
    names = [text.literal(text.label_of(label)) for label in coordinate]
    slanted: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    panel.set_xticks(range(len(names)), names, **(slanted if len("".join(names)) > 24 else {}))
    return np.arange(len(names), dtype=float)
