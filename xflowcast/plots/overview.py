"""One forecast beside its truth, above the scores of all of them."""

from __future__ import annotations

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure

from xflowcast.labels.names import LEAD_TIME
from xflowcast.plots import plot, plot_plume, plot_stamps
from xflowcast.plots.text import literal
from xflowcast.scores.engine.alignment import read_forecast


def overview(
    forecast: xr.Dataset, truth: xr.Dataset, card: xr.Dataset, title: str, *, coastlines: bool
) -> Figure:
    """Draw the first variable, at its first level, from the first start."""
    name = str(next(iter(card.data_vars)))
    figure = plt.figure(figsize=(11, 6.6), layout="constrained")
    figure.suptitle(literal(title))
    top, bottom = figure.subfigures(2, 1, height_ratios=(1.25, 1), squeeze=False)[:, 0]
    if len(read_forecast(forecast).plane.dims) == 2:
        plot_stamps(forecast, truth, members=3, variable=name, coastlines=coastlines, figure=top)
    else:
        plot_plume(forecast, truth, variable=name, ax=top.subplots())
    levels = set(card[name].dims) - {"metric", "source", LEAD_TIME}
    plot(card[[name]].isel(dict.fromkeys(levels, 0)), figure=bottom)
    return figure
