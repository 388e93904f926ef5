"""Tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Hashable
from math import prod

import pandas as pd
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.habits.bookkeeping import bookkeeping
from xflowcast.labels.names import FILLED
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import units_of

MOST_ROWS = 10_000_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def tabulated(data: xr.Dataset) -> xr.Dataset:
    """Return what a table can hold, without computing it: no bounds, and no grid mapping."""
    data = data.rename(_names_of_windows(data))
    data = data.drop_vars([*(bookkeeping(data) if len(data) > 1 else ()), FILLED], errors="ignore")
    dims = {dim for variable in data.data_vars.values() for dim in variable.dims}
    data = data.drop_dims(set(data.dims) - dims)
    if (rows := prod(data.sizes.values())) > MOST_ROWS:
        raise InputError(
            f"As CSV this would take {rows:,} rows, past the limit of {MOST_ROWS:,}. Write it to "
            "a .nc or .zarr path."
        )
    return data


def _names_of_windows(data: xr.Dataset) -> dict[Hashable, str]:
    """A table keeps no attributes, so only its name can stop a mean passing for an instant."""
    labels = Labels.of(data)
    if labels.window is None:
        return {}
    pattern = rf"{re.escape(str(labels.naming.lead_time))}: (\w+)"
    found = {name: re.findall(pattern, data[name].attrs.get("cell_methods", "")) for name in data}
    return {name: f"{name}_{methods[-1]}" for name, methods in found.items() if methods}


def as_rows(data: xr.Dataset) -> str:
    """Return a row for each combination of labels, and a column for each variable."""
    first = next(iter(data.data_vars.values()))
    order = list(dict.fromkeys([*first.dims, *data.dims]))
    table = data.to_dataframe(order).reset_index() if order else pd.DataFrame([_items(data)])
    table = table[[*table.columns.drop(list(data.data_vars)), *data.data_vars]]
    units = {name: units_of(data[name]) for name in data.variables if data[name].dtype.kind != "m"}
    named = {name: f"{name} ({text})" for name, text in units.items() if text not in (None, "1")}
    return inert_csv(in_hours(table.rename(columns=named)))


def _items(data: xr.Dataset) -> dict[object, object]:
    return {name: variable.values[()] for name, variable in data.variables.items()}


def in_hours(table: pd.DataFrame) -> pd.DataFrame:
    """Give durations as hours."""
    durations = [column for column in table if table[column].dtype.kind == "m"]
    hours = {str(column): table[column].dt.total_seconds() / 3600 for column in durations}
    return table.assign(**hours).rename(columns={column: f"{column} (h)" for column in durations})


def inert_csv(table: pd.DataFrame) -> str:
    table = table.apply(
        lambda column: column if column.dtype.kind in "fiubM" else column.map(_inert)
    )
    return table.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _inert(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
