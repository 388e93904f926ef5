"""A scorecard by lead, with its baselines and bands."""

from __future__ import annotations

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from xflowcast.data.axes import Labelled
from xflowcast.data.series import as_dataset
from xflowcast.errors import InputError
from xflowcast.limits import Names, as_names
from xflowcast.plots.text import lead_axis, literal, with_units
from xflowcast.scores.naming import Naming

MOST_ROWS = 24
SHOWN_FIRST = ("crps", "rmse", "spread_skill")
TITLES = {
    "crps": "CRPS",
    "rmse": "RMSE",
    "mae": "MAE",
    "acc": "ACC",
    "spread_skill": "spread / skill",
}
IDEALS = {"spread_skill": 1.0, "bias": 0.0}


def plot(
    scorecard: Labelled, metrics: Names = None, *, figure: FigureBase | None = None
) -> FigureBase:
    """Draw a scorecard by lead: a column for each metric, and a row for each variable and level.

    Parameters
    ----------
    scorecard : Dataset or DataArray
        From `score`, with or without baselines and bootstrap bands.
    metrics : str or list of str, optional
        The default is CRPS, RMSE and spread/skill, or all metrics if it lacks any of those.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    card = as_dataset(scorecard)
    card = (
        card.expand_dims("metric")
        if "metric" in card.coords and "metric" not in card.dims
        else card
    )
    leads = Naming.of(card, {}).lead_dims(card)
    if "metric" not in card.dims or not leads:
        raise InputError(
            f"Expected a scorecard along 'metric' and a lead, but got {list(card.dims)}. Make one "
            "with forecast.flowcast.score(truth); for other data, use xarray's own plot."
        )
    held = card["metric"].values.tolist()
    shown = as_names(metrics) or (
        SHOWN_FIRST if set(SHOWN_FIRST) <= set(held) else [m for m in held if m != "count"] or held
    )
    if unknown := [name for name in shown if name not in held]:
        raise InputError(f"Expected metrics among the scorecard's, {held}, but got {unknown}.")
    rows = _rows(card, {"metric", "source", "bound", *leads})
    figure = figure or plt.figure(
        figsize=(3.6 * len(shown), 0.3 + 2.7 * len(rows)), layout="constrained"
    )
    panels = figure.subplots(len(rows), len(shown), sharex=True, squeeze=False)
    for panel, ((title, row), metric) in zip(panels.flat, product(rows, shown), strict=True):
        units = card.get(f"{row.name}_units")
        _draw(panel, row.sel(metric=metric), leads[0])
        panel.set_title(literal(title), fontsize="medium")
        panel.set_ylabel(
            with_units(
                TITLES.get(metric, metric.replace("_", " ")),
                None
                if units is None
                else units.broadcast_like(card["metric"]).sel(metric=metric).item(),
            )
        )
        if metric in IDEALS:
            panel.axhline(IDEALS[metric], color="0.6", linewidth=0.8, zorder=0)
    for panel in panels[-1]:
        panel.set_xlabel(lead_axis(card[leads[0]])[1])
    if "source" in card.dims:
        lines = panels[0, 0].lines[: len(_sources(card))]
        panels[0, 0].legend(lines, map(literal, _sources(card)), frameon=False, fontsize="small")
    return figure


def _rows(card: xr.Dataset, drawn: set[str]) -> list[tuple[str, xr.DataArray]]:
    splits = {
        name: {dim: n for dim, n in array.sizes.items() if dim not in drawn}
        for name, array in card.data_vars.items()
    }
    if (count := sum(int(np.prod(list(sizes.values()))) for sizes in splits.values())) > MOST_ROWS:
        raise InputError(
            f"This scorecard needs {count:,} rows of panels, past the limit of {MOST_ROWS}. "
            "Select some variables or levels."
        )
    rows = []
    for name, sizes in splits.items():
        for index in np.ndindex(*sizes.values()):
            row = card[name].isel(dict(zip(sizes, index, strict=True)))
            labels = [f"{dim} {card[dim].values[n]}" for dim, n in zip(sizes, index, strict=True)]
            rows.append((", ".join([str(name), *labels]), row))
    return rows


def _sources(card: Labelled) -> list[str]:
    """Return the forecasts, without the differences between them."""
    names = [str(name) for name in card["source"].values]
    return [name for name in names if not name.startswith(f"{names[0]} - ")]


def _draw(panel: Axes, values: xr.DataArray, lead: str) -> None:
    x = lead_axis(values[lead])[0]
    curves = (
        [values.sel(source=name) for name in _sources(values)]
        if "source" in values.dims
        else [values]
    )
    for n, curve in enumerate(curves):
        central = curve.sel(bound="value") if "bound" in curve.dims else curve
        panel.plot(x, central, "--" if n else "o-", color=f"C{n}", markersize=3)
        if "bound" in curve.dims:
            panel.fill_between(
                x,
                curve.sel(bound="lower"),
                curve.sel(bound="upper"),
                color=f"C{n}",
                alpha=0.15,
                linewidth=0,
            )
    panel.spines[["top", "right"]].set_visible(False)
