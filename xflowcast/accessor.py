"""``ds.flowcast``: the package's functions, with the data as their first argument."""

from __future__ import annotations

from collections.abc import Callable
from pkgutil import resolve_name
from types import MethodType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar

import xarray as xr

from xflowcast import scores
from xflowcast.labels.axes import Data, Labelled
from xflowcast.packing.description import describe
from xflowcast.products.areas import area_mean
from xflowcast.products.backtest import backtest
from xflowcast.products.calibration.calibrate import calibrate, fit_calibration
from xflowcast.products.passage import first_passage
from xflowcast.products.probabilities import categories, probability
from xflowcast.products.regrid import regrid
from xflowcast.products.windows import windows
from xflowcast.storage.export import export
from xflowcast.storage.forecasts import to_zarr
from xflowcast.training.fit import fit

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Deferred:
    """Stands for a module that needs torch or matplotlib, and gives its functions' full names."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> str:
        return f"{self._module}:{name}"


if TYPE_CHECKING:
    from xflowcast import plots
    from xflowcast.assimilation import assimilate as assimilating
    from xflowcast.assimilation import fill as filling
    from xflowcast.forecasting import forecast as forecasting
    from xflowcast.perturbations import perturb as perturbing
else:
    plots = _Deferred("xflowcast.plots")
    assimilating = _Deferred("xflowcast.assimilation.assimilate")
    filling = _Deferred("xflowcast.assimilation.fill")
    forecasting = _Deferred("xflowcast.forecasting.forecast")
    perturbing = _Deferred("xflowcast.perturbations.perturb")


class _Method(Generic[Arguments, Result]):
    """A function as a method, with its own signature and docstring. A name loads on first use."""

    def __init__(self, function: Callable[Concatenate[Labelled, Arguments], Result]) -> None:
        self._function: Callable[..., Result] | str = function

    def __get__(
        self, accessor: Flowcast[Any] | None, owner: type | None = None
    ) -> Callable[Arguments, Result]:
        given = self._function
        function: Any = resolve_name(given) if isinstance(given, str) else given
        return function if accessor is None else MethodType(function, accessor._data)


class _SameKind(_Method[Arguments, Labelled]):
    """A method that gives a Dataset for a Dataset, and a DataArray for a DataArray."""

    def __get__(
        self, accessor: Flowcast[Data] | None, owner: type | None = None
    ) -> Callable[Arguments, Data]:
        return super().__get__(accessor, owner)  # type: ignore[return-value]


class Flowcast(Generic[Data]):
    """Fit, perturb, forecast and score. A Dataset gives a Dataset, and a DataArray a DataArray.

    ``Flowcast(ds)`` is ``ds.flowcast`` in a form that editors and type checkers can follow.
    """

    def __init__(self, data: Data) -> None:
        self._data = data

    # mypy objects that ** keywords could repeat the name of the data, but reads the types rightly.
    describe = _Method(describe)
    fit = _Method(fit)  # type: ignore[arg-type]
    perturb = _SameKind(perturbing.perturb)
    forecast = _SameKind(forecasting.forecast)
    analog_forecast = _SameKind(perturbing.analog_forecast)
    fill = _SameKind(filling.fill)  # type: ignore[arg-type]
    assimilate = _SameKind(assimilating.assimilate)
    to_zarr = _Method(to_zarr)
    export = _SameKind(export)

    area_mean = _SameKind(area_mean)
    backtest = _SameKind(backtest)  # type: ignore[arg-type]
    calibrate = _SameKind(calibrate)
    categories = _SameKind(categories)
    first_passage = _SameKind(first_passage)
    fit_calibration = _Method(fit_calibration)
    probability = _SameKind(probability)
    regrid = _SameKind(regrid)
    windows = _SameKind(windows)

    plot = _Method(plots.plot)  # type: ignore[arg-type]
    plot_maps = _Method(plots.plot_maps)  # type: ignore[arg-type]
    plot_meteogram = _Method(plots.plot_meteogram)  # type: ignore[arg-type]
    plot_plume = _Method(plots.plot_plume)  # type: ignore[arg-type]
    plot_spaghetti = _Method(plots.plot_spaghetti)  # type: ignore[arg-type]
    plot_stamps = _Method(plots.plot_stamps)  # type: ignore[arg-type]
    table = _Method(plots.table)
    to_dataframe = _Method(plots.to_dataframe)

    acc = _SameKind(scores.acc)
    bias = _SameKind(scores.bias)
    brier = _SameKind(scores.brier)
    compare_ensembles = _SameKind(scores.compare_ensembles)
    contingency = _SameKind(scores.contingency)
    correlation = _SameKind(scores.correlation)
    cosine_similarity = _SameKind(scores.cosine_similarity)
    coverage = _SameKind(scores.coverage)
    crps = _SameKind(scores.crps)
    energy_score = _SameKind(scores.energy_score)
    error_accumulation = _SameKind(scores.error_accumulation)
    fss = _SameKind(scores.fss)
    kge = _SameKind(scores.kge)
    mae = _SameKind(scores.mae)
    nse = _SameKind(scores.nse)
    pinball = _SameKind(scores.pinball)
    rank_histogram = _SameKind(scores.rank_histogram)
    relative_mse = _SameKind(scores.relative_mse)
    reliability = _SameKind(scores.reliability)
    rmse = _SameKind(scores.rmse)
    roc = _SameKind(scores.roc)
    rps = _SameKind(scores.rps)
    score = _SameKind(scores.score)
    skill = _SameKind(scores.skill)
    spectrum = _SameKind(scores.spectrum)
    spread = _SameKind(scores.spread)
    spread_skill = _SameKind(scores.spread_skill)
    variogram_score = _SameKind(scores.variogram_score)


xr.register_dataset_accessor("flowcast")(Flowcast)
xr.register_dataarray_accessor("flowcast")(Flowcast)
