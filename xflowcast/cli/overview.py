"""The demo's figure: one forecast beside its truth, above the scores of all of them."""

from __future__ import annotations

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure

from xflowcast.labels.names import INIT_TIME, LEAD_TIME
from xflowcast.labels.units import units_of
from xflowcast.plots import plot, plot_maps, plot_meteogram, plot_stamps
from xflowcast.plots.parts.text import literal
from xflowcast.plots.parts.view import is_mappable
from xflowcast.products.probabilities import probability
from xflowcast.scores.engine.alignment import read_forecast

HIGH = 0.67  # the quantile of a forecast's values whose chance is mapped


def overview(
    forecast: xr.Dataset, truth: xr.Dataset, card: xr.Dataset, title: str, *, coastlines: bool
) -> Figure:
    """Draw the first variable, at its first level, from the last start."""
    name = str(next(iter(card.data_vars)))
    levels = dict.fromkeys(set(card[name].dims) - {"metric", "source", LEAD_TIME}, 0)
    one = forecast[[name]].isel({INIT_TIME: [-1], **levels}).compute()
    has_maps = is_mappable(read_forecast(one))
    figure = plt.figure(figsize=(12, 6.6 + 2.4 * has_maps), layout="constrained")
    figure.suptitle(literal(title), fontweight="bold")
    heights = (*[0.85] * has_maps, 1.1, 1)
    *_, middle, bottom = rows = figure.subfigures(
        len(heights), height_ratios=heights, squeeze=False
    )[:, 0]
    if has_maps:
        plot_stamps(one, truth, members=3, coastlines=coastlines, figure=rows[0])
        left, middle = middle.subfigures(1, 2, squeeze=False)[0]
        level = f"{float(one[name].quantile(HIGH)):.3g} {units_of(one[name]) or ''}"
        plot_maps(probability(one, above=level), coastlines=coastlines, figure=left)
    plot_meteogram(one, truth, figure=middle)
    plot(card[[name]].isel(levels), name="xflowcast", figure=bottom)
    return figure
