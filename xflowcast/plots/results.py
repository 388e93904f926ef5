"""`plot`: recognise a result, and choose the figure for it."""

from __future__ import annotations

from typing import Any, Literal

from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled, Plane
from xflowcast.labels.names import CATEGORY
from xflowcast.labels.reading import Labels
from xflowcast.labels.step import StepLike
from xflowcast.limits import Names, as_names
from xflowcast.plots import curves
from xflowcast.plots.bars import draw_bars
from xflowcast.plots.diagrams import draw_diagram, find_diagram
from xflowcast.plots.drift import draw_drift, start_dim
from xflowcast.plots.heat_map import draw_heat_map, row_count
from xflowcast.plots.parts import cards
from xflowcast.plots.parts.selection import choose, few_leads
from xflowcast.plots.result_maps import map_result
from xflowcast.plots.seasons import draw_seasons, period_of

Kind = Literal["auto", "lines", "heatmap", "map"]

RESULT_DIMS = ("metric", "source", "bound", "statistic", "rank", "probability", "wavenumber")
MOST_LINE_ROWS = 3  # of a scorecard, past which a heat map is easier to read
MOST_STATION_PANELS = MOST_START_PANELS = 12


def plot(
    result: Labelled,
    metrics: Names = None,
    *,
    kind: Kind = "auto",
    baseline: str | None = None,
    running: StepLike | None = None,
    name: str | None = None,
    variable: str | None = None,
    coastlines: bool = True,
    ax: Axes | None = None,
    figure: FigureBase | None = None,
    **where: Any,
) -> FigureBase:
    """Draw a scorecard, a score, a diagram such as a ROC, a spectrum, or chances of categories.

    Parameters
    ----------
    result : Dataset or DataArray
        From `score`, with any baselines and bands, from a single score, or from `categories`, which
        gives stacked bars for an index or a place.
    metrics : str or list of str, optional
        Of a scorecard. The default for lines is CRPS, RMSE and spread/skill, or all if it lacks
        any of those. For a heat map it is the first two, and for a map the first.
    kind : {"auto", "lines", "heatmap", "map"}
        "auto" maps a result that kept its grid or many stations. It draws a heat map of a
        scorecard with a baseline and more than three variables, levels, regions or seasons,
        and of any score by month and lead. A score of more than 12 starts goes along their dates.
    baseline : str, optional
        What a heat map compares with. The default is the baseline of the scorecard's skill, or
        else climatology, or else the first.
    running : str or int, optional
        The length of the centred running mean of scores along their starts: a duration such as
        "30D", or a number of starts. The default is a round length that suits the starts.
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
    names_places = len(plane.dims) == 1 and plane.dims[0] in chosen
    if kind == "auto" and (running is not None or (CATEGORY in data.dims and names_places)):
        kind = "lines"
    elif kind == "auto":
        kind = "heatmap" if baseline else _suitable(labels, ax)
    start = start_dim(labels)
    if kind == "lines" and CATEGORY in data.dims:
        is_open = start and labels.lead_dims and start not in chosen
        latest = {start: data[start].values.argmax()} if is_open else {}
        return draw_bars(labels.with_data(data.isel(latest)), ax, figure)
    if running is not None or (kind == "lines" and _has_many_starts(labels)):
        few = {dim: few_leads(data[labels.naming.lead_time], 3, 4) for dim in leads}
        return draw_drift(labels.with_data(data.isel(few)), asked, running, name, ax, figure)
    if kind == "heatmap" and period_of(labels) and not baseline and len(cards.models(data)) < 2:
        return draw_seasons(labels, asked, ax, figure)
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


def _has_many_starts(labels: Labels) -> bool:
    """Whether this is a score of each of many starts. Probabilities are not scores."""
    is_score = "metric" in labels.data.dims or not any(
        cards.Measure.of(array).name.startswith("Probability") for array in labels.data.values()
    )
    return is_score and labels.data.sizes.get(start_dim(labels), 0) > MOST_START_PANELS


def _suitable(labels: Labels, ax: Axes | None) -> Kind:
    plane, data = _plane(labels), labels.data
    if len(plane.dims) == 2:
        return "map"
    if plane.latitude and plane.longitude:
        is_many = data.sizes[plane.dims[0]] > MOST_STATION_PANELS
        if is_many or not (labels.lead_dims or _has_many_starts(labels)) or CATEGORY in data.dims:
            return "map"
    if CATEGORY in data.dims or _has_many_starts(labels):
        return "lines"
    if data.sizes.get(period_of(labels), 0) > curves.MOST_LINES:
        return "heatmap"
    can_compare = "metric" in data.dims and len(cards.models(data)) > 1
    return (
        "heatmap" if can_compare and row_count(labels) > (1 if ax else MOST_LINE_ROWS) else "lines"
    )
