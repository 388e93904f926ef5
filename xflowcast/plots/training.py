"""The losses of a fit."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from xflowcast.errors import InputError
from xflowcast.plots.parts.panels import add_legend, colour, make_panels, tidy
from xflowcast.plots.parts.text import literal


def training_curves(log: pd.DataFrame, ax: Axes | None) -> FigureBase:
    """Each stage has a loss of its own, so it gets its own panel unless one is given."""
    if log.empty:
        raise InputError("This model took no training steps, so it has no losses to draw.")
    stages = list(log.groupby("stage", sort=False))
    figure, panels = make_panels(1 if ax else len(stages), 4, (3.4, 2.6), ax)
    entries: dict[str, object] = {}
    for n, (stage, rows) in enumerate(stages):
        panel, name = panels[n % len(panels)], str(stage)
        if ax is None:
            entries = {}
            panel.set_title(literal(name), fontsize="medium")
        for kind, style in (("training", ":" if len(rows) > 1 else "x"), ("validation", ".-")):
            if (losses := rows[f"{kind}_loss"]).notna().any():
                (line,) = panel.plot(rows["step"], losses, style, color=colour(n))
                entries[f"{name}, {kind}" if ax else kind] = line
        panel.set(xlabel="Updates", ylabel="Loss")
        add_legend(panel, entries)
        tidy(panel)
    return figure
