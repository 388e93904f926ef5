"""Colour scales in steps, between round numbers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator, PercentFormatter, ScalarFormatter

from xflowcast.errors import InputError
from xflowcast.labels.quantities import is_anomaly
from xflowcast.plots.parts.text import wrapped

Extend = Literal["neither", "min", "max", "both"]
Fields = Iterable[xr.DataArray]

STEPS, MOST_TICKS = 16, 9
OUTLYING = 0.005  # the share at each end that may lie beyond a scale, in its arrows
MISSING = "0.85"
WET = ("precip", "rain", "snow", "humid", "moisture", "runoff", "discharge", "cloud", "ice")
CHANCES = np.array([0, 0.05, *np.arange(1, 10) / 10, 0.95, 1])


@dataclass(frozen=True)
class Scale:
    """One of `colours` between each two `edges`, and one for each end that is extended."""

    edges: np.ndarray
    colours: np.ndarray
    extend: Extend = "neither"
    is_share: bool = False
    missing: str = MISSING

    @classmethod
    def of(cls, edges: np.ndarray, palette: str, extend: Extend) -> Scale:
        count = len(edges) - 1 + {"neither": 0, "both": 2}.get(extend, 1)
        return cls(edges, colormaps[palette](np.linspace(0.03, 0.94, count)), extend)

    @classmethod
    def spanning(cls, fields: Fields, palette: str, least: float | None = None) -> Scale:
        values = finite(fields)
        low, high = np.quantile(values, [OUTLYING, 1 - OUTLYING])
        low, high = (low, high) if high > low else (values.min(), values.max())
        edges = _round_edges(low if least is None else least, high, STEPS)
        return cls.of(edges, palette, _extend(values.min() < edges[0], values.max() > edges[-1]))

    @classmethod
    def centred(
        cls, fields: Fields, palette: str = "RdBu_r", centre: float = 0.0, widest: float = np.inf
    ) -> Scale:
        away = np.abs(finite(fields) - centre)
        reach = min(np.quantile(away, 1 - 4 * OUTLYING) or away.max(), widest)
        half = _round_edges(0, reach, STEPS // 2)
        return cls.mirrored(half[1:], palette, centre, bool(away.max() > half[-1]))

    @classmethod
    def mirrored(cls, half: np.ndarray, palette: str, centre: float, is_open: bool) -> Scale:
        """Leave one pale step round the centre, so that a tiny difference shows no sign."""
        edges = centre + np.r_[-half[::-1], half]
        count = len(edges) - 1 + 2 * is_open
        colours = colormaps[palette](np.linspace(0.04, 0.96, count))
        return cls(edges, colours, _extend(is_open, is_open))

    @classmethod
    def for_values(cls, fields: list[xr.DataArray]) -> Scale:
        """Suit what is measured: an anomaly, an amount of water, or anything else."""
        values, first = finite(fields), fields[0]
        if is_anomaly(first) or min(-values.min(), values.max()) > 0.5 * np.abs(values).max():
            return cls.centred(fields)
        if is_wet(first):
            return cls.spanning(fields, "YlGnBu", 0 if values.min() <= 0 else None)
        return cls.spanning(fields, "RdYlBu_r")

    @classmethod
    def for_chances(cls) -> Scale:
        colours = colormaps["YlGnBu"](np.linspace(0, 0.68, len(CHANCES) - 1))
        colours[0] = 1.0
        return cls(CHANCES, colours, is_share=True)

    @property
    def style(self) -> dict[str, Any]:
        palette = ListedColormap(self.colours).with_extremes(bad=self.missing)
        return {"cmap": palette, "norm": BoundaryNorm(self.edges, palette.N, extend=self.extend)}

    def add_bar(self, panels: list[Axes], label: str, **placing: Any) -> Colorbar:
        placing = placing or {"ax": panels, "pad": 0.02, "aspect": 18}
        spacing = "proportional" if self.is_share else "uniform"
        bar = panels[0].figure.colorbar(ScalarMappable(**self.style), spacing=spacing, **placing)
        bar.set_label(wrapped(label, 30 if bar.orientation == "vertical" else 70))
        bar.ax.tick_params(labelsize="small")
        bar.minorticks_off()
        if self.is_share:
            bar.set_ticks([edge for edge in self.edges if round(edge * 100) % 20 == 0])
            bar.formatter = PercentFormatter(1, decimals=0)
        else:
            steps = np.rint(self.edges / np.diff(self.edges).min())
            bar.set_ticks(self.edges[(steps % 2 == 0) | (len(steps) <= MOST_TICKS)].tolist())
            bar.formatter = ScalarFormatter(useOffset=False, useMathText=True)
            bar.formatter.set_powerlimits((-3, 6))
        return bar


def is_wet(array: xr.DataArray) -> bool:
    keys = ("quantity", "long_name", "standard_name")
    words = " ".join(str(array.attrs.get(key, "")) for key in keys).casefold()
    return array.name in ("pr", "tp", "prcp") or any(w in f"{words} {array.name}" for w in WET)


def finite(fields: Fields) -> np.ndarray:
    values = np.concatenate([field.values.ravel() for field in fields]).astype("f8")
    if not np.isfinite(values).any():
        raise InputError("There are no values to draw at this start and lead. Select another.")
    return values[np.isfinite(values)]


def _round_edges(low: float, high: float, steps: int) -> np.ndarray:
    high = high if high > low else low + (abs(low) or 1)
    return np.asarray(MaxNLocator(steps, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))


def _extend(below: bool, above: bool) -> Extend:
    return ("both" if above else "min") if below else ("max" if above else "neither")
