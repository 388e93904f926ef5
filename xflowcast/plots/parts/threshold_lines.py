"""Thresholds as lines across a forecast at one place."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.thresholds import Threshold, Thresholds
from xflowcast.labels.units import units_of
from xflowcast.plots.parts.panels import COLOURS
from xflowcast.plots.parts.text import literal
from xflowcast.plots.parts.ticks import lead_numbers
from xflowcast.plots.parts.view import View
from xflowcast.scores.engine.thresholds import threshold_values

RED = COLOURS[1]


def threshold_lines(views: Sequence[View], given: Threshold | None) -> list[list[np.ndarray]]:
    """Return the thresholds that suit each view, at its leads. Each must suit one at least."""
    lines: list[list[np.ndarray]] = [[] for _ in views]
    # A list is read an item at a time, since its units may be of several kinds.
    listed = () if given is None else given if isinstance(given, list | tuple) else [given]
    for level in (level for item in listed for level in Thresholds.of(item).each):
        refusals = []
        for own, view in zip(lines, views, strict=True):
            try:
                own.append(_along_leads(view, level))
            except InputError as refusal:
                refusals.append(refusal)
        if len(refusals) == len(views):
            raise refusals[0]
    return lines


def _along_leads(view: View, level: Labelled) -> np.ndarray:
    values = threshold_values(view.whole, view.name, Thresholds((level,), ("",)))
    values = values.isel(view.at, missing_dims="ignore").set_dims(view.members[0].sizes).values
    stated = level.get(view.name, level) if isinstance(level, xr.Dataset) else level
    is_as_shown = isinstance(stated, xr.DataArray) and not stated.ndim and not units_of(stated)
    return values if is_as_shown else view.convert.exactly(values)


def draw_thresholds(panel: Axes, view: View, lines: Sequence[np.ndarray]) -> None:
    """A constant one spans the past too, and says its value."""
    leads = lead_numbers(view.members[view.whole.naming.lead_time])[0]
    for values in (values for values in lines if np.isfinite(values).any()):
        if np.ptp(values) == 0:
            panel.axhline(values[0], color=RED, linestyle="--", linewidth=1)
            label = f"{values[0]:.5g} {view.units}".strip()
        else:
            panel.plot(leads, values, color=RED, linestyle="--", linewidth=1)
            label = "Threshold"
        panel.annotate(
            literal(label),
            (1, values[np.isfinite(values)][-1]),
            (3, 0),
            xycoords=panel.get_yaxis_transform(),
            textcoords="offset points",
            va="center",
            color=RED,
            fontsize="small",
        )
