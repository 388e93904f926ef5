"""A forecast at one place, after the observations that led up to it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from scipy.special import ndtri

from xflowcast.errors import InputError, XflowcastWarning
from xflowcast.labels import calendars
from xflowcast.labels.axes import Labelled
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.naming import read_leads
from xflowcast.labels.reading import Labels
from xflowcast.labels.thresholds import THRESHOLD, Threshold
from xflowcast.limits import Names, as_names
from xflowcast.plots.parts.panels import (
    BELOW,
    COLOURS,
    GUIDE,
    add_legend,
    make_panels,
    set_title,
    tidy,
)
from xflowcast.plots.parts.text import lead_scale, split_common, with_units, wrapped
from xflowcast.plots.parts.threshold_lines import draw_thresholds, threshold_lines
from xflowcast.plots.parts.ticks import date_ticks, lead_numbers, lead_ticks
from xflowcast.plots.parts.view import Units, View, only, read
from xflowcast.scores.engine.alignment import Aligned, align_record
from xflowcast.scores.engine.keywords import Period, RoleNames
from xflowcast.scores.engine.operands import choose_chunks
from xflowcast.scores.engine.seasons import category_edges

OUTER, INNER = (0.1, 0.9), (0.25, 0.75)
PAST = 0.6  # of the forecast's length
MOST_LINES, MOST_MARKERS, MOST_VARIABLES = 50, 60, 6
BLUE, NORMAL = COLOURS[0], "#F1EBDD"


def plot_meteogram(
    forecast: Labelled,
    record: Labelled | None = None,
    *,
    variables: Names = None,
    units: Units = None,
    threshold: Threshold | None = None,
    normal: bool = True,
    figure: FigureBase | None = None,
    names: RoleNames = None,
    period: Period = None,
    **where: Any,
) -> FigureBase:
    """Draw each variable at one place by date: observations, then the median and quantile bands.

    Parameters
    ----------
    forecast : Dataset or DataArray
        With members or `moment`, along a lead. Only what is drawn is computed.
    record : Dataset or DataArray, optional
        Observations. They may end at the forecast's start, or go on through it.
    variables : str or list of str, optional
        A panel for each. The default is the first six.
    units : str or dict, optional
        To show the values in, such as "degC", or by variable, as in ``{"pr": "mm/day"}``.
    threshold : float, str, list, dict, DataArray or Dataset, optional
        Draw a line at each, as `probability` takes them. A plain number is in the units shown.
        One with units goes on the panels that it suits.
    normal : bool
        Shade the record's 10 to 90% range for the season and hour, if it is long enough for that.
    figure : matplotlib Figure or SubFigure, optional
    names, period
        As for the scores.
    **where
        The place, by name as in ``station="Oslo"`` or by position as in ``lat=45, lon=-75``, and a
        label for any other dimension. A list gives a panel for each. The default is the latest
        start, the middle of the grid, and the first of anything else.

    Returns
    -------
    Figure
    """
    labels = read(forecast, record, names, period)
    threshold, where = _line_or_label(labels, threshold, where)
    start = labels.naming.init_time
    if start in labels.data.dims and not {start, "init_time"} & where.keys():
        where = where | {str(start): labels.data[start].values.max()}
    views = View.each(
        labels, as_names(variables) or labels.variables[:MOST_VARIABLES], where, "lead", units
    )
    lines = threshold_lines(views, threshold)
    figure, panels = make_panels(len(views), 1, (7.2, 1.75), figure=figure, margins=(0, 1.3))
    common, own = split_common([view.caption for view in views])
    entries: dict[str, Any] = {}
    for panel, view, caption, limits in zip(panels, views, own, lines, strict=True):
        entries |= _draw(panel, view, record, normal, with_members=False)
        draw_thresholds(panel, view, limits)
        set_title(panel, caption)
    starts = {view.at.get(str(start)) for view in views}
    if len(starts) == len({panel.get_xlim() for panel in panels}) == 1:
        for panel in panels[:-1]:
            panel.tick_params(labelbottom=False)
            panel.set_xlabel("")
    figure.align_ylabels(panels)
    set_title(figure, common)
    _legend_below(panels[-1], entries)
    return figure


def plot_plume(
    forecast: Labelled,
    truth: Labelled | None = None,
    *,
    variable: str | None = None,
    units: Units = None,
    threshold: Threshold | None = None,
    normal: bool = True,
    ax: Axes | None = None,
    names: RoleNames = None,
    period: Period = None,
    **where: Any,
) -> Axes:
    """Draw one panel of a meteogram, with the mean and up to 50 members as lines.

    Parameters
    ----------
    forecast, truth, units, threshold, normal, names, period
        As for `plot_meteogram`, where the truth is called the record.
    variable : str, optional
        The default is the first.
    ax : matplotlib Axes, optional
    **where
        As for `plot_meteogram`, but the default is the first start.

    Returns
    -------
    Axes
        Its ticks are dates, and its x values are leads.
    """
    labels = read(forecast, truth, names, period)
    threshold, where = _line_or_label(labels, threshold, where)
    view = only(
        View.each(
            labels, [labels.variables[0] if variable is None else variable], where, "lead", units
        )
    )
    (limits,) = threshold_lines([view], threshold)
    (panel,) = make_panels(1, 1, (7.2, 3.2), ax)[1]
    entries = _draw(panel, view, truth, normal, with_members=True)
    draw_thresholds(panel, view, limits)
    set_title(panel, view.caption)
    _legend_below(panel, entries)
    return panel


def _line_or_label(
    forecast: Labels, threshold: Threshold | None, where: dict[str, Any]
) -> tuple[Threshold | None, dict[str, Any]]:
    """Of probabilities with a list of thresholds, `threshold` selects, as any dimension does."""
    if threshold is not None and THRESHOLD in forecast.data.dims:
        return None, where | {THRESHOLD: threshold}
    return threshold, where


def _draw(
    panel: Axes, view: View, record: Labelled | None, normal: bool, with_members: bool
) -> dict[str, Any]:
    lead = view.members[view.whole.naming.lead_time]
    leads, entries = lead_numbers(lead)[0], {}
    seen = None if record is None else _Observed.of(view, record, normal)
    if len(view.members) > 1:
        if with_members and not view.is_moments:
            lines = view.members.values[:MOST_LINES].T
            entries["Members"] = panel.plot(leads, lines, color=BLUE, alpha=0.35, linewidth=0.5)[0]
        for band, alpha in ((OUTER, 0.2), (INNER, 0.35)):
            entries[_range_text(band)] = _band(panel, leads, _quantiles(view, band), BLUE, alpha)
    is_mean = with_members or len(view.members) == 1
    middle = view.mean.values if is_mean else _quantiles(view, [0.5])[0]
    name = "Forecast" if len(view.members) == 1 else "Mean" if is_mean else "Median"
    (entries[name],) = panel.plot(
        leads, middle, color=BLUE, linewidth=1.8, marker="o" if len(leads) == 1 else ""
    )
    first = min(leads.min(), 0)
    if seen is not None:
        if seen.leads[0] < first:
            first = seen.leads[0]
            panel.vlines(0, 0, 1, transform=panel.get_xaxis_transform(), **GUIDE)
        if seen.normal is not None:
            shaded = _band(panel, seen.leads, seen.normal, NORMAL, 1.0, zorder=0)
            entries[f"Normal, {_range_text(OUTER)}"] = shaded
        if np.isfinite(seen.values).any():
            size = 3 if len(seen.leads) <= MOST_MARKERS else 1.5
            (entries["Observed"],) = panel.plot(
                seen.leads, seen.values, "ko-", markersize=size, linewidth=1
            )
    margin = 0.015 * (leads.max() - first or 1)
    panel.set_xlim(first - margin, leads.max() + margin)
    _time_axis(panel, view, lead)
    panel.set_ylabel(wrapped(with_units(view.quantity, view.units), 32 if with_members else 20))
    panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 6), useMathText=True)
    panel.grid(axis="x", color="0.5", alpha=0.2, linewidth=0.5)
    tidy(panel)
    return entries


def _quantiles(view: View, levels: Sequence[float]) -> np.ndarray:
    if view.is_moments:
        return view.mean.values + ndtri(levels)[:, None] * view.spread.values
    return np.quantile(view.members.values, levels, axis=0)


def _band(
    panel: Axes, x: np.ndarray, ends: np.ndarray, colour: str, alpha: float, zorder: int = 1
) -> Any:
    """One lead alone would have no width, so it gets a bar."""
    if len(x) == 1:
        return panel.vlines(x, *ends, color=colour, alpha=alpha, linewidth=12, zorder=zorder)
    return panel.fill_between(x, *ends, color=colour, alpha=alpha, linewidth=0, zorder=zorder)


def _range_text(band: tuple[float, float]) -> str:
    return f"{100 * band[0]:g} to {band[1]:.0%}"


def _legend_below(panel: Axes, entries: dict[str, Any]) -> None:
    inches = panel.figure.bbox.width / panel.figure.dpi
    columns = len(entries) if inches * panel.get_position().width > 5 else 3
    add_legend(panel, entries, ncols=columns, columnspacing=1.2, handlelength=1.5, **BELOW)


def _time_axis(panel: Axes, view: View, lead: xr.DataArray) -> None:
    start, unit = view.whole.naming.init_time, read_leads(lead)[1]
    origin = view.members[start] if start in view.members.coords else None
    if (
        origin is None
        or origin.ndim
        or unit == "number"
        or not calendars.holds_dates(origin.values)
    ):
        lead_ticks(panel, lead)
    else:
        date_ticks(panel, origin.values, unit, lead_scale(lead)[0])


@dataclass(frozen=True)
class _Observed:
    """A record at a forecast's leads and at some negative ones, with the ends of its normal."""

    leads: np.ndarray
    values: np.ndarray
    normal: np.ndarray | None = None

    @classmethod
    def of(cls, view: View, record: Labelled, normal: bool) -> _Observed:
        whole = view.whole
        lead = whole.data[whole.naming.lead_time]
        leads, other = lead_numbers(lead)[0], Labels.of(record, "the truth", whole.names)
        is_series = len(other.time_dims) == 1 and other.valid and not other.lead_dims
        if not is_series or whole.naming.init_time not in whole.data.coords or not whole.valid:
            return cls(leads, view.truth(record).values)
        twice, back = _with_earlier_start(view)
        twice, record = _at_place(view, align_record(twice, record, "the truth"), record)
        values = _by_lead(align_record(twice, record, "the truth"), view.name)[0]
        if np.isnan(values).all():
            return cls(leads, view.truth(record).values)  # which says why no time matches
        both = np.r_[leads - back / lead_scale(lead)[0], leads]
        order = np.argsort(both)
        earliest = min(both[np.isfinite(values)].min(), leads.min())
        shown = order[both[order] >= max(-PAST * leads.max(), earliest)]
        ends = _normal(twice, record, view.name) if normal else None
        if ends is not None and read_leads(lead)[1] == "seconds":
            ends = _without_steps(ends, both * lead_scale(lead)[0])
        ends = None if ends is None else view.convert.apply(ends[:, shown])
        return cls(both[shown], view.convert.apply(values[shown]), ends)


