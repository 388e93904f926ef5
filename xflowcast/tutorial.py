"""The record that the tutorials use."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import numpy as np
import xarray as xr

from xflowcast.storage.opening import open_dataset
from xflowcast.systems import zonal_jet

__all__ = ["air_temperature"]

NAME = "air_temperature"
FRAMES = 2920  # of the real record


def air_temperature() -> xr.Dataset:
    """Load two years of NCEP/NCAR temperature over North America, or else simulate some.

    This is xarray's tutorial set of that name. If the environment variable ``XFLOWCAST_DATA``
    names a folder, it is read from ``air_temperature.nc`` or ``.zarr`` there, and nothing is
    downloaded. Otherwise xarray downloads it once. If that fails, or the folder lacks it, a
    simulation takes its place, and says so on standard error and in its `long_name`.

    Returns
    -------
    Dataset
        `air` in K, on (time, lat, lon), every 6 hours of 2013 and 2014.
    """
    try:
        record = _real().load()
    except (OSError, ImportError) as error:
        print(f"Using simulated temperatures, not observations. {error}", file=sys.stderr)
        return _simulated()
    return record.assign(air=record["air"].assign_attrs(long_name="air temperature"))


def _real() -> xr.Dataset:
    if not (folder := os.environ.get("XFLOWCAST_DATA")):
        return xr.tutorial.open_dataset(NAME)
    for suffix in (".nc", ".zarr"):
        if (path := Path(folder, NAME + suffix)).exists():
            return open_dataset(path)
    raise FileNotFoundError(f"The folder in XFLOWCAST_DATA has no {NAME}.nc or {NAME}.zarr.")


def _simulated() -> xr.Dataset:
    """Lay the eddies of a simulated jet over a gradient and a yearly cycle, in the same region."""
    height = zonal_jet(FRAMES)["height"]
    eddies = height - height.mean("time")
    eddies = (eddies / eddies.std()).assign_coords(
        time=xr.date_range("2013-01-01", periods=FRAMES, freq="6h"),
        lat=eddies["lat"].copy(data=np.linspace(15, 75, eddies.sizes["lat"])),
        lon=eddies["lon"].copy(data=np.linspace(200, 330, eddies.sizes["lon"])),
    )
    north = (eddies["lat"] - 15) / 60
    winter = np.cos(2 * np.pi * (eddies["time"].dt.dayofyear - 20) / 365)
    air = (3 * eddies + 300 - north * (36 + 16 * winter)).astype("f4")
    air.attrs = {"long_name": "simulated air temperature", "units": "K"}
    return air.to_dataset(name="air")
