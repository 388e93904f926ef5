"""Where to draw, and how all panels look."""

from __future__ import annotations

import math
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.layout_engine import ConstrainedLayoutEngine

from xflowcast.errors import InputError
from xflowcast.plots.parts.text import capitalised, literal, wrapped

MOST_PANELS = 96
PAD = 0.06  # inches round each panel
CHARACTERS_PER_INCH = 12  # of a title or a label, with a margin
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 0.5}
# Where a legend goes to be under a panel's ticks and label.
BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.9}
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "0.3")


def make_panels(
    count: int,
    columns: int,
    size: tuple[float, float],
    ax: Axes | None = None,
    figure: FigureBase | None = None,
    margins: tuple[float, float] = (0.0, 0.4),
    **sharing: Any,
) -> tuple[FigureBase, list[Axes]]:
    """Return a figure and some panels of `size` inches, or the user's own one panel.

    `margins` are the inches across and down that the whole figure needs besides.
    """
    check_panels(count)
    if ax is not None:
        if count > 1 or figure is not None:
            raise InputError(
                f"ax= holds one panel, but this needs {count}. Select one variable, level and "
                "metric, or pass figure= alone."
            )
        return ax.figure, [ax]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    inches = (columns * size[0] + margins[0], rows * size[1] + margins[1])
    layout = ConstrainedLayoutEngine(w_pad=PAD, h_pad=PAD, compress=True)
    figure = figure or plt.figure(figsize=inches, layout=layout)
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for panel in panels:
        panel.tick_params(labelsize="small")
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def check_panels(count: int) -> None:
    if count > MOST_PANELS:
        raise InputError(
            f"This needs {count:,} panels, past the limit of {MOST_PANELS}. Select some variables, "
            "levels or members."
        )


def set_title(place: Axes | FigureBase, *lines: str) -> None:
    """Title a panel or a figure, in lines that fit its width."""
    if isinstance(place, Axes):
        grid = place.get_gridspec()
        inches = _width(place.figure) / (grid.ncols if grid else 1) - 0.5
    else:
        inches = _width(place)
    text = "\n".join(capitalised(line) for line in lines if line)
    setter = place.set_title if isinstance(place, Axes) else place.suptitle
    setter(wrapped(text, max(int(inches * CHARACTERS_PER_INCH), 16)), fontsize="medium")


def _width(figure: FigureBase) -> float:
    return float(figure.bbox.width / figure.dpi)  # type: ignore[attr-defined]


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def tidy(panel: Axes) -> None:
    panel.spines[["top", "right"]].set_visible(False)


def add_legend(place: Axes | FigureBase, entries: dict[str, Any], **style: Any) -> None:
    """Given apart from their artists, labels show even if they begin with an underscore."""
    style = {"edgecolor": "none", "fontsize": "small"} | style
    place.legend(list(entries.values()), [literal(label) for label in entries], **style)
