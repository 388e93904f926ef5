"""Coastlines, if cartopy is installed and already has them. Nothing is downloaded."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

FILES = [f"shapefiles/natural_earth/physical/ne_{scale}_coastline.shp" for scale in ("50m", "110m")]


def add_coastlines(panel: Axes) -> None:
    """Draw them on axes of longitude and latitude, whichever way the longitudes are counted."""
    lines = [line + np.array([turn, 0]) for line in _read() for turn in (-360, 0, 360)]
    if lines:
        panel.add_collection(LineCollection(lines, colors="0.2", linewidths=0.5), autolim=False)


def _read() -> list[np.ndarray]:
    try:
        import cartopy
        from cartopy.io.shapereader import Reader
    except ImportError:
        return []
    folders = [Path(cartopy.config[key]) for key in ("pre_existing_data_dir", "data_dir")]
    present = [folder / name for name in FILES for folder in folders if (folder / name).exists()]
    shapes = Reader(present[0]).geometries() if present else ()
    return [np.array(part.coords) for shape in shapes for part in getattr(shape, "geoms", [shape])]
