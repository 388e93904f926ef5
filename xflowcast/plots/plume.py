"""A forecast at one point, by lead."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from xflowcast.labels.axes import Labelled
from xflowcast.plots.panels import add_legend, make_panels, tidy
from xflowcast.plots.selection import Selection
from xflowcast.plots.text import lead_axis

BAND = (0.1, 0.9)
MOST_LINES = 50


def plot_plume(
    forecast: Labelled,
    truth: Labelled | None = None,
    *,
    variable: str | None = None,
    ax: Axes | None = None,
    **where: Any,
) -> Axes:
    """Draw up to 50 members at a point, with the mean, the 10 to 90% range and the truth.

    Parameters
    ----------
    forecast : Dataset or DataArray
        With members or `moment`, along a lead. Only what is drawn is computed.
    truth : Dataset or DataArray, optional
        As for the scores.
    variable : str, optional
        The default is the first.
    ax : matplotlib Axes, optional
    **where
        A label for any other dimension, such as ``lat=45, lon=-75``. Numbers take the nearest. The
        default is the middle of the grid, and the first of anything else.

    Returns
    -------
    Axes
    """
    selection = Selection.of(forecast, truth, variable, where, "lead")
    (panel,) = make_panels(1, 1, (6.4, 3.2), ax)[1]
    leads, axis = lead_axis(selection.members[selection.members.dims[1]])
    entries: dict[str, Any] = {}
    if len(selection.members) > 1:
        if selection.is_moments:
            low, high = selection.mean.values + ndtri(BAND)[:, None] * selection.spread.values
        else:
            low, high = np.quantile(selection.members.values, BAND, axis=0)
            lines = selection.members.values[:MOST_LINES].T
            entries["members"] = panel.plot(leads, lines, color="C0", alpha=0.3, linewidth=0.6)[0]
        entries["10 to 90%"] = panel.fill_between(
            leads, low, high, color="C0", alpha=0.2, linewidth=0
        )
    (entries["mean"],) = panel.plot(leads, selection.mean, color="C0", linewidth=2)
    if selection.truth is not None:
        (entries["truth"],) = panel.plot(leads, selection.truth, "ko-", markersize=3)
    panel.set(xlabel=axis, ylabel=selection.label)
    panel.set_title(selection.title, fontsize="medium")
    add_legend(panel, entries)
    tidy(panel)
    return panel
