"""The records on which skill is measured, with their splits and default models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import public_file


@dataclass(frozen=True)
class Record:
    """`bounds` are for the rivals and the checks. The default model is never told of them."""

    name: str
    file: str
    variable: str
    training_frames: int
    every: int
    leads: tuple[int, ...]
    max_time: str
    level: dict[str, int] = field(default_factory=dict)
    cut: Callable[[xr.Dataset], xr.Dataset] = xr.Dataset.copy
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @cached_property
    def data(self) -> xr.Dataset:
        options = {"indexpath": ""} if self.file.endswith(".grib") else {}
        return self.cut(xr.open_dataset(public_file(self.file), **options)).compute()

    @property
    def train(self) -> xr.Dataset:
        return self.data.isel(time=slice(self.training_frames))

    @property
    def truth(self) -> xr.DataArray:
        return self.scored(self.data)

    @cached_property
    def start_frames(self) -> np.ndarray:
        """Starts after the training frames, with most points seen and no break in time ahead."""
        times, longest = self.data["time"].values, max(self.leads)
        frames = np.arange(self.training_frames + 1, len(times) - longest, self.every)
        seen = self.truth.isel(time=frames).notnull()
        share = seen.sum(set(seen.dims) - {"time"}) / seen.any("time").sum()
        spans = (times[frames + longest] - times[frames - 1]) / (times[1] - times[0])
        return frames[(share.values >= 0.6) & (spans <= 1.1 * np.median(spans))]

    @property
    def starts(self) -> np.ndarray:
        return self.data["time"].values[self.start_frames]

    def for_tuning(self) -> Record:
        """Return the split that designs are chosen on: the last quarter of the training frames."""
        return replace(
            self,
            training_frames=self.training_frames * 3 // 4,
            cut=lambda data: self.cut(data).isel(time=slice(self.training_frames)),
        )

    def scored(self, data: xr.Dataset) -> xr.DataArray:
        return data[self.variable].sel(self.level)

    def model(self, kept: Path | None, method: str = "flow") -> xf.Model:
        """Fit with the defaults for a fixed time, unless the folder already holds that model."""
        folder = kept and kept / f"{self.name}-{method}"
        if folder and folder.exists():
            return xf.load_model(folder)
        model = self.train.flowcast.fit(method=method, max_time=self.max_time)
        if folder:
            model.save(folder)
        return model


def _bare(data: xr.Dataset) -> xr.Dataset:
    return data.reset_coords(drop=True)


def _five_degrees(data: xr.Dataset) -> xr.Dataset:
    return _bare(data.rename(valid_time="time")).thin(latitude=2, longitude=2)


def _tropical_pacific(data: xr.Dataset) -> xr.Dataset:
    return data[["sst"]].sel(lat=slice(20, -20), lon=slice(120, 290))


def _since_1979(data: xr.Dataset) -> xr.Dataset:
    return data[["rmm1", "rmm2"]].isel(time=data["time"].dt.year >= 1979)


def _halved(data: xr.Dataset) -> xr.Dataset:
    return data.coarsen(y=2, x=2, boundary="trim").mean()


AMOUNT, SHARE = (0, np.inf), (0, 1)
RMM = "ensembles/RMM1.observed.interannual.1974-06.2017-07.nc"
AIR = Record("air", "air_temperature.zarr", "air", 2184, 13, (1, 4, 8, 20), "5min")
GLOBE = Record(
    "globe",
    "held_suarez_64x32.zarr",
    "geopotential",
    3800,
    23,
    (1, 4, 12, 20),
    "10min",
    {"level": 500},
)
RECORDS = {record.name: record for record in (AIR, GLOBE)}
LEAGUE = RECORDS | {
    record.name: record
    for record in (
        Record(
            "season",
            "era5_msl_global.zarr",
            "msl",
            280,
            3,
            (1, 4, 8, 12),
            "2min",
            cut=_five_degrees,
        ),
        Record(
            "britain", "era5-2mt-2019-03-uk.grib", "t2m", 560, 5, (1, 3, 12, 24), "2min", cut=_bare
        ),
        Record(
            "pacific", "sst.mnmean.nc", "sst", 96, 1, (1, 2, 3, 6), "1min", cut=_tropical_pacific
        ),
        Record("enso", "kaplan_ssta_pacific.nc", "ssta", 1488, 3, (1, 3, 6, 12), "1min"),
        Record(
            "ice", "hadisst_seaice_barents.nc", "sic", 384, 2, (1, 2, 3, 6), "1min", bounds=SHARE
        ),
        Record("mjo", RMM, "rmm1", 7305, 5, (1, 5, 10, 20), "1min", cut=_since_1979),
        Record("stations", "noaa_us_stations.nc", "tasmax", 1096, 2, (1, 2, 3, 5), "2min"),
        Record(
            "rivers",
            "camels_fr_discharge.nc",
            "discharge",
            5479,
            3,
            (1, 2, 4, 8),
            "1min",
            bounds=AMOUNT,
        ),
        Record("rain", "ahccd_1950-2013.nc", "pr", 18250, 3, (1, 2, 3, 5), "1min", bounds=AMOUNT),
        Record(
            "radar",
            "radar_germany.nc",
            "pr",
            1728,
            24,
            (1, 3, 6, 12),
            "3min",
            cut=_halved,
            bounds=AMOUNT,
        ),
    )
}
