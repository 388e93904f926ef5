"""Calibrated ensemble forecasts, and their scores, from an xarray Dataset.

Importing the package adds the ``.flowcast`` accessor to Dataset and DataArray.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from xflowcast import scores, systems, tutorial
from xflowcast.accessor import Flowcast
from xflowcast.errors import (
    InputError,
    ModelFileError,
    TrainingError,
    XflowcastError,
    XflowcastWarning,
)
from xflowcast.options import set_options
from xflowcast.products.areas import area_mean
from xflowcast.products.backtest import backtest
from xflowcast.products.calibration.calibrate import (
    Calibration,
    calibrate,
    fit_calibration,
    load_calibration,
)
from xflowcast.products.passage import first_passage
from xflowcast.products.probabilities import categories, probability
from xflowcast.products.regrid import regrid
from xflowcast.products.windows import windows
from xflowcast.storage.opening import open_dataset
from xflowcast.training.fit import fit

if TYPE_CHECKING:
    from xflowcast.assimilation.assimilate import assimilate
    from xflowcast.assimilation.fill import fill
    from xflowcast.forecasting.forecast import forecast
    from xflowcast.model.model import Model, load_model
    from xflowcast.perturbations.perturb import analog_forecast, perturb

__version__ = version("xflowcast")
__all__ = [
    "Calibration",
    "Flowcast",
    "InputError",
    "Model",
    "ModelFileError",
    "TrainingError",
    "XflowcastError",
    "XflowcastWarning",
    "analog_forecast",
    "area_mean",
    "assimilate",
    "backtest",
    "calibrate",
    "categories",
    "fill",
    "first_passage",
    "fit",
    "fit_calibration",
    "forecast",
    "load_calibration",
    "load_model",
    "open_dataset",
    "perturb",
    "probability",
    "regrid",
    "scores",
    "set_options",
    "systems",
    "tutorial",
    "windows",
]

# These need torch, which takes seconds to import and which scoring does without.
_DEFERRED = {
    "Model": "model.model",
    "load_model": "model.model",
    "forecast": "forecasting.forecast",
    "perturb": "perturbations.perturb",
    "analog_forecast": "perturbations.perturb",
    "fill": "assimilation.fill",
    "assimilate": "assimilation.assimilate",
}


def __getattr__(name: str) -> Any:
    if name not in _DEFERRED:
        raise AttributeError(f"module 'xflowcast' has no attribute {name!r}")
    return getattr(import_module(f"xflowcast.{_DEFERRED[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
