"""The chances of categories at one place or for an index, as a stacked bar for each lead."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import PercentFormatter

from xflowcast.labels.names import CATEGORY
from xflowcast.labels.reading import Labels
from xflowcast.plots.curves import along, label_axis
from xflowcast.plots.parts import text
from xflowcast.plots.parts.colours import finite, is_wet
from xflowcast.plots.parts.panels import BELOW, GUIDE, add_legend, make_panels, set_title, tidy
from xflowcast.plots.parts.selection import split

USUAL = "climatological_probability"
MOST_NUMBERED, LEAST_NUMBERED = 14, 0.08  # bars; and the chance that has room for its number


def draw_bars(labels: Labels, ax: Axes | None, figure: FigureBase | None) -> FigureBase:
    parts = [
        part
        for array in labels.data.values()
        for part in split(labels, array, {CATEGORY, along(labels, array)})
    ]
    finite(values for values, _ in parts)
    size = (6.0, 3.0) if len(parts) == 1 else (4.4, 2.4)
    figure, panels = make_panels(len(parts), 2, size, ax, figure, margins=(0, 0.7))
    common, own = text.split_common([caption for _, caption in parts])
    is_one_palette = len({is_wet(values) for values, _ in parts}) == 1
    for panel, (values, _), caption in zip(panels, parts, own, strict=True):
        entries = _draw(panel, labels, values)
        set_title(panel, common if len(panels) == 1 else caption)
        if len(panels) == 1 or not is_one_palette:
            add_legend(panel, entries, ncols=min(len(entries), 3), **BELOW)
    if len(panels) > 1:
        set_title(figure, common)
        if is_one_palette:
            add_legend(figure, entries, loc="outside lower center", ncols=min(len(entries), 5))
    return figure


def _draw(panel: Axes, labels: Labels, values: xr.DataArray) -> dict[str, Any]:
    across = along(labels, values)
    x = label_axis(panel, labels, values, across)
    chances = values.transpose(CATEGORY, ...).values.reshape(-1, len(x))
    width = np.diff(np.unique(x)).min() if len(x) > 1 else 1.0
    floors, entries = chances.cumsum(0) - chances, {}
    for name, chance, floor, colour in zip(
        values[CATEGORY].values, chances, floors, _colours(values), strict=True
    ):
        bars = panel.bar(x, chance, 0.8 * width, floor, color=colour)
        entries[text.capitalised(text.category_name(str(name)))] = bars
        if len(x) <= MOST_NUMBERED:
            numbers = [f"{100 * p:.0f}" if p >= LEAST_NUMBERED else "" for p in chance]
            ink = "w" if colour[:3].mean() < 0.45 else "k"
            panel.bar_label(bars, numbers, label_type="center", fontsize="small", color=ink)
    for usual in values[USUAL].values.cumsum()[:-1] if USUAL in values.coords else ():
        panel.axhline(usual, **GUIDE)
    if len(x) <= MOST_NUMBERED and across in labels.lead_dims:
        panel.set_xticks(x, [f"{lead:.4g}" for lead in x])
    elif across is None:
        panel.set_xticks([])
    panel.set(xlim=(x.min() - 0.7 * width, x.max() + 0.7 * width), ylim=(0, 1), ylabel="Chance")
    panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    tidy(panel)
    return entries


def _colours(values: xr.DataArray) -> np.ndarray:
    """Categories about a normal diverge from grey. Those between fixed edges deepen in turn."""
    count, is_water = values.sizes[CATEGORY], is_wet(values)
    if USUAL not in values.coords:
        return colormaps["YlGnBu" if is_water else "YlOrRd"](np.linspace(0.1, 0.8, count))
    colours = colormaps["BrBG" if is_water else "RdBu_r"](np.linspace(0.2, 0.8, count))
    if count % 2:
        colours[count // 2, :3] = 0.87
    return colours
