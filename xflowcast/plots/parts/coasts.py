"""Coastlines from the files that cartopy has on disk, if it is installed. Nothing is downloaded."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.ndimage import zoom

FILES = [f"shapefiles/natural_earth/physical/ne_{scale}_coastline.shp" for scale in ("50m", "110m")]
PICTURE = "raster/natural_earth/50-natural-earth-1-downsampled.png"  # installed with cartopy
SEA_BLUE = 0.16  # blue less red: about 0.33 at sea, and under 0.1 on land and ice
LEAST_WIDTH = 8  # degrees; on a smaller map the picture's half-degree pixels would mislead


def add_coastlines(panel: Axes) -> None:
    """Draw them on axes of longitude and latitude, whichever way the longitudes are counted."""
    west, east = panel.get_xlim()
    turned = (line + np.array([turn, 0]) for line in _read(east - west) for turn in (-360, 0, 360))
    if lines := [line for line in turned if line[:, 0].max() > west and line[:, 0].min() < east]:
        coasts = LineCollection(lines, colors="0.15", linewidths=0.5, zorder=1.5, gid="coastlines")
        panel.add_collection(coasts, autolim=False)


def _read(width: float) -> list[np.ndarray]:
    try:
        import cartopy
    except ImportError:
        return []
    folders = [Path(cartopy.config[key]) for key in ("pre_existing_data_dir", "data_dir")]
    if present := [
        path for name in FILES for folder in folders if (path := folder / name).exists()
    ]:
        return _from_shapes(present[0])
    picture = Path(cartopy.config["repo_data_dir"]) / PICTURE
    return _from_picture(picture) if width >= LEAST_WIDTH and picture.exists() else []


@cache
def _from_shapes(path: Path) -> list[np.ndarray]:
    from cartopy.io.shapereader import Reader

    shapes = Reader(path).geometries()
    return [np.array(part.coords) for shape in shapes for part in getattr(shape, "geoms", [shape])]


@cache
def _from_picture(path: Path) -> list[np.ndarray]:
    """Trace the edge of the sea in Natural Earth's picture of the globe."""
    colours = imread(path)
    blue = zoom(colours[..., 2] - colours[..., 0], 2, mode="reflect", grid_mode=True)
    down, across = ((np.arange(size) + 0.5) / size for size in blue.shape)
    edge = Figure().subplots().contour(360 * across - 180, 90 - 180 * down, blue, [SEA_BLUE])
    return [np.asarray(line) for line in edge.allsegs[0]]
