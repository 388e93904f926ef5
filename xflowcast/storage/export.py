"""A forecast in the names that other verification packages expect."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, Literal, cast

import numpy as np
import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Data
from xflowcast.labels.calendars import DAY, durations
from xflowcast.labels.decoding import same_kind
from xflowcast.labels.names import FILLED, VALID_TIME
from xflowcast.labels.naming import read_leads
from xflowcast.labels.reading import Labels

_NAMES = {  # of the start, the member and the lead
    "weatherbench2": ("time", "number", "prediction_timedelta"),
    "weatherbenchx": ("init_time", "number", "lead_time"),
    "climpred": ("init", "member", "lead"),
}
_CLIMPRED_UNITS = {"days": DAY, "hours": 3600, "minutes": 60, "seconds": 1}


def export(forecast: Data, style: Literal["weatherbench2", "weatherbenchx", "climpred"]) -> Data:
    """Rename a forecast's dimensions for another package, lazily. xflowcast still scores it.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's, with starts and leads in any naming that the scores know.
    style : {"weatherbench2", "weatherbenchx", "climpred"}
        "weatherbench2" gives (time, number, prediction_timedelta), and "weatherbenchx" gives
        (init_time, number, lead_time), both with latitude and longitude spelled out. "climpred"
        gives (init, member, lead), with leads as whole numbers that have units.

    Returns
    -------
    Dataset or DataArray
        The same values and units, without the `valid_time` and `filled` coordinates.
    """
    names = _NAMES[limits.check_choice("style", style, _NAMES)]
    labels = Labels.of(forecast, "the forecast")
    data, naming = labels.data, labels.naming
    start, lead = naming.init_time, naming.lead_time
    if start is None or lead is None or not {start, lead} <= set(data.coords):
        raise InputError(
            f"Expected a forecast with starts and leads, but got {list(data.dims)}. Give it the "
            "coordinates init_time and lead_time."
        )
    data = data.drop_vars([naming.valid_time or VALID_TIME, FILLED], errors="ignore")
    data = _along(_along(data, start), lead)
    data = data.assign_coords({lead: _leads(data[lead], style)})
    renamed = {start: names[0], naming.member: names[1], lead: names[2]}
    if style != "climpred":
        renamed |= {labels.dimension(role): role for role in ("latitude", "longitude")}
    changes = {old: new for old, new in renamed.items() if old not in (None, new)}
    data = data.rename(changes).copy()
    for variable in data.variables.values():
        variable.encoding.pop("coordinates", None)  # as read from a file, with the old names
        if "cell_methods" in variable.attrs:
            methods = variable.attrs["cell_methods"]
            variable.attrs["cell_methods"] = _renamed(methods, {VALID_TIME: names[2], **changes})
    return cast(Data, same_kind(data, forecast))


def _renamed(cell_methods: str, changes: Mapping[Any, str]) -> str:
    return re.sub(r"[^\s:(]+(?=:)", lambda name: changes.get(name[0], name[0]), str(cell_methods))


def _along(data: xr.Dataset, name: str) -> xr.Dataset:
    """Make a coordinate a dimension, which the other packages need it to be."""
    dims = data[name].dims
    if len(dims) > 1:
        raise InputError(
            f"Expected {name!r} to have one dimension, but it has {list(dims)}. Select from all "
            "but one."
        )
    if not dims:
        return data.expand_dims(name)
    return data if dims == (name,) else data.swap_dims({dims[0]: name})


def _leads(lead: xr.DataArray, style: str) -> xr.Variable:
    """Return durations, or for climpred whole numbers. Months and years have no fixed length."""
    leads, unit = read_leads(lead)
    attrs = {name: value for name, value in lead.attrs.items() if name != "units"}
    if unit == "months" and lead.attrs.get("units", "1") == "1":
        # GRIB counts the start's own month as 1, and climpred as 0.
        months = np.floor(leads).astype(int) if style == "climpred" else leads
        return xr.Variable(lead.dims, months, attrs | {"units": "months"})
    if unit != "seconds":
        return lead.variable
    if style != "climpred":
        return xr.Variable(lead.dims, durations(leads), attrs)
    units = next((name for name, size in _CLIMPRED_UNITS.items() if not (leads % size).any()), None)
    if units is None:
        raise InputError(
            "climpred counts leads in whole seconds at the finest, but these are shorter."
        )
    counts = np.rint(leads / _CLIMPRED_UNITS[units]).astype(int)
    return xr.Variable(lead.dims, counts, attrs | {"units": units})
