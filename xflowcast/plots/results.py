"""`plot`: recognise a score's result, and lay out its panels."""

from __future__ import annotations

from collections.abc import Callable, Collection
from itertools import product
from math import prod

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.decoding import UNNAMED, as_dataset
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import units_of
from xflowcast.limits import Names, as_names
from xflowcast.plots import curves
from xflowcast.plots.panels import make_panels, tidy
from xflowcast.plots.text import literal, place_label

SIZE = (3.6, 2.7)
SHOWN_FIRST = ("crps", "rmse", "spread_skill")
DIAGRAMS: dict[str, tuple[Callable[[Axes, xr.DataArray], None], set[str]]] = {
    "rank": (curves.ranks, {"rank"}),
    "probability": (curves.reliability, {"probability", "statistic"}),
    "wavenumber": (curves.spectrum, {"wavenumber", "source"}),
}


def plot(
    result: Labelled,
    metrics: Names = None,
    *,
    ax: Axes | None = None,
    figure: FigureBase | None = None,
) -> FigureBase:
    """Draw a scorecard or any score by lead, a rank histogram, a reliability diagram or a spectrum.

    Each variable and level gets its own panels, and so does each lead of the last three.

    Parameters
    ----------
    result : Dataset or DataArray
        From `score`, with any baselines and bands, or from a single score.
    metrics : str or list of str, optional
        Of a scorecard. The default is CRPS, RMSE and spread/skill, or all if it lacks any of those.
    ax : matplotlib Axes, optional
        Where to draw, if there is one panel.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw several. The default is a new figure.

    Returns
    -------
    Figure
    """
    data = as_dataset(result)
    if "metric" in data.coords and "metric" not in data.dims:
        data = data.expand_dims("metric")
    labels = Labels.of(data)
    leads, diagram = labels.lead_dims, next((d for d in DIAGRAMS if d in data.dims), None)
    if labels.naming.ensemble or not (leads or diagram):
        raise InputError(
            f"Expected a scorecard or a score along a lead, but got {list(data.dims)}. Make one "
            "with forecast.flowcast.score(truth). To see a forecast itself, use plot_stamps, "
            "plot_maps, plot_plume or plot_spaghetti."
        )
    shown = _choose_metrics(data, as_names(metrics))
    drawn = DIAGRAMS[diagram][1] if diagram else {"metric", "source", "bound", *leads}
    count = sum(prod(_splits(array, drawn).values()) for array in data.values()) * len(shown)
    figure, panels = make_panels(count, len(shown) if len(shown) > 1 else 4, SIZE, ax, figure)
    data = data.compute()
    for panel, ((title, row), metric) in zip(
        panels, product(_rows(data, drawn, leads), shown), strict=True
    ):
        if diagram:
            DIAGRAMS[diagram][0](panel, row)
        elif "metric" in row.dims:
            units = data.coords.get(f"{row.name}_units", xr.DataArray(""))
            unit = units.broadcast_like(data["metric"]).sel(metric=metric).item()
            curves.by_lead(
                panel, row.sel(metric=metric), leads[0], metric, unit, panel is panels[0]
            )
        else:
            name = str(row.attrs.get("long_name", "score"))
            curves.by_lead(panel, row, leads[0], name, units_of(row), panel is panels[0])
        panel.set_title(title, fontsize="medium")
        tidy(panel)
    return figure


def _choose_metrics(data: xr.Dataset, asked: tuple[str, ...]) -> Collection[str]:
    held = data["metric"].values.tolist() if "metric" in data.dims else []
    if unknown := [name for name in asked if name not in held]:
        raise InputError(f"Expected metrics among the scorecard's, {held}, but got {unknown}.")
    if asked or set(SHOWN_FIRST) <= set(held):
        return asked or SHOWN_FIRST
    return [name for name in held if name != "count"] or held or [""]


def _splits(array: xr.DataArray, drawn: set[str]) -> dict[str, int]:
    return {str(dim): size for dim, size in array.sizes.items() if dim not in drawn}


def _rows(
    data: xr.Dataset, drawn: set[str], leads: tuple[str, ...]
) -> list[tuple[str, xr.DataArray]]:
    rows = []
    for name, array in data.items():
        sizes = _splits(array, drawn)
        for index in np.ndindex(*sizes.values()):
            at = dict(zip(sizes, index, strict=True))
            labels = [place_label(array[dim][n], dim in leads) for dim, n in at.items()]
            rows.append((", ".join([literal(name)] * (name != UNNAMED) + labels), array.isel(at)))
    return rows
