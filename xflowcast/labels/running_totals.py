"""Amounts since the start of a forecast, as weather services issue them."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr

from xflowcast.labels.cell_methods import statistic_of
from xflowcast.labels.habits.bookkeeping import bounds_of
from xflowcast.labels.naming import lead_bounds, read_leads
from xflowcast.labels.quantities import wording_of
from xflowcast.labels.reading import Labels
from xflowcast.labels.spans import FRAME_STEP, lead_spans

PER_STEP = "since_the_lead_before"  # an attribute of amounts that have been taken apart
SAMPLED_STARTS = 8
PACKING = 1e-3  # of the largest value, by which a packed total may seem to fall
_SINCE = re.compile(r"(since|from) (the )?(forecast )?(start|init|beginning|reference)")


def running_totals(labels: Labels) -> list[str]:
    """Return the variables whose value at each lead is the amount since the start."""
    lead = labels.naming.lead_time
    if lead is None or lead not in labels.data.coords or labels.data[lead].ndim != 1:
        return []
    if labels.data[lead].size < 2 or {"window", FRAME_STEP} & labels.data[lead].attrs.keys():
        return []
    bounds = lead_bounds(labels.data, lead)
    from_zero = None if bounds is None else not read_leads(bounds)[0].min(-1).any()
    return [name for name in labels.variables if _is_running(labels, name, from_zero)]


def per_step(labels: Labels) -> Labels:
    """Replace each running total, lazily, by the amount since the lead before."""
    if not (names := running_totals(labels)):
        return labels
    lead, (dim,) = str(labels.naming.lead_time), labels.lead_dims
    data = labels.data.isel({dim: np.argsort(read_leads(labels.data[lead])[0])})
    if bounds_of(data, lead) is not None:
        attrs = {key: value for key, value in data[lead].attrs.items() if key != "bounds"}
        stale = [data[lead].attrs.get("bounds"), data[lead].encoding.get("bounds")]
        data = data.drop_vars([*stale, f"{lead}_bnds", f"{lead}_bounds"], errors="ignore")
        data = data.assign_coords({lead: (dim, data[lead].values, attrs)})
    spans = lead_spans(labels.with_data(data))
    # The first total is that of one step only if that step begins at the start.
    first = 0.0 if spans and spans[0].begin[0] == 0 else np.nan
    for name in names:
        total = data[name].variable
        attrs = {"cell_methods": f"{lead}: sum"} | total.attrs | {PER_STEP: 1}
        amounts = total - total.shift({dim: 1}, fill_value=first)
        data[name] = xr.Variable(amounts.dims, amounts.data, attrs)
    is_lost = np.isnan(first) and names == labels.variables
    return labels.with_data(data.isel({dim: slice(int(is_lost), None)}))


def _is_running(labels: Labels, name: str, from_zero: bool | None) -> bool:
    array, (dim,) = labels.data[name], labels.lead_dims
    if dim not in array.dims or PER_STEP in array.attrs:
        return False
    is_amount = statistic_of(array, labels.naming.times).how == "sum"
    if from_zero is not None:
        return from_zero and is_amount
    wording = f"{wording_of(array)} {array.attrs.get('cell_methods', '')}"
    is_accumulated = array.attrs.get("GRIB_stepType") == "accum" or "accumulated" in wording
    if not (_SINCE.search(wording) or (is_accumulated and is_amount)):
        return False
    # Labels outlast `diff`, and GRIB's do not say when an accumulation began. A few values do.
    others = [other for other in labels.time_dims if other != dim]
    some = {d: slice(None, None, -(-array.sizes.get(d, 1) // SAMPLED_STARTS)) for d in others}
    some |= {str(labels.naming.ensemble): slice(1)}
    sample = array.variable.isel(some, missing_dims="ignore").transpose(..., dim).values
    sizes = np.abs(sample[..., np.argsort(read_leads(labels.data[labels.naming.lead_time])[0])])
    changes = np.nan_to_num(np.diff(sizes))
    return bool(changes.any() and changes.min() >= -PACKING * np.nanmax(sizes))
