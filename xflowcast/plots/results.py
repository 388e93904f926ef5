"""`plot`: recognise a result, and choose the figure for it."""

from __future__ import annotations

from typing import Any, Literal

from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled, Plane
from xflowcast.labels.reading import Labels
from xflowcast.limits import Names, as_names
from xflowcast.plots import curves
from xflowcast.plots.diagrams import draw_diagram, find_diagram
from xflowcast.plots.heat_map import draw_heat_map, row_count
from xflowcast.plots.parts import cards
from xflowcast.plots.parts.selection import choose, few_leads
from xflowcast.plots.parts.view import CATEGORY
from xflowcast.plots.result_maps import map_result

Kind = Literal["auto", "lines", "heatmap", "map"]

RESULT_DIMS = ("metric", "source", "bound", "statistic", "rank", "probability", "wavenumber")
MOST_LINE_ROWS = 3  # of a scorecard, past which a heat map is easier to read
MOST_STATION_PANELS = 12


def plot(
    result: Labelled,
    metrics: Names = None,
    *,
    kind: Kind = "auto",
    baseline: str | None = None,
    name: str | None = None,
    variable: str | None = None,
    coastlines: bool = True,
    ax: Axes | None = None,
    figure: FigureBase | None = None,
    **where: Any,
) -> FigureBase:
    """Draw a scorecard, a score, a rank histogram, a reliability diagram, a ROC or a spectrum.

    Parameters
    ----------
    result : Dataset or DataArray
        From `score`, with any baselines and bands, or from a single score.
    metrics : str or list of str, optional
        Of a scorecard. The default for lines is CRPS, RMSE and spread/skill, or all if it lacks
        any of those. For a heat map it is the first two, and for a map the first.
    kind : {"auto", "lines", "heatmap", "map"}
        "auto" maps a result that kept its grid or many stations. It draws a heat map of a
        scorecard with a baseline and more than three variables, levels, regions or seasons.
    baseline : str, optional
        What a heat map compares with. The default is the baseline of the scorecard's skill, or
        else climatology, or else the first.
    name : str, optional
        What to call the forecast.
    variable : str, optional
        The default is all, or for a map the first.
    coastlines : bool
        As for `plot_stamps`.
    ax : matplotlib Axes, optional
        Where to draw, if there is one panel.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw several. The default is a new figure.
    **where
        A label or a list of them for any dimension, such as ``lead_time=["1D", "5D"]``. Maps and
        diagrams otherwise show a few leads, from the first to the last.

    Returns
    -------
    Figure
    """
    limits.check_choice("kind", kind, ("auto", "lines", "heatmap", "map"))
    labels, asked = cards.read_result(result, variable), as_names(metrics)
    plane = _plane(labels)
    chosen = choose(labels, plane, list(map(str, labels.data.dims)), where)
    # One label leaves a scalar, which titles show. A list keeps its dimension.
    at = {dim: n if len(n) > 1 or dim == "metric" else n[0] for dim, n in chosen.items()}
    labels = labels.with_data(labels.data.isel(at))
    data, leads = labels.data, [dim for dim in labels.lead_dims if dim not in chosen]
    cards.held_metrics(data, asked)
    if diagram := find_diagram(data):
        few = {dim: few_leads(data[labels.naming.lead_time], 4, 6) for dim in leads}
        return draw_diagram(labels.with_data(data.isel(few)), diagram, name, ax, figure)
    if kind == "auto":
        kind = "heatmap" if baseline else _suitable(labels, ax)
    if kind == "heatmap":
        return draw_heat_map(labels, asked, baseline, name, ax, figure)
    if kind == "lines":
        return curves.draw_curves(labels, asked, name, ax, figure)
    if len(asked) > 1:
        raise InputError(f"A map shows one metric, but got {list(asked)}. Call once for each.")
    few = {dim: [-1] if ax else few_leads(data[labels.naming.lead_time], 3, 4) for dim in leads}
    data = data.isel(few).sel(
        {"metric": cards.held_metrics(data, asked)[0]} if "metric" in data.dims else {}
    )
    every = {dim: list(data[dim].values) for dim in (*chosen, *leads) if dim in data.dims}
    return map_result(labels.with_data(data), None, every, coastlines, ax=ax, figure=figure)


def _plane(labels: Labels) -> Plane:
    others = (*RESULT_DIMS, *curves.ALONG, CATEGORY, *labels.time_dims, *labels.kept_dims)
    return labels.plane_of(None, others)


def _suitable(labels: Labels, ax: Axes | None) -> Kind:
    plane, data = _plane(labels), labels.data
    if len(plane.dims) == 2:
        return "map"
    if plane.latitude and plane.longitude:
        is_many = data.sizes[plane.dims[0]] > MOST_STATION_PANELS
        if is_many or not labels.lead_dims or CATEGORY in data.dims:
            return "map"
    can_compare = "metric" in data.dims and len(cards.models(data)) > 1
    return (
        "heatmap" if can_compare and row_count(labels) > (1 if ax else MOST_LINE_ROWS) else "lines"
    )
