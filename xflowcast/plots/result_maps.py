"""Maps of what is made of an ensemble: probabilities, the likeliest category, and scores."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import PercentFormatter

from xflowcast.labels.names import CATEGORY
from xflowcast.labels.reading import Labels
from xflowcast.plots.parts.cards import Measure
from xflowcast.plots.parts.colours import Scale, finite, is_wet
from xflowcast.plots.parts.maps import Map
from xflowcast.plots.parts.panels import set_title
from xflowcast.plots.parts.text import capitalised, joined, quantity, split_common
from xflowcast.plots.parts.view import View

LEAST_EXCESS = 1.2  # of a category's probability over its usual one, to be shown: 40% for terciles
CATEGORY_STEPS = 4
# From the lowest category to the highest.
WARMTH, WETNESS = ("Blues", "Greys", "OrRd"), ("YlOrBr", "Greys", "Greens")


def map_result(
    labels: Labels,
    variable: str | None,
    where: Mapping[str, Any],
    coastlines: bool,
    smooth: bool = True,
    ax: Axes | None = None,
    figure: FigureBase | None = None,
) -> FigureBase:
    """Draw one variable, with a panel for each label that `where` lists, on one colour scale."""
    views = View.each(labels, [labels.variables[0] if variable is None else variable], where, "map")
    fields = [view.members[0] for view in views]
    chart = Map.of(fields[0], views[0].whole.plane, coastlines, smooth)
    columns = 2 if len(views) == 4 else min(len(views), 3)
    width, is_categories = (5.6, 4.0, 3.2)[columns - 1], CATEGORY in fields[0].dims
    figure, panels = chart.panels(
        len(views), columns, width, bar_below=is_categories, ax=ax, figure=figure
    )
    measures = [Measure.of(field) for field in fields]
    if is_categories:
        heading = _shade_categories(chart, panels, fields)
    else:
        scale, label = result_scale(fields, measures[0])
        for panel, field in zip(panels, fields, strict=True):
            chart.shade(panel, field, scale)
        scale.add_bar(panels, label)
        heading = ""
    for panel in panels:
        chart.add_coastlines(panel)
    subjects = [
        joined(quantity(field, is_result=True), measure.event, by=" ")
        for field, measure in zip(fields, measures, strict=True)
    ]
    subject, own_subjects = split_common(subjects)
    if own_subjects[0]:
        subject, own_subjects = quantity(fields[0], is_result=True), [m.event for m in measures]
    common, own = split_common([view.caption for view in views])
    title = joined(subject, heading, by=": "), common
    if len(panels) == 1:
        set_title(panels[0], *title)
    else:
        set_title(figure, *title)
        for panel, event, caption in zip(panels, own_subjects, own, strict=True):
            set_title(panel, event, caption)
    return figure


def result_scale(fields: list[xr.DataArray], measure: Measure) -> tuple[Scale, str]:
    if measure.name.startswith("Probability"):
        finite(fields)
        return Scale.for_chances(), "Probability"
    if measure.neutral is None:
        least = 0 if finite(fields).min() >= 0 else None
        return Scale.spanning(fields, "YlOrRd", least), measure.label
    if measure.is_gain:  # no score is better than 1, however far below 0 others fall
        return Scale.centred(fields, "RdBu", measure.neutral, 1 - measure.neutral), measure.label
    return Scale.centred(fields, centre=measure.neutral), measure.label


def _shade_categories(chart: Map, panels: list[Axes], fields: list[xr.DataArray]) -> str:
    """Colour each place by its likeliest category, more deeply the likelier that is."""
    finite(fields)
    names = [str(name) for name in fields[0][CATEGORY].values]
    usual = fields[0].coords.get("climatological_probability")
    usual = xr.DataArray(
        np.full(len(names), 1 / len(names)) if usual is None else usual.values, dims=CATEGORY
    )
    scales = [_category_scale(fields[0], n, float(usual[n])) for n in range(len(names))]
    for panel, field in zip(panels, fields, strict=True):
        chart.shade_largest(panel, field, field / usual, scales)
    # The layout makes room for one bar under all the maps, and that is then divided.
    host = scales[0].add_bar(panels, "", ax=panels, location="bottom", aspect=45, pad=0.03).ax
    host.clear()
    host.set_axis_off()
    for n, (name, scale) in enumerate(zip(names, scales, strict=True)):
        place = host.inset_axes(((n + 0.1) / len(names), 0, 0.8 / len(names), 1))
        bar = scale.add_bar(panels, f"{capitalised(name)} (%)", cax=place, orientation="horizontal")
        bar.set_ticks(scale.edges[:: 1 + (len(names) > 3)].tolist())
        bar.formatter = PercentFormatter(1, decimals=0, symbol=None)
    return (
        "likeliest tercile"
        if len(names) == 3 and np.allclose(usual, 1 / 3)
        else "likeliest category"
    )


def _category_scale(field: xr.DataArray, number: int, usual: float) -> Scale:
    count = field.sizes[CATEGORY]
    least = min(np.ceil(round(LEAST_EXCESS * usual * 20, 6)) / 20, (1 + usual) / 2)
    step = min(0.1, (1 - least) / CATEGORY_STEPS)
    edges = np.r_[least + step * np.arange(CATEGORY_STEPS), 1].round(6)
    side = int(np.sign(2 * number - (count - 1)))
    palette = (WETNESS if is_wet(field) else WARMTH)[side + 1]
    if side and 0 < number < count - 1:
        palette = "Purples" if side < 0 else "RdPu"
    deepest = 0.9 if side else 0.6
    return Scale(edges, colormaps[palette](np.linspace(0.22, deepest, CATEGORY_STEPS)))
