"""The attributes that say what made a forecast, so that it never passes for its input."""

from __future__ import annotations

import re
from functools import cache
from importlib.metadata import version

import xarray as xr

from xflowcast.labels.names import INIT_TIME
from xflowcast.model.files import fingerprint
from xflowcast.model.parts import ModelParts

INHERITED = "input_"
TRAINING_PERIOD = ("training_start", "training_end")
# Words in the attributes by which CF, ACDD, CMIP and GRIB say what a data set is and who made it.
_IDENTIFYING = re.compile(
    "title|summary|descri|abstract|comment|keyword|histor|source|reference|citation|acknowledg"
    "|institut|originat|grib_(sub)?centre|creat|publish|contribut|author|contact|email|licen[cs]e"
    "|dataset|product|project(?!ion|ed)|program|platform|experiment|version|time_coverage|^date_"
    "|(^|[^a-z])(doi|id|uuid|url)($|[^a-z])",
    re.IGNORECASE,
)


def credit_model(forecast: xr.Dataset, parts: ModelParts) -> xr.Dataset:
    if parts.simulator is not None and not parts.report.period:
        return credit(forecast, "a model from a function")
    maker = f"{parts.method} model {fingerprint(parts)[:12]}"
    # Simulated runs all count their time from 0, so the same times do not mean the same data.
    period = parts.report.period
    is_shared = parts.layout.sample_dims and period and not isinstance(period[0], str)
    return credit(forecast, maker, () if is_shared else period)


def credit(forecast: xr.Dataset, maker: str, period: tuple[str | float, ...] = ()) -> xr.Dataset:
    """Say what made a forecast. What identified the input is kept, under names of its own.

    The starts repeat it, since a DataArray keeps their attributes and not the Dataset's.
    """
    made = {"source": f"{_release()}, {maker}", **dict(zip(TRAINING_PERIOD, period, strict=False))}
    inherited = {
        _inherited_name(str(name)): value
        for name, value in forecast.attrs.items()
        if name not in TRAINING_PERIOD
    }
    result = forecast.assign_coords({INIT_TIME: forecast[INIT_TIME].variable.copy()})
    result[INIT_TIME].attrs.update(made)
    result.attrs = {"title": "Forecast made with xflowcast", **made, **inherited}
    return result


def _inherited_name(name: str) -> str:
    return INHERITED + name if _IDENTIFYING.search(name) else name


@cache
def _release() -> str:
    return f"xflowcast {version('xflowcast')}"
