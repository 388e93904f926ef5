"""The papers' choices of variables from a WeatherBench 1 tree, and a stand-in for such a tree."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

import xflowcast as xf

HELP = "your own WeatherBench 1 folder at 5.625 degrees (default: generated noise of that shape)"
LEVELS = [50, 200, 250, 500, 600, 700, 850, 925]
UPPER_AIR = {
    "z": "geopotential",
    "t": "temperature",
    "u": "u_component_of_wind",
    "v": "v_component_of_wind",
    "q": "specific_humidity",
    "r": "relative_humidity",
}
SURFACE = {
    "t2m": "2m_temperature",
    "u10": "10m_u_component_of_wind",
    "v10": "10m_v_component_of_wind",
    "msl": "mean_sea_level_pressure",
}
CONSTANTS = ["lsm", "orography", "slt"]
TARGETS = ["z500", "t850", "t2m", "u10"]
LAST_TRAINING_YEAR, FIRST_TEST_YEAR = "2015", "2017"


@contextmanager
def open_tree(path: Path | None, rows: int = 32) -> Iterator[xr.Dataset]:
    with TemporaryDirectory() as folder:
        if path is None:
            print("The data is generated noise, so the scores mean nothing.")
            _generate(Path(folder), rows)
        yield xf.open_dataset(path or folder)


def forty_eight_channels(tree: xr.Dataset) -> xr.Dataset:
    """Rout et al.: six fields on seven levels, three at the surface, and three constants."""
    levels = [level for level in LEVELS if level != 200]
    fields = {
        f"{name}{n}": tree[name].sel(level=n, drop=True) for name in UPPER_AIR for n in levels
    }
    return tree[["t2m", "u10", "v10", *CONSTANTS]].assign(fields)


def twenty_four_channels(tree: xr.Dataset) -> xr.Dataset:
    """Parthipan et al.: five fields on four levels and four at the surface, at 00 and 12 UTC."""
    chosen = tree[[*"ztuvq", *(name for name in SURFACE if name in tree)]]
    return chosen.sel(level=[200, 500, 700, 850], time=tree["time"].dt.hour % 12 == 0)


def _generate(root: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    grid = {
        "lat": (np.arange(rows) + 0.5) * 180 / rows - 90,
        "lon": np.arange(2 * rows) * 180 / rows,
    }

    def write(folder: str, tag: str, names: list[str], coords: dict[str, object]) -> None:
        shape = [len(labels) for labels in coords.values()]
        fields = {name: (list(coords), random.standard_normal(shape, "f4")) for name in names}
        (root / folder).mkdir(exist_ok=True)
        xr.Dataset(fields, coords).to_netcdf(root / folder / f"{folder}{tag}_5.625deg.nc")

    write("constants", "", CONSTANTS, grid)
    for year, frames in ((LAST_TRAINING_YEAR, 360), (FIRST_TEST_YEAR, 130)):
        time = {"time": xr.date_range(year, periods=frames, freq="6h")}
        for name, folder in (UPPER_AIR | SURFACE).items():
            write(
                folder,
                f"_{year}",
                [name],
                time | ({"level": LEVELS} if name in UPPER_AIR else {}) | grid,
            )