def _with_earlier_start(view: View) -> tuple[Labels, float]:
    """Add a start from which the same leads end at the real one, and say how far back it is.

    The past is then matched as the future is, with the same windows, periods and units.
    """
    whole = view.whole
    start, data = str(whole.naming.init_time), whole.data
    leads, unit = read_leads(data[whole.naming.lead_time])
    spacing = np.diff(np.unique(leads)).min() if len(leads) > 1 else leads[0] or 1
    back = float(spacing * np.ceil(leads.max() / spacing + (leads.min() <= 0) - 1e-6))
    data = data.isel({dim: n for dim, n in view.at.items() if dim in whole.time_dims})
    times = calendars.shift(data[start].values[None], np.array([-back, 0]), unit)
    units = {key: value for key, value in data[start].attrs.items() if key == "units"}
    data = data.drop_vars([start, str(whole.naming.valid_time)], errors="ignore").drop_attrs(
        deep=False
    )
    moving = data[view.name].expand_dims({start: 2})
    data = data.assign({view.name: moving}).assign_coords({start: (start, times, units)})
    return whole.with_data(data, valid_time=None), back


def _at_place(view: View, matched: Aligned, record: Labelled) -> tuple[Labels, Labelled]:
    """Cut a forecast and a record that were matched whole, so that only one place is read."""
    forecast = matched.forecast
    ours = {dim: [n] for dim, n in view.at.items() if dim not in view.whole.time_dims}
    theirs = {dim: order[ours[own]] for dim, (own, order) in matched.axes.items() if own in ours}
    return forecast.with_data(forecast.data.isel(ours)), record.isel(theirs, missing_dims="ignore")


