"""``ds.flowcast``: the package's functions, with the data as their first argument."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from types import MethodType
from typing import Any

import xarray as xr


class _Method:
    """A function of the package as a method. Its module, and so torch, loads on first use."""

    def __init__(self, module: str) -> None:
        self.module = f"xflowcast.{module}"

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, accessor: Flowcast | None, owner: type | None = None) -> Callable[..., Any]:
        function: Callable[..., Any] = getattr(import_module(self.module), self.name)
        return function if accessor is None else MethodType(function, accessor._data)


@xr.register_dataset_accessor("flowcast")
@xr.register_dataarray_accessor("flowcast")
class Flowcast:
    """Fit, perturb, forecast and score. A Dataset gives a Dataset, and a DataArray a DataArray."""

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    describe = _Method("packing.description")
    fit = _Method("training.fit")
    perturb = _Method("perturbations.perturb")
    forecast = _Method("forecasting.forecast")
    analog_forecast = _Method("perturbations.perturb")
    to_zarr = _Method("storage.forecasts")
    export = _Method("storage.export")

    plot = _Method("plots")
    plot_maps = _Method("plots")
    plot_plume = _Method("plots")
    plot_spaghetti = _Method("plots")
    plot_stamps = _Method("plots")

    acc = _Method("scores")
    bias = _Method("scores")
    brier = _Method("scores")
    compare_ensembles = _Method("scores")
    cosine_similarity = _Method("scores")
    crps = _Method("scores")
    energy_score = _Method("scores")
    error_accumulation = _Method("scores")
    mae = _Method("scores")
    rank_histogram = _Method("scores")
    relative_mse = _Method("scores")
    reliability = _Method("scores")
    rmse = _Method("scores")
    roc = _Method("scores")
    score = _Method("scores")
    skill = _Method("scores")
    spectrum = _Method("scores")
    spread = _Method("scores")
    spread_skill = _Method("scores")
