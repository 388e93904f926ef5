"""Where to draw."""

from __future__ import annotations

import math
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from xflowcast.errors import InputError

MOST_PANELS = 96
TITLE_HEIGHT = 0.4  # inches


def make_panels(
    count: int,
    columns: int,
    size: tuple[float, float],
    ax: Axes | None = None,
    figure: FigureBase | None = None,
    **sharing: Any,
) -> tuple[FigureBase, list[Axes]]:
    """Return a figure and some panels of `size` inches, or the user's own one panel."""
    if count > MOST_PANELS:
        raise InputError(
            f"This needs {count:,} panels, past the limit of {MOST_PANELS}. Select some variables, "
            "levels or members."
        )
    if ax is not None:
        if count > 1 or figure is not None:
            raise InputError(
                f"ax= holds one panel, but this needs {count}. Select one variable, level and "
                "metric, or pass figure= alone."
            )
        return ax.figure, [ax]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    inches = (columns * size[0], rows * size[1] + TITLE_HEIGHT)
    figure = figure or plt.figure(figsize=inches, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def tidy(panel: Axes) -> None:
    panel.spines[["top", "right"]].set_visible(False)


def add_legend(panel: Axes, entries: dict[str, Any]) -> None:
    """Given apart from their artists, labels show even if they begin with an underscore."""
    panel.legend(list(entries.values()), list(entries), edgecolor="none", fontsize="small")