def _by_lead(matched: Aligned, name: str) -> np.ndarray:
    """Return (value, lead) at one place, with the leads of both starts in a row."""
    forecast = matched.forecast
    shape, times = forecast.members(name), (forecast.naming.init_time, *forecast.lead_dims)
    taken = matched.take(name, choose_chunks(shape, (ENSEMBLE,)))
    taken = taken.set_dims({**taken.sizes, **{dim: shape.sizes[dim] for dim in times}})
    return taken.transpose(..., *times).values.reshape(-1, 2 * shape.sizes[times[1]])


def _without_steps(ends: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Average over five days at the same hour, since the dates of a pentad share one normal."""
    days, total, count = seconds / calendars.DAY, np.zeros(ends.shape), np.zeros(ends.shape)
    order = np.argsort(days)
    for shift in range(-2, 3):
        found = order[np.searchsorted(days[order], days + shift - 1e-6).clip(max=len(days) - 1)]
        there = (np.abs(days[found] - days - shift) < 1e-6) & np.isfinite(ends[:, found])
        total, count = total + np.where(there, ends[:, found], 0), count + there
    return np.where(np.isfinite(ends), total / count.clip(min=1), np.nan)


def _normal(forecast: Labels, record: Labelled, name: str) -> np.ndarray | None:
    try:
        with warnings.catch_warnings(action="error", category=XflowcastWarning):
            edges = category_edges(forecast, record, OUTER)
    except (InputError, XflowcastWarning):  # the record lacks this season in other years
        return None
    ends = _by_lead(edges, name)
    return ends if np.isfinite(ends).any() else None
