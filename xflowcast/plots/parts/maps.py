"""Draw one field on a map: a regular grid, a curved one, or points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from scipy.ndimage import zoom

from xflowcast.errors import InputError
from xflowcast.labels.area import eastward
from xflowcast.labels.axes import Plane
from xflowcast.labels.units import units_of
from xflowcast.plots.parts.coasts import add_coastlines
from xflowcast.plots.parts.colours import Scale
from xflowcast.plots.parts.panels import make_panels
from xflowcast.plots.parts.text import literal, with_units
from xflowcast.plots.parts.ticks import degree_ticks

FINE = 200  # cells across, from which a grid looks smooth as it is
MOST_RINGED = 2000  # points that are large enough for an outline


@dataclass(frozen=True)
class Map:
    """Where values go. `order` sorts a regular grid, whose `x` and `y` have one dimension each."""

    x: np.ndarray
    y: np.ndarray
    order: Any
    axis_labels: tuple[str, str] | None  # None for degrees
    is_points: bool
    coastlines: bool
    smooth: bool

    @classmethod
    def of(cls, field: xr.DataArray, plane: Plane, coastlines: bool, smooth: bool = True) -> Map:
        on_earth, dims = bool(plane.latitude and plane.longitude), plane.dims
        if on_earth and field[plane.latitude].dims == field[plane.longitude].dims:
            y, x = (field[n].transpose(*dims).values for n in (plane.latitude, plane.longitude))
            x = _unbroken(x)
            # A curved grid round a pole or the whole globe has a seam, so it keeps its own axes.
            if x.ndim == 1 or all(np.abs(np.diff(x, axis=n)).max(initial=0) < 90 for n in (0, 1)):
                return cls(x, y, ..., None, x.ndim == 1, coastlines, smooth)
            on_earth = False
        names = (str(plane.latitude), str(plane.longitude)) if on_earth else dims
        y, x = (field[name].values for name in names)
        x = _unbroken(x) if names[1] == plane.longitude else x
        across, up = (literal(with_units(n, units_of(field[n]))) for n in names[::-1])
        order = np.ix_(np.argsort(y), np.argsort(x))
        labels = None if on_earth else (across, up)
        return cls(np.sort(x), np.sort(y), order, labels, False, coastlines, smooth)

    @property
    def limits(self) -> tuple[tuple[float, float], tuple[float, float]]:
        ends = [(float(np.nanmin(v)), float(np.nanmax(v))) for v in (self.x, self.y)]
        margin = (
            0.06 * max(*np.ptp(ends, axis=1), 1.0) * (self.is_points and self.x.size <= MOST_RINGED)
        )
        (west, east), (south, north) = ((low - margin, high + margin) for low, high in ends)
        if self.axis_labels is None:
            south, north = max(south, -90), min(north, 90)
        return (west, east), (south, north)

    @property
    def shape(self) -> float:
        """Height over width: true to distance in the middle, unless that makes a sliver."""
        across, up = np.ptp(self.limits, axis=1)
        if self.axis_labels is None:
            across *= max(np.cos(np.deg2rad(np.mean(self.limits[1]))), 0.2)
        ratio = up / across if up and across else 0.6
        return float(np.clip(ratio, 0.25, 1.5) if 0.1 < ratio < 10 else 0.6)

    def panels(
        self,
        count: int,
        columns: int,
        width: float,
        *,
        own_bars: bool = False,
        bar_below: bool = False,
        ax: Axes | None = None,
        figure: FigureBase | None = None,
    ) -> tuple[FigureBase, list[Axes]]:
        """Make room for some maps, each `width` inches wide unless it is tall."""
        width /= max(self.shape / 0.8, 1)
        size = (width + (0.85 if own_bars else 0.15), width * self.shape + 0.45)
        margins = (
            0.6 if own_bars or bar_below else 1.5,
            0.75 + 0.2 * bool(self.axis_labels) + 0.75 * bar_below,
        )
        figure, panels = make_panels(count, columns, size, ax, figure, margins)
        for n, panel in enumerate(panels):
            self._frame(panel, width)
            if ax is None:
                is_left, is_lowest = n % columns == 0, n + columns >= count
                panel.tick_params(labelleft=is_left, labelbottom=is_lowest)
                panel.yaxis.label.set_visible(is_left)
                panel.xaxis.label.set_visible(is_lowest)
        return figure, panels

    def shade(self, panel: Axes, field: xr.DataArray, scale: Scale) -> None:
        self._fill(panel, field.values[self.order].astype("f8"), scale)

    def shade_largest(
        self, panel: Axes, fields: xr.DataArray, ranks: xr.DataArray, scales: list[Scale]
    ) -> None:
        """Show, of several fields with a scale each, the one that ranks highest at each place.

        It is white where none reaches its scale, or where two are level. Grey may be one of
        the scales, so missing values are hatched.
        """
        values, ranked = (np.stack([x.values[self.order] for x in y]) for y in (fields, ranks))
        chart = self
        if self._is_smoothed(values[0]):
            factor = max(2 * FINE // max(values[0].shape), 1)
            values, ranked = (_refined(array, factor) for array in (values, ranked))
            x, y = (_refined(v[None], factor)[0] for v in (self.x, self.y))
            chart = replace(self, x=x, y=y, smooth=False)
        best = np.nan_to_num(ranked).argmax(0)
        chance = np.take_along_axis(values, best[None], 0)[0] + 1e-6
        runner_up, winner = np.sort(ranked, 0)[-2:]
        steps = np.stack([np.searchsorted(scale.edges[:-1], chance) for scale in scales])
        step = np.take_along_axis(steps, best[None], 0)[0]
        # Across a smoothed border two are always level somewhere, which would leave a white line.
        is_clear = (step > 0) & ((winner - runner_up > 1e-6) | (chart is not self))
        shades = np.where(is_clear, best * len(scales[0].colours) + step, 0)
        colours = np.concatenate([np.ones((1, 4)), *(scale.colours for scale in scales)])
        listed = Scale(np.arange(len(colours) + 1) - 0.5, colours, missing="none")
        if not self.is_points:
            panel.patch.set(hatch="////", edgecolor="0.6", linewidth=0)
        chart._fill(panel, np.where(np.isnan(chance), np.nan, shades), listed)

    def _is_smoothed(self, values: np.ndarray) -> bool:
        return (
            self.smooth and not self.is_points and 1 < min(values.shape) <= max(values.shape) < FINE
        )

    def _fill(self, panel: Axes, values: np.ndarray, scale: Scale) -> None:
        if self.is_points:
            self._dot(panel, values, scale)
            return
        style = scale.style
        panel.pcolormesh(self.x, self.y, values, shading="nearest", rasterized=True, **style)
        if self._is_smoothed(values):
            # Contours stop short of missing values, and there the cells beneath them show.
            reach = np.ptp(scale.edges)
            levels = np.r_[scale.edges[0] - reach, scale.edges, scale.edges[-1] + reach]
            colours = style["cmap"](style["norm"]((levels[1:] + levels[:-1]) / 2))
            inside = (values + 1e-7 * reach).clip(levels[0], levels[-1])
            panel.contourf(self.x, self.y, inside, levels, colors=colours).set_rasterized(True)

    def outline(self, panel: Axes, field: xr.DataArray, levels: np.ndarray, **style: Any) -> None:
        if self.is_points:
            raise InputError("Contours need a grid, but got points. Use plot_stamps or plot_maps.")
        panel.contour(self.x, self.y, field.values[self.order], levels, linestyles="-", **style)

    def add_coastlines(self, panel: Axes) -> None:
        if self.coastlines and self.axis_labels is None:
            add_coastlines(panel)

    def _dot(self, panel: Axes, values: np.ndarray, scale: Scale) -> None:
        """Stations stand apart, and the many points of a mesh overlap to fill the map."""
        known, room = np.isfinite(values), 72**2 * np.prod(panel.bbox.size) / panel.figure.dpi**2
        size = min(0.15 * room / len(values), 70)
        style: dict[str, Any] = {"edgecolors": "0.25", "linewidths": 0.4, "zorder": 2}
        if len(values) > MOST_RINGED:
            size, style = max(4 * room / len(values), 1), {"linewidths": 0, "rasterized": True}
        panel.scatter(self.x[known], self.y[known], size, values[known], **style, **scale.style)

    def _frame(self, panel: Axes, inches: float) -> None:
        for (low, high), set_limits in zip(
            self.limits, (panel.set_xlim, panel.set_ylim), strict=True
        ):
            ends = (low, high) if high > low else (low - 0.5, high + 0.5)
            set_limits(ends)  # type: ignore[operator]
        panel.set_box_aspect(self.shape)
        if self.axis_labels is None:
            degree_ticks(panel.xaxis, "EW", 1.7 * inches)
            degree_ticks(panel.yaxis, "NS", max(3 * inches * self.shape, 4))
        else:
            panel.set(xlabel=self.axis_labels[0], ylabel=self.axis_labels[1])


def _unbroken(longitudes: np.ndarray) -> np.ndarray:
    """Keep a region whole across the meridian at which its longitudes start again."""
    known = np.isfinite(longitudes)
    if np.diff(np.unique(longitudes[known])).max(initial=0) <= 180:
        return longitudes
    whole = longitudes.astype("f8")
    whole[known] = eastward(longitudes[known])
    return whole


def _refined(fields: np.ndarray, factor: int) -> np.ndarray:
    """Interpolate each field to a finer grid, which is missing where its nearest cell is."""
    factors, known = (1, *[factor] * (fields.ndim - 1)), np.isfinite(fields)
    total, weight = (
        zoom(array.astype("f8"), factors, order=1, mode="nearest")
        for array in (np.where(known, fields, 0), known)
    )
    return total / np.where(weight >= 0.5, weight, np.nan)
