"""A forecast in the names that other verification packages expect."""

from __future__ import annotations

from typing import Literal, cast

import numpy as np

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Data
from xflowcast.labels.calendars import DAY, to_ticks
from xflowcast.labels.names import FILLED, INIT_TIME, LEAD_TIME, MEMBER, VALID_TIME
from xflowcast.labels.reading import Labels

_NAMES = {
    "weatherbench2": {INIT_TIME: "time", LEAD_TIME: "prediction_timedelta", MEMBER: "number"},
    "weatherbenchx": {MEMBER: "number"},
    "climpred": {INIT_TIME: "init", LEAD_TIME: "lead"},
}
_CLIMPRED_UNITS = {"days": DAY, "hours": 3600, "minutes": 60, "seconds": 1}


def export(forecast: Data, style: Literal["weatherbench2", "weatherbenchx", "climpred"]) -> Data:
    """Rename a forecast's dimensions for another package, lazily. xflowcast still scores it.

    Parameters
    ----------
    forecast : Dataset or DataArray
        On (init_time, member, lead_time, ...).
    style : {"weatherbench2", "weatherbenchx", "climpred"}
        "weatherbench2" gives (time, number, prediction_timedelta), and "weatherbenchx" gives
        (init_time, number, lead_time), both with latitude and longitude spelled out. "climpred"
        gives (init, member, lead), with leads as whole numbers that have units.

    Returns
    -------
    Dataset or DataArray
        The same values and units, without the `valid_time` and `filled` coordinates.
    """
    names = dict(_NAMES[limits.check_choice("style", style, _NAMES)])
    if not {INIT_TIME, LEAD_TIME} <= set(forecast.dims):
        raise InputError(
            f"Expected a forecast along init_time and lead_time, but got {list(forecast.dims)}."
        )
    result, lead = forecast.drop_vars([VALID_TIME, FILLED], errors="ignore"), forecast[LEAD_TIME]
    if style != "climpred":
        find = Labels.of(forecast, "the forecast").dimension
        names |= {dim: role for role in ("latitude", "longitude") if (dim := find(role))}
    elif lead.dtype.kind == "m":
        seconds = to_ticks(lead.values, "seconds")
        units = next(
            (name for name, size in _CLIMPRED_UNITS.items() if not (seconds % size).any()), None
        )
        if units is None:
            raise InputError(
                "climpred counts leads in whole seconds at the finest, but these are shorter."
            )
        counts = np.rint(seconds / _CLIMPRED_UNITS[units]).astype(int)
        result = result.assign_coords(
            {LEAD_TIME: (LEAD_TIME, counts, lead.attrs | {"units": units})}
        )
    renamed = {old: new for old, new in names.items() if old in forecast.dims and old != new}
    return cast(Data, result.rename(renamed))
