"""One forecast beside its truth, above the scores of all of them."""

from __future__ import annotations

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from xflowcast.data.axes import find_plane
from xflowcast.data.names import INIT_TIME, LEAD_TIME, MEMBER
from xflowcast.data.units import units_of
from xflowcast.plots.scorecard import plot
from xflowcast.plots.text import lead_axis, literal, with_units
from xflowcast.scores.alignment import align
from xflowcast.scores.forecast import Forecast


def overview(forecast: xr.Dataset, truth: xr.Dataset, card: xr.Dataset, title: str) -> Figure:
    """Draw the first variable, at its first level, from the first start."""
    name = next(iter(card.data_vars))
    first = forecast[[name]].isel({INIT_TIME: [0]})
    observed = align(Forecast.of(first, {}, None), truth, "the truth").as_forecast().data
    plane = find_plane(first, (INIT_TIME, MEMBER, LEAD_TIME)).dims
    drawn = (MEMBER, LEAD_TIME, *(plane if len(plane) == 2 else ()))
    place = {dim: 0 for dim in first.dims if dim not in drawn}
    members, real = (
        data[name].isel(place).transpose(*drawn).compute() for data in (first, observed)
    )

    figure = plt.figure(figsize=(11, 6.4), layout="constrained")
    figure.suptitle(literal(title))
    top, bottom = figure.subfigures(2, 1, height_ratios=(1.15, 1), squeeze=False)[:, 0]
    label = with_units(name, units_of(members))
    if len(plane) == 2:
        _maps(top, members, real[0], label)
    else:
        _plume(top.subplots(), members, real[0], label)
    plot(card[[name]].isel(place, missing_dims="ignore"), figure=bottom)
    return figure


def _maps(figure: FigureBase, members: xr.DataArray, real: xr.DataArray, label: str) -> None:
    leads, axis = lead_axis(members[LEAD_TIME])
    last, real = members.isel({LEAD_TIME: -1}), real.isel({LEAD_TIME: -1})
    fields = {
        "truth": real,
        "ensemble mean": last.mean(MEMBER),
        "member 0": last[0],
        "member 1": last[1],
    }
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for panel, (title, field) in zip(panels.flat, fields.items(), strict=True):
        field = field.reset_coords(drop=True).sortby(
            [dim for dim in field.dims if dim in field.coords]
        )
        y, x = (field[dim] for dim in field.dims)
        mesh = panel.pcolormesh(
            x,
            y,
            field,
            vmin=float(real.min()),
            vmax=float(real.max()),
            cmap="RdYlBu_r",
            shading="gouraud",
        )
        panel.set_title(f"{title}, {axis} {leads[-1]:g}", fontsize="medium")
        panel.set(xlabel=literal(x.name), ylabel=literal(y.name))
        panel.label_outer()
    figure.colorbar(mesh, ax=panels, label=label, pad=0.01)


def _plume(panel: Axes, members: xr.DataArray, real: xr.DataArray, label: str) -> None:
    leads, axis = lead_axis(members[LEAD_TIME])
    lines = panel.plot(leads, members.T, color="C0", alpha=0.4, linewidth=0.8)
    lines += panel.plot(leads, real, "ko-", markersize=3)
    panel.legend([lines[0], lines[-1]], ["members", "truth"], frameon=False)
    panel.set(xlabel=axis, ylabel=label)
