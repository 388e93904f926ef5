"""The two long records on which skill is measured, with their splits and default models."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import public_file


@dataclass(frozen=True)
class Record:
    name: str
    file: str
    variable: str
    training_frames: int
    every: int
    leads: tuple[int, ...]
    max_time: str
    level: dict[str, int] = field(default_factory=dict)

    @cached_property
    def data(self) -> xr.Dataset:
        return xf.open_dataset(public_file(self.file)).compute()

    @property
    def train(self) -> xr.Dataset:
        return self.data.isel(time=slice(self.training_frames))

    @property
    def truth(self) -> xr.DataArray:
        return self.scored(self.data)

    @property
    def starts(self) -> np.ndarray:
        return self.data["time"].values[self.training_frames + 4 : -max(self.leads) : self.every]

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
