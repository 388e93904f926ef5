"""One panel for each kind of score. Each takes what is left once a place has been chosen."""

from __future__ import annotations

from textwrap import fill

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from xflowcast.labels.units import units_of
from xflowcast.plots.panels import add_legend
from xflowcast.plots.text import lead_axis, literal, with_units

TITLES = {
    "crps": "CRPS",
    "rmse": "RMSE",
    "mae": "MAE",
    "acc": "ACC",
    "spread_skill": "spread / skill",
}
IDEALS = {"spread_skill": 1.0, "bias": 0.0}
MOST_MARKERS, LABEL_WIDTH = 40, 28
GUIDE = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


def by_lead(
    panel: Axes, values: xr.DataArray, lead: str, metric: str, units: object, legend: bool
) -> None:
    (x, axis), lines = lead_axis(values[lead]), {}
    for n, (source, curve) in enumerate(_sources(values).items()):
        central = curve.sel(bound="value") if "bound" in curve.dims else curve
        style = "--" if n else "o-" if len(x) <= MOST_MARKERS else "-"
        (lines[source],) = panel.plot(x, central, style, color=f"C{n}", markersize=3)
        if "bound" in curve.dims:
            low, high = curve.sel(bound=["lower", "upper"]).transpose("bound", lead)
            panel.fill_between(x, low, high, color=f"C{n}", alpha=0.15, linewidth=0)
    if metric in IDEALS:
        panel.axhline(IDEALS[metric], **GUIDE)  # type: ignore[arg-type]
    label = with_units(TITLES.get(metric, metric.replace("_", " ")), units)
    panel.set(xlabel=axis, ylabel=fill(label, LABEL_WIDTH))
    if legend and len(lines) > 1:
        add_legend(panel, lines)


def ranks(panel: Axes, values: xr.DataArray) -> None:
    panel.bar(values["rank"], values, width=0.9)
    panel.axhline(1 / len(values), color="k", linewidth=0.8)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlabel="rank of the truth", ylabel="relative frequency")


def reliability(panel: Axes, values: xr.DataArray) -> None:
    """A marker's area follows its share of the forecasts."""
    x, y, share = values.sel(
        statistic=["mean_probability", "observed_frequency", "share"]
    ).transpose("statistic", ...)
    panel.plot(x[share > 0], y[share > 0])
    panel.scatter(x, y, 6 + 200 * np.nan_to_num(share), clip_on=False)
    panel.axline((0, 0), (1, 1), **GUIDE)  # type: ignore[arg-type]
    panel.set(xlabel="forecast probability", ylabel="observed frequency", xlim=(0, 1), ylim=(0, 1))


def spectrum(panel: Axes, values: xr.DataArray) -> None:
    waves = values.isel(wavenumber=values["wavenumber"].values > 0)
    lines = {
        source: panel.loglog(curve["wavenumber"], curve, "k--" if n else "C0-")[0]
        for n, (source, curve) in enumerate(_sources(waves).items())
    }
    panel.xaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter=ScalarFormatter(),
        minor_formatter=NullFormatter(),
    )
    panel.set(xlabel="zonal wavenumber", ylabel=with_units("power", units_of(values)))
    if len(lines) > 1:
        add_legend(panel, lines)


def _sources(values: xr.DataArray) -> dict[str, xr.DataArray]:
    """Return each forecast's curve, without the differences between them."""
    if "source" not in values.dims:
        return {"": values}
    names = [str(name) for name in values["source"].values]
    return {
        literal(name): values.isel(source=n)
        for n, name in enumerate(names)
        if not name.startswith(f"{names[0]} - ")
    }
