"""A score by month and lead, as a grid of colours: when in the year a forecast has skill."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from xflowcast.labels.reading import Labels
from xflowcast.plots.heat_map import label_columns
from xflowcast.plots.parts import cards, text
from xflowcast.plots.parts.colours import Scale
from xflowcast.plots.parts.panels import make_panels, set_title
from xflowcast.plots.parts.selection import split
from xflowcast.plots.result_maps import result_scale

PERIODS = ("month", "season", "hour", "year")
CELL, WIDEST, TALLEST = (0.42, 0.24), 5.5, 7.0  # inches


def period_of(labels: Labels) -> str | None:
    """Return the dimension that `score(by=)` or a groupby left beside the lead, if any."""
    return next((dim for dim in PERIODS if dim in labels.data.dims and labels.lead_dims), None)


def draw_seasons(
    labels: Labels, metrics: tuple[str, ...], ax: Axes | None, figure: FigureBase | None
) -> FigureBase:
    data, period, lead = labels.data, str(period_of(labels)), labels.lead_dims[0]
    shown = cards.held_metrics(data, metrics)[: None if metrics else 1] or [""]
    parts = [
        part
        for array in data.values()
        for metric in shown
        for part in split(labels, cards.central(cards.one_metric(array, metric)), {period, lead})
    ]
    count = data.sizes[lead]
    width = float(np.clip(count * CELL[0], 2, WIDEST))
    size = width + 1.6, min(data.sizes[period] * CELL[1], TALLEST) + 0.9
    figure, panels = make_panels(len(parts), 3 if width < 3 else 2, size, ax, figure)
    common, own = text.split_common([caption for _, caption in parts])
    for panel, (values, _), caption in zip(panels, parts, own, strict=True):
        measure = cards.Measure.of(values)
        alike = [x for x, _ in parts if x.name == values.name and cards.Measure.of(x) == measure]
        scale, label = result_scale(alike, measure)
        cells = values.transpose(period, lead).values
        edges = [np.arange(size + 1) - 0.5 for size in cells.shape[::-1]]
        panel.pcolormesh(*edges, cells, edgecolors="w", linewidth=0.5, **scale.style)
        if count * CELL[0] <= WIDEST and len(cells) * CELL[1] <= TALLEST:
            _write_numbers(panel, cells, scale)
        scale.add_bar([panel], label)
        _label_rows(panel, values[period])
        label_columns(panel, labels, lead, width / count, True)
        panel.spines[:].set_visible(False)
        panel.tick_params(length=0)
        set_title(panel, text.joined(common if len(panels) == 1 else caption, measure.event))
    if len(panels) > 1:
        set_title(figure, common)
    return figure


def _write_numbers(panel: Axes, cells: np.ndarray, scale: Scale) -> None:
    largest, style = np.abs(scale.edges).max(), scale.style
    if not 0.1 <= largest < 1e4:  # they would not fit
        return
    decimals = 2 if largest < 10 else 1 if largest < 100 else 0
    for row, column in np.argwhere(np.isfinite(cells)):
        value = cells[row, column]
        is_dark = np.mean(style["cmap"](style["norm"](value))[:3]) < 0.45
        number = f"{value:z.{decimals}f}".replace("-", "\N{MINUS SIGN}")
        placing: dict[str, Any] = {"ha": "center", "va": "center_baseline", "fontsize": "x-small"}
        panel.text(column, row, number, color="w" if is_dark else "k", **placing)


def _label_rows(panel: Axes, periods: xr.DataArray) -> None:
    names = [text.label_of(label).removeprefix(f"{periods.name} ") for label in periods]
    every = -(-len(names) // int(TALLEST / CELL[1]))
    panel.set_yticks(range(0, len(names), every), list(map(text.literal, names[::every])))
    panel.set_ylabel(text.literal(str(periods.attrs.get("long_name", periods.name)).capitalize()))
    panel.invert_yaxis()
