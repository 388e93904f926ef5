"""Maps of a forecast at one start and lead."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.area import eastward
from xflowcast.labels.axes import Labelled
from xflowcast.labels.units import units_of
from xflowcast.plots.coasts import add_coastlines
from xflowcast.plots.panels import MOST_PANELS, add_legend, make_panels
from xflowcast.plots.selection import Selection
from xflowcast.plots.text import with_units

MOST_CONTOURS = 200  # members


def plot_stamps(
    forecast: Labelled,
    truth: Labelled | None = None,
    *,
    members: int = 7,
    variable: str | None = None,
    coastlines: bool = True,
    figure: FigureBase | None = None,
    **where: Any,
) -> FigureBase:
    """Draw the truth and the first members side by side, on one colour scale.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's ensemble on a grid, or perturbed states. Only what is drawn is computed.
    truth : Dataset or DataArray, optional
        As for the scores.
    members : int
        The most to draw.
    variable : str, optional
        The default is the first.
    coastlines : bool
        Draw them on a grid of latitude and longitude, if cartopy and its data are there.
    figure : matplotlib Figure or SubFigure, optional
    **where
        A label for any other dimension, such as ``lead_time="24h"`` or ``level=500``. The default
        is the last lead, and the first of anything else. The title says what was taken.

    Returns
    -------
    Figure
    """
    selection = Selection.of(forecast, truth, variable, where, "grid")
    fields = {} if selection.truth is None else {"truth": selection.truth}
    fields |= selection.first(limits.check_count("members", members, MOST_PANELS - 1))
    columns = 2 if len(fields) == 4 else 4
    figure, panels = _map_panels(selection, len(fields), columns, 3.0, figure)
    scale = _range(list(fields.values()))
    for panel, (title, field) in zip(panels, fields.items(), strict=True):
        mesh = _shade(panel, selection, field, coastlines, cmap="RdYlBu_r", **scale)
        panel.set_title(title, fontsize="medium")
        panel.label_outer()
    figure.colorbar(mesh, ax=panels, label=selection.label, pad=0.01)
    return figure


def plot_maps(
    forecast: Labelled,
    truth: Labelled | None = None,
    *,
    variable: str | None = None,
    coastlines: bool = True,
    figure: FigureBase | None = None,
    **where: Any,
) -> FigureBase:
    """Draw the ensemble's mean and standard deviation and, given the truth, the mean's error.

    Parameters
    ----------
    forecast, truth, variable, coastlines, figure, **where
        As for `plot_stamps`. The forecast may have `moment` in place of members.

    Returns
    -------
    Figure
    """
    selection = Selection.of(forecast, truth, variable, where, "grid")
    maps: dict[str, tuple[xr.DataArray, dict[str, Any]]] = {
        "ensemble mean": (selection.mean, {"cmap": "RdYlBu_r"})
    }
    if len(selection.members) > 1:
        maps["spread"] = selection.spread, {"cmap": "viridis", "vmin": 0}
    if selection.truth is not None:
        error = selection.mean - selection.truth
        maps["mean - truth"] = error, {"cmap": "RdBu_r", **_range([error, -error])}
    figure, panels = _map_panels(selection, len(maps), 3, 4.4, figure)
    for panel, (title, (field, style)) in zip(panels, maps.items(), strict=True):
        mesh = _shade(panel, selection, field, coastlines, **style)
        figure.colorbar(mesh, ax=panel, label=selection.label, pad=0.02)
        panel.set_title(title, fontsize="medium")
        panel.label_outer()
    return figure


def plot_spaghetti(
    forecast: Labelled,
    truth: Labelled | None = None,
    *,
    contours: float | list[float] | None = None,
    variable: str | None = None,
    coastlines: bool = True,
    ax: Axes | None = None,
    **where: Any,
) -> Axes:
    """Draw the same contours of every member, up to 200, and of the truth in black.

    Parameters
    ----------
    forecast, truth, variable, coastlines, **where
        As for `plot_stamps`.
    contours : float or list of float, optional
        In the variable's units. The default is the median of the ensemble mean, rounded.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes
    """
    selection = Selection.of(forecast, truth, variable, where, "grid")
    members, ends = selection.first(MOST_CONTOURS), _range([selection.members])
    if contours is None:
        digits = 1 - int(np.floor(np.log10(ends["vmax"] - ends["vmin"] or 1)))
        contours = round(float(selection.mean.median()), digits)
    values = np.unique(np.asarray(contours, float))
    (panel,) = make_panels(1, 1, _inches(selection, 7.0), ax)[1]
    colours = [f"C{n}" for n in range(len(values))]
    for member in members.values():
        panel.contour(
            *_ordered(selection, member),
            values,
            colors=colours,
            linewidths=0.7,
            alpha=0.6,
            linestyles="-",
        )
    units = units_of(selection.members) or ""
    entries = {
        with_units(f"{selection.members.name} = {value:g}", units): Line2D([], [], color=colour)
        for value, colour in zip(values, colours, strict=True)
    }
    if selection.truth is not None:
        panel.contour(
            *_ordered(selection, selection.truth),
            values,
            colors="k",
            linewidths=1.5,
            linestyles="-",
        )
        entries["truth"] = Line2D([], [], color="k")
    _frame(panel, selection, coastlines)
    add_legend(panel, entries)
    panel.set_title(selection.title, fontsize="medium")
    return panel


def _inches(selection: Selection, width: float) -> tuple[float, float]:
    rows, columns = selection.members.shape[1:]
    return width, 0.6 + 0.8 * width * float(np.clip(rows / columns, 0.35, 1.2))


def _map_panels(
    selection: Selection, count: int, columns: int, width: float, figure: FigureBase | None
) -> tuple[FigureBase, list[Axes]]:
    figure, panels = make_panels(
        count, columns, _inches(selection, width), figure=figure, sharex=True, sharey=True
    )
    figure.suptitle(selection.title, fontsize="medium")
    return figure, panels


def _range(fields: list[xr.DataArray]) -> dict[str, float]:
    values = np.concatenate([field.values.ravel() for field in fields])
    if not np.isfinite(values).any():
        raise InputError("There are no values to draw at this start and lead. Select another.")
    return {"vmin": float(np.nanmin(values)), "vmax": float(np.nanmax(values))}


def _ordered(
    selection: Selection, field: xr.DataArray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return x, y and values in rising order, with a region kept whole across the date line."""
    y, x = (field[dim].values for dim in field.dims)
    if field.dims[1] == selection.plane.longitude and np.diff(np.sort(x)).max(initial=0) > 180:
        x = eastward(x)
    return np.sort(x), np.sort(y), field.values[np.ix_(np.argsort(y), np.argsort(x))]


def _shade(
    panel: Axes, selection: Selection, field: xr.DataArray, coastlines: bool, **style: Any
) -> QuadMesh:
    mesh = panel.pcolormesh(
        *_ordered(selection, field), shading="nearest", rasterized=True, **style
    )
    _frame(panel, selection, coastlines)
    return mesh


def _frame(panel: Axes, selection: Selection, coastlines: bool) -> None:
    plane = selection.plane
    names = [with_units(dim, units_of(selection.members[dim])) for dim in plane.dims]
    if plane.dims == (plane.latitude, plane.longitude):
        names = ["latitude (°N)", "longitude (°E)"]
        if coastlines:
            add_coastlines(panel)
    panel.set(ylabel=names[0], xlabel=names[1])
