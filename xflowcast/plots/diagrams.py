"""Rank histograms, reliability diagrams, ROC curves and spectra."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from xflowcast.labels.reading import Labels
from xflowcast.labels.units import units_of
from xflowcast.plots.parts import cards, text
from xflowcast.plots.parts.panels import (
    BELOW,
    GUIDE,
    add_legend,
    colour,
    make_panels,
    set_title,
    tidy,
)
from xflowcast.plots.parts.selection import split

Curves = dict[str, xr.DataArray]
STRIP = 0.3  # the room for sharpness under a reliability diagram, in its own heights
FIFTHS = np.linspace(0, 1, 6)


@dataclass(frozen=True)
class Diagram:
    """How to draw one panel. `draw` gets a curve for each lead, or one if they cannot share it."""

    draw: Callable[[Axes, Curves, str | None], None]
    dims: tuple[str, ...]
    size: tuple[float, float]
    shares_leads: bool


def find_diagram(data: xr.Dataset) -> Diagram | None:
    if "rank" in data.dims:
        return Diagram(_ranks, ("rank",), (3.0, 2.5), False)
    if "wavenumber" in data.dims:
        return Diagram(_spectrum, ("wavenumber", "source"), (3.2, 2.7), False)
    if {"probability", "statistic"} <= set(data.dims):
        is_roc = "hit_rate" in data["statistic"]
        size = (4.0, 3.9) if is_roc else (4.0, 5.1)
        return Diagram(_roc if is_roc else _reliability, ("probability", "statistic"), size, True)
    return None


def draw_diagram(
    labels: Labels, diagram: Diagram, name: str | None, ax: Axes | None, figure: FigureBase | None
) -> FigureBase:
    leads = labels.lead_dims if diagram.shares_leads else ()
    parts = [
        p for array in labels.data.values() for p in split(labels, array, (*diagram.dims, *leads))
    ]
    figure, panels = make_panels(len(parts), 4, diagram.size, ax, figure)
    captions = []
    alike: dict[Hashable, list[Axes]] = {}
    for panel, (part, caption) in zip(panels, parts, strict=True):
        curves = {"": part}
        if leads:
            each = part.transpose(*leads, ...)
            curves = {text.lead_text(curve[labels.naming.lead_time]): curve for curve in each}
        diagram.draw(panel, curves, name)
        tidy(panel)
        alike.setdefault(part.name, []).append(panel)
        subject = text.quantity(part, is_result=True)
        event = text.joined(subject, text.event_of(part), by=" ")
        captions.append(text.joined(event, caption.removeprefix(subject).removeprefix(", ")))
    for group in alike.values():  # one scale for each variable, so that its panels compare
        limits = np.array([panel.get_ylim() for panel in group])
        for panel in group:
            panel.set_ylim(limits.min(), limits.max())
    common, own = text.split_common(captions) if len(panels) > 1 else ("", captions)
    for panel, caption in zip(panels, own, strict=True):
        set_title(panel, caption)
    if common:
        set_title(figure, common)
    return figure


def _ranks(panel: Axes, curves: Curves, name: str | None) -> None:
    (values,) = curves.values()
    panel.bar(values["rank"], values, width=0.9, color=colour(0))
    panel.axhline(1 / len(values), color="k", linewidth=0.8, linestyle="--")
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    panel.set(xlabel="Rank of the truth", ylabel="Relative frequency")
    panel.margins(x=0.02)


def _statistics(curve: xr.DataArray, *names: str) -> np.ndarray:
    return curve.sel(statistic=list(names)).transpose("statistic", ...).values


def _reliability(panel: Axes, curves: Curves, name: str | None) -> None:
    """Sharpness, the share of the forecasts in each bin, is in a strip under the diagram."""
    strip = panel.inset_axes((0, -STRIP, 1, 0.8 * STRIP), transform=panel.transData)
    entries: dict[str, Any] = {}
    rates, middles = [], _bin_middles(curves)
    for n, (label, curve) in enumerate(curves.items()):
        x, y, share = _statistics(curve, "mean_probability", "observed_frequency", "share")
        used, width = share > 0, 0.8 / (len(x) * len(curves))
        (entries[label],) = panel.plot(
            x[used], y[used], "o-", color=colour(n), markersize=4, clip_on=False
        )
        centres = middles + (n - (len(curves) - 1) / 2) * width
        strip.bar(centres, share, width, color=colour(n))
        rates.append(np.nansum(y * share))
    rate = float(np.mean(rates))
    panel.plot([0, 1], [0, 1], **GUIDE)
    (entries[f"Base rate, {100 * rate:.2g}%"],) = panel.plot([0, 1], [rate] * 2, ":", **GUIDE)
    # A point in the shaded part adds to the Brier skill against the base rate.
    x = np.array([0, rate, rate, 1])
    entries["Adds skill"] = panel.fill_between(
        x, (x + rate) / 2, [0, 0, 1, 1], color="0.94", linewidth=0, zorder=0
    )
    entries.pop("", None)
    add_legend(panel, entries, ncols=3, columnspacing=1.0, handlelength=1.6, **BELOW)
    panel.set(xlim=(0, 1), ylim=(-STRIP, 1), xticks=FIFTHS, yticks=FIFTHS, aspect="equal")
    panel.set_xlabel("Forecast probability")
    panel.set_ylabel("Observed frequency", y=(0.5 + STRIP) / (1 + STRIP))
    panel.spines["left"].set_bounds(0, 1)
    panel.hlines(0, 0, 1, color="k", linewidth=0.8)
    strip.set(xlim=(0, 1), xticks=[], yscale="log", ylim=(5e-4, 1), ylabel="Share")
    strip.set_yticks([0.001, 0.01, 0.1, 1], ["0.1%", "1%", "10%", ""])
    strip.minorticks_off()
    strip.tick_params(labelsize="x-small")
    tidy(strip)


def _bin_middles(curves: Curves) -> np.ndarray:
    """Return where each bin's bars go: under its points, but whole inside the strip."""
    x, share = np.stack([_statistics(c, "mean_probability", "share") for c in curves.values()], 1)
    used, margin = np.nansum(share, 0), 0.4 / x.shape[1]
    return (np.nansum(x * share, 0) / np.where(used > 0, used, 1)).clip(margin, 1 - margin)


