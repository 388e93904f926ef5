"""Maps of a forecast."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.reading import Labels
from xflowcast.labels.thresholds import Level, numbers_in
from xflowcast.plots.parts.colours import Scale, finite
from xflowcast.plots.parts.maps import Map
from xflowcast.plots.parts.panels import MOST_PANELS, add_legend, colour, set_title
from xflowcast.plots.parts.text import split_common, with_units
from xflowcast.plots.parts.view import Units, View, is_result, only, read
from xflowcast.plots.result_maps import map_result
from xflowcast.scores.engine.keywords import Period, RoleNames

MOST_CONTOURS = 200  # members


def plot_stamps(
    forecast: Labelled,
    truth: Labelled | None = None,
    *,
    members: int = 7,
    variable: str | None = None,
    units: Units = None,
    coastlines: bool = True,
    smooth: bool = True,
    figure: FigureBase | None = None,
    names: RoleNames = None,
    period: Period = None,
    **where: Any,
) -> FigureBase:
    """Draw the truth and the first members side by side, on one colour scale.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's ensemble on a grid or at stations, or perturbed states. Only what is drawn is
        computed.
    truth : Dataset or DataArray, optional
        As for the scores.
    members : int
        The most to draw.
    variable : str, optional
        The default is the first.
    units : str or dict, optional
        To show the values in, such as "degC" or "mm/day". A dict has them by variable.
    coastlines : bool
        Draw them where there are latitudes and longitudes, if cartopy is installed.
    smooth : bool
        Fill contours between the points of a coarse grid. False shows its cells.
    figure : matplotlib Figure or SubFigure, optional
    names, period
        As for the scores.
    **where
        A label for any other dimension, such as ``lead_time="24h"`` or ``level=500``. The default
        is the last lead, and the first of anything else. The title says what was taken.

    Returns
    -------
    Figure
    """
    count = limits.check_count("members", members, MOST_PANELS - 1)
    view = only(_views(read(forecast, truth, names, period), variable, where, units))
    fields = ({} if truth is None else {"Truth": view.truth(truth)}) | view.first(count)
    chart = Map.of(view.members, view.whole.plane, coastlines, smooth)
    is_given = figure is not None
    columns = 2 if len(fields) == 4 and not is_given else 4
    scale = Scale.for_values(list(fields.values()))
    figure, panels = chart.panels(len(fields), columns, 2.7, figure=figure)
    for panel, (title, field) in zip(panels, fields.items(), strict=True):
        chart.shade(panel, field, scale)
        chart.add_coastlines(panel)
        set_title(panel, title)
    scale.add_bar(panels, view.units)
    set_title(figure, view.quantity, view.caption)
    return figure


def plot_maps(
    forecast: Labelled,
    truth: Labelled | None = None,
    *,
    variable: str | None = None,
    units: Units = None,
    coastlines: bool = True,
    smooth: bool = True,
    figure: FigureBase | None = None,
    names: RoleNames = None,
    period: Period = None,
    **where: Any,
) -> FigureBase:
    """Map an ensemble's mean, spread and error, a probability, the likeliest category or a score.

    Parameters
    ----------
    forecast : Dataset or DataArray
        An ensemble with members or `moment`, or the result of `probability`, of `categories`, or
        of a score that kept its places. Stations are drawn as points.
    truth : Dataset or DataArray, optional
        Adds the error of an ensemble's mean.
    variable, units, coastlines, smooth, figure, names, period
        As for `plot_stamps`.
    **where
        As for `plot_stamps`. A list, as in ``lead_time=["1D", "5D"]``, gives maps for each.

    Returns
    -------
    Figure
    """
    labels = read(forecast, truth, names, period)
    if is_result(labels):
        if truth is not None or units is not None:
            raise InputError(
                "A map of probabilities or scores takes no truth or units. Leave them out, or call "
                "plot_maps on the ensemble itself."
            )
        return map_result(labels, variable, where, coastlines, smooth, figure=figure)
    views = _views(labels, variable, where, units)
    first, means = views[0], [view.mean for view in views]
    is_ensemble = len(first.members) > 1
    title = "Ensemble mean" if is_ensemble else "Forecast" * (truth is not None)
    maps: dict[str, tuple[list[xr.DataArray], Scale]] = {title: (means, Scale.for_values(means))}
    if is_ensemble:
        spreads = [view.spread for view in views]
        maps["Ensemble spread"] = spreads, Scale.spanning(spreads, "BuPu", least=0)
    if truth is not None:
        errors = [view.mean - view.truth(truth) for view in views]
        maps[f"{title} minus truth"] = errors, Scale.centred(errors)
    chart = Map.of(first.members, first.whole.plane, coastlines, smooth)
    count, width = len(views) * len(maps), 3.4 if len(maps) > 1 else 5.0
    figure, panels = chart.panels(count, len(maps), width, own_bars=True, figure=figure)
    common, own = split_common([view.caption for view in views])
    for column, (title, (fields, scale)) in enumerate(maps.items()):
        for panel, field, caption in zip(panels[column :: len(maps)], fields, own, strict=True):
            chart.shade(panel, field, scale)
            chart.add_coastlines(panel)
            set_title(panel, title and with_units(title, first.units), caption)
            scale.add_bar([panel], "" if title else first.units)
    set_title(figure, first.quantity, common)
    return figure


def plot_spaghetti(
    forecast: Labelled,
    truth: Labelled | None = None,
    *,
    contours: Level | Sequence[Level] | None = None,
    variable: str | None = None,
    units: Units = None,
    coastlines: bool = True,
    ax: Axes | None = None,
    names: RoleNames = None,
    period: Period = None,
    **where: Any,
) -> Axes:
    """Draw the same contours of every member, up to 200, and of the truth in black.

    Parameters
    ----------
    forecast, truth, variable, units, coastlines, names, period, **where
        As for `plot_stamps`.
    contours : float, str or list, optional
        Numbers in the units shown, or text such as "0 degC". The default is the median of the
        ensemble mean, rounded.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
    """
    view = only(_views(read(forecast, truth, names, period), variable, where, units))
    members, spanned = view.first(MOST_CONTOURS), np.ptp(finite([view.members]))
    if contours is None:
        contours = round(float(view.mean.median()), 1 - int(np.floor(np.log10(spanned or 1))))
    values = np.unique(numbers_in(contours, view.members, "contours"))
    chart = Map.of(view.members, view.whole.plane, coastlines)
    (panel,) = chart.panels(1, 1, 6.0, ax=ax)[1]
    colours = [colour(n) for n in range(len(values))]
    for member in members.values():
        chart.outline(panel, member, values, colors=colours, linewidths=0.7, alpha=0.6)
    entries = {
        f"{value:g} {view.units}".strip(): Line2D([], [], color=own)
        for value, own in zip(values, colours, strict=True)
    }
    if truth is not None:
        chart.outline(panel, view.truth(truth), values, colors="k", linewidths=1.8)
        entries["Truth"] = Line2D([], [], color="k", linewidth=1.8)
    chart.add_coastlines(panel)
    add_legend(panel, entries, loc="upper left", bbox_to_anchor=(1, 1))
    set_title(panel, view.quantity, view.caption)
    return panel


def _views(labels: Labels, variable: str | None, where: dict[str, Any], units: Units) -> list[View]:
    return View.each(
        labels, [labels.variables[0] if variable is None else variable], where, "map", units
    )
