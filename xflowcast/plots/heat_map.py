"""A scorecard as a heat map of the change against a baseline, with a column for each lead."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from math import ceil, prod
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D

from xflowcast.errors import InputError
from xflowcast.labels.reading import Labels
from xflowcast.plots.curves import along
from xflowcast.plots.parts import cards, text
from xflowcast.plots.parts.cards import SKILL
from xflowcast.plots.parts.colours import Scale
from xflowcast.plots.parts.panels import add_legend, check_panels, make_panels, set_title
from xflowcast.plots.parts.row_names import RowNames
from xflowcast.plots.parts.selection import caption
from xflowcast.plots.parts.ticks import lead_numbers, lead_step

PERCENTS = np.array([1.0, 2, 5, 10, 20, 50])
GROUPS = ("season", "month", "year", "hour", "region")  # in the order in which they get panels
MOST_ROWS, MOST_ROWS_IN_A_PANEL, MOST_NUMBERED = 40, 200, 16
CELL = (0.42, 0.25)  # inches, with a number in it
WIDEST = 12.0  # inches, of all cells side by side
MARKS = {"v": "better", "^": "worse"}


@dataclass(frozen=True)
class Row:
    """Percent changes along the columns, and whether each is significant."""

    label: str
    change: np.ndarray
    is_significant: np.ndarray


def row_count(labels: Labels) -> int:
    return sum(prod(_row_sizes(labels, array).values()) for array in labels.data.values())


def draw_heat_map(
    labels: Labels,
    metrics: tuple[str, ...],
    baseline: str | None,
    name: str | None,
    ax: Axes | None,
    figure: FigureBase | None,
) -> FigureBase:
    card = labels.data.compute()
    first, baseline = _compared(card, baseline)
    facets = _facets(labels)
    shown = _metrics(card, metrics, 1 if facets or ax else 2)
    check_panels(len(shown) * prod(card.sizes[dim] for dim in facets))
    blocks = list(_blocks(labels.with_data(card), facets, shown, first, baseline))
    across = along(labels, next(iter(card.values())))
    count, height = card.sizes.get(across, 1), max(len(rows) for _, rows in blocks)
    if height > MOST_ROWS_IN_A_PANEL:
        raise InputError(
            f"This needs {height:,} rows, past the limit of {MOST_ROWS_IN_A_PANEL}. Select some "
            "variables or levels."
        )
    last_facet = card.sizes[facets[-1]] if len(facets) > 1 else None
    columns = _columns(len(blocks), len(shown), last_facet, count)
    width = max(min(count * CELL[0], WIDEST / columns), 1.0)
    common, names = _row_names([rows for _, rows in blocks])
    margins = 1.5 + max(own.inches for own in names), 1.35
    size = (width + 0.15, max(height * CELL[1], 0.5) + 0.35)
    figure, panels = make_panels(len(blocks), columns, size, ax, figure, margins)
    scale = Scale.mirrored(PERCENTS, "RdBu_r", 0, True)
    common_title, titles = text.split_common([title for title, _ in blocks])
    for n, (panel, (_, rows)) in enumerate(zip(panels, blocks, strict=True)):
        _draw(
            panel,
            rows,
            scale,
            width / count >= 0.9 * CELL[0] and count <= MOST_NUMBERED,
            width / count,
        )
        names[n].draw(panel, with_text=not (n % columns and names[n] == names[n - 1]))
        label_columns(panel, labels, across, width / count, n + columns >= len(panels))
        set_title(panel, titles[n])
    ours, theirs = (cards.model_name(card, row, name) for row in (first, baseline))
    bar = scale.add_bar(
        panels,
        "Change in error (%)",
        ax=panels,
        pad=0.02,
        aspect=max(min(8 * size[1] * -(-len(panels) // columns), 40), 12),
    )
    bar.set_ticks(scale.edges.tolist() if height > 5 or len(panels) > columns else [-50, -5, 5, 50])
    # A title begins with a capital, which a model's name may not have.
    heading = f"{common_title or 'Scores'} of {ours} against {theirs}", common
    set_title(panels[0] if len(panels) == 1 else figure, *heading)
    if "bound" in card.dims:
        _explain_marks(figure)
    return figure


def _blocks(
    labels: Labels, facets: list[str], metrics: list[str], first: str, baseline: str
) -> Iterator[tuple[str, list[Row]]]:
    """Yield the title and the rows of each panel."""
    card = labels.data
    for index, metric in product(np.ndindex(*(card.sizes[dim] for dim in facets)), metrics):
        at = dict(zip(facets, index, strict=True))
        part = card.isel(at)
        title = text.joined(cards.metric_name(metric), *(text.label_of(part[dim]) for dim in at))
        arrays, own = (cards.one_metric(x, metric) for x in part.values()), labels.with_data(part)
        yield title, [row for x in arrays for row in _rows(own, x, first, baseline, facets)]


def _columns(panels: int, metrics: int, last_facet: int | None, cells: int) -> int:
    """Put the last of several facets across the page, or else as many panels as fit."""
    columns = metrics * (last_facet or 1)
    if last_facet is None or columns > 6:
        fitting, parts = (
            max(int(WIDEST / (metrics * min(cells * CELL[0], 4))), 1),
            panels // metrics,
        )
        columns = metrics * ceil(parts / ceil(parts / fitting))  # four seasons go two by two
    return min(columns, panels)


def _explain_marks(figure: FigureBase) -> None:
    entries = {
        f"Significantly {word} (95%)": Line2D(
            [], [], color="k", marker=mark, markersize=4, linestyle=""
        )
        for mark, word in MARKS.items()
    }
    add_legend(figure, entries, loc="outside lower center", ncols=2)


def _compared(card: xr.Dataset, baseline: str | None) -> tuple[str, str]:
    first, *others = cards.models(card) or [""]
    if not others:
        raise InputError(
            "A heat map shows the change against a baseline, but this has none. Make the scorecard "
            "with score(truth, baselines=['climatology']), or pass kind='lines'."
        )
    usual = (card["source"].attrs.get("skill_against"), "climatology", others[0])
    if baseline is not None and baseline not in others:
        raise InputError(
            f"Expected baseline among the scorecard's, {others}, but got {baseline!r}."
        )
    return first, baseline or next(row for row in usual if row in others)


def _metrics(card: xr.Dataset, asked: tuple[str, ...], most: int) -> list[str]:
    held, array = cards.held_metrics(card, asked), next(iter(card.values()))
    ranked = [m for m in held if np.isfinite(cards.perfect_score(array.sel(metric=m)))]
    if not ranked or (asked and ranked != held):
        raise InputError(
            f"A heat map needs metrics that have a perfect value, but got {held}. Pass "
            "kind='lines' for the others."
        )
    return (
        ranked
        if asked
        else ([m for m in ranked if cards.is_one_sided(array.sel(metric=m))] or ranked)[:most]
    )


def _row_sizes(labels: Labels, array: xr.DataArray) -> dict[str, int]:
    drawn = ("source", "metric", "bound", along(labels, array))
    dims = sorted(
        (str(dim) for dim in array.dims if dim not in drawn),
        key=lambda dim: dim in (*GROUPS, "threshold"),
    )
    return {dim: array.sizes[dim] for dim in dims}


def _facets(labels: Labels) -> list[str]:
    """Return the dimensions that get panels of their own, so that each has few enough rows."""
    rows = row_count(labels)
    facets: list[str] = []
    sizes = _row_sizes(labels, next(iter(labels.data.values())))
    for dim in (dim for dim in GROUPS if dim in sizes):
        if rows > MOST_ROWS:
            rows //= sizes[dim]
            facets.insert(0, dim)
    return facets


def _rows(
    labels: Labels, values: xr.DataArray, first: str, baseline: str, facets: list[str]
) -> list[Row]:
    perfect = cards.perfect_score(values)
    ours, theirs = (
        abs(cards.central(values).sel(source=row, drop=True) - perfect) for row in (first, baseline)
    )
    change = 100 * (ours / theirs.where(theirs > 0) - 1)
    sure = xr.zeros_like(change, bool)
    is_skill = values["source"].attrs.get("skill_against") == baseline
    tests = [
        row for row in (*[SKILL] * is_skill, f"{first} - {baseline}") if row in values["source"]
    ]
    if "bound" in values.dims and tests and cards.is_one_sided(values):
        sure = cards.excludes_zero(values.sel(source=tests[0]))
    sizes, rows = _row_sizes(labels, values), []
    for index in np.ndindex(*sizes.values()):
        at = dict(zip(sizes, index, strict=True))
        part = values.isel(at).drop_vars(facets)
        subject = text.joined(
            text.quantity(part, is_result=True), cards.Measure.of(part).event, by=" "
        )
        label = text.joined(subject, caption(labels, part, at, is_brief=True))
        rows.append(Row(label, *(np.atleast_1d(v.isel(at).values) for v in (change, sure))))
    return rows


def _row_names(blocks: list[list[Row]]) -> tuple[str, list[RowNames]]:
    """Return what holds for every row, and what tells the rows of each panel apart."""
    common, own = text.split_common([row.label for rows in blocks for row in rows])
    rest = iter(own)
    return common, [RowNames.of([next(rest) for _ in rows]) for rows in blocks]


def _draw(panel: Axes, rows: list[Row], scale: Scale, with_numbers: bool, inches: float) -> None:
    change, sure = np.array([r.change for r in rows]), np.array([r.is_significant for r in rows])
    y, x = np.meshgrid(*map(np.arange, change.shape), indexing="ij")
    edges = [np.arange(size + 1) - 0.5 for size in change.shape[::-1]]
    panel.pcolormesh(*edges, change, edgecolors="w", linewidth=0.5, **scale.style)
    ink = np.where(np.abs(change) >= PERCENTS[-2], "w", "k")
    aside = 0.13 / max(inches, CELL[0]) if with_numbers else 0
    for mark, chosen in zip(MARKS, (sure & (change < 0), sure & (change > 0)), strict=True):
        style: dict[str, Any] = {"marker": mark, "linewidths": 0, "gid": MARKS[mark]}
        panel.scatter(x[chosen] + aside, y[chosen], 13, ink[chosen].tolist() or "k", **style)
    for row, column in np.argwhere(np.isfinite(change)) if with_numbers else ():
        where = column - 0.3 * aside * sure.any(), row
        style = {"ha": "center", "va": "center_baseline", "color": ink[row, column]}
        panel.text(*where, _percent(change[row, column]), fontsize="x-small", **style)
    panel.set(xlim=edges[0][[0, -1]], ylim=edges[1][[-1, 0]])
    panel.spines[:].set_visible(False)
    panel.tick_params(length=0)


def _percent(change: float) -> str:
    if change > 999:
        return ">999"
    number = f"{change:+.1f}" if abs(change) < 0.95 else f"{change:+.0f}"
    return "0" if float(number) == 0 else number.replace("-", "\N{MINUS SIGN}")


def label_columns(
    panel: Axes, labels: Labels, dim: str | None, inches: float, is_lowest: bool
) -> None:
    if dim is None:
        panel.set_xticks([])
    elif dim in labels.lead_dims:
        lead = labels.data[labels.naming.lead_time]
        (numbers, title), step = lead_numbers(lead), lead_step(lead)
        shown = np.arange(len(numbers))
        if inches < 0.07 * max(len(f"{number:g}") for number in numbers) + 0.08:
            whole = np.flatnonzero(numbers % step == 0) if step else shown[:0]
            shown = whole if len(whole) > 1 else shown[:: -(-len(shown) // 6)]
        panel.set_xticks(shown, [f"{numbers[n]:.4g}" for n in shown])
        panel.set_xlabel(title * is_lowest)
    else:
        names = [text.literal(text.label_of(label)) for label in labels.data[dim]]
        slanted: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        panel.set_xticks(range(len(names)), names, **(slanted if max(map(len, names)) > 4 else {}))