def _roc(panel: Axes, curves: Curves, name: str | None) -> None:
    entries = {}
    for n, (label, curve) in enumerate(curves.items()):
        x, y = _statistics(curve, "false_alarm_rate", "hit_rate")
        style = "o-" if len(x) < 60 else "-"
        (line,) = panel.plot(x, y, style, color=colour(n), markersize=3, clip_on=False)
        entries[text.capitalised(text.joined(label, f"area {abs(np.trapezoid(y, x)):.2f}"))] = line
    panel.plot([0, 1], [0, 1], **GUIDE)
    panel.set(
        xlim=(0, 1), ylim=(0, 1), xlabel="False-alarm rate", ylabel="Hit rate", aspect="equal"
    )
    add_legend(panel, entries, loc="lower right")


def _spectrum(panel: Axes, curves: Curves, name: str | None) -> None:
    (values,) = curves.values()
    waves = values.isel(wavenumber=values["wavenumber"].values > 0)
    sources = {
        cards.model_label(waves, row, name): waves.sel(source=row) for row in cards.models(waves)
    }
    lines = {
        source: panel.loglog(
            curve["wavenumber"], curve, "--" if n else "-", color="k" if n else colour(0)
        )[0]
        for n, (source, curve) in enumerate((sources or {"": waves}).items())
    }
    panel.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter=ScalarFormatter(),
        minor_formatter=NullFormatter(),
    )
    panel.set(
        xlabel="Zonal wavenumber", ylabel=text.literal(text.with_units("Power", units_of(values)))
    )
    if len(lines) > 1:
        add_legend(panel, lines)
