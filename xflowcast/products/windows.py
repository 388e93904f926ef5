"""Means, sums and extremes over consecutive leads."""

from __future__ import annotations

from numbers import Real
from typing import Literal

import numpy as np
import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.axes import Data
from xflowcast.labels.calendars import Unit
from xflowcast.labels.decoding import same_kind
from xflowcast.labels.matching import summarise
from xflowcast.labels.naming import read_leads
from xflowcast.labels.reading import Labels
from xflowcast.labels.step import Step, StepLike, parse_duration
from xflowcast.labels.windows import CELL_METHODS, Window
from xflowcast.products import ensembles
from xflowcast.scores.engine.keywords import RoleNames

ROUNDING = 1e-4  # of the time between leads
_MONTHS: dict[Unit, int] = {"months": 1, "years": 12}


def windows(
    forecast: Data,
    length: StepLike,
    how: Literal["mean", "sum", "min", "max"] = "mean",
    *,
    names: RoleNames = None,
) -> Data:
    """Reduce each member over consecutive leads, such as to weekly means.

    Scores, baselines, `categories` and `calibrate` reduce a record in the same way, so pass them
    the record as it is.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's forecast, with evenly spaced leads.
    length : str, timedelta or float
        Such as "7D" or "3 months", or a number if the leads are numbers. It must be a multiple of
        the time between leads.
    how : {"mean", "sum", "min", "max"}
        A window with a NaN in it is NaN. A sum keeps the variable's units.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.

    Returns
    -------
    Dataset or DataArray
        One value for each whole window, labelled by its last lead, with CF bounds. Lead 0 is the
        start itself and is left out, unless the windows fit the leads exactly with it.
    """
    labels = ensembles.read(forecast, names, None)
    limits.check_choice("how", how, CELL_METHODS)
    ensembles.refuse_moments(labels, "windows")
    lead = labels.naming.lead_time
    if lead is None or lead not in labels.data.coords or labels.data[lead].ndim != 1:
        raise InputError(
            f"windows expects a dimension of leads with labels, but the forecast has "
            f"{list(labels.data.dims)}. Name yours with names={{'lead_time': ...}}. A record needs "
            "no windows: the scores reduce it to match the forecast."
        )
    (dim,), (leads, unit) = labels.lead_dims, read_leads(labels.data[lead])
    step = _spacing(leads, unit)
    count = _leads_in(length, step, labels.data[lead])
    window = _combined(labels.window, Window(how, count, step.size, unit))
    order = np.argsort(leads)[int(leads.min() == 0 and len(leads) % count > 0) :]
    order = order[: len(order) // count * count]
    if not order.size:
        raise InputError(
            f"A window of {length} takes {count} leads, but the forecast has only {len(leads)}. "
            "Choose a shorter window, or forecast more steps."
        )
    variables = {name: _reduced(labels, name, order, count, how) for name in labels.variables}
    rest = ensembles.without(labels, []).isel({dim: order[count - 1 :: count]})
    # Bounds of the valid time would still describe one frame.
    stale = [rest[name].attrs.get("bounds") for name in labels.naming.times if name in rest.coords]
    rest = rest.drop_vars([name for name in stale if name in rest and dim in rest[name].dims])
    reduced = ensembles.finished(rest, variables, rest, labels.is_lazy)
    return same_kind(window.mark(reduced, lead), forecast)


def _reduced(forecast: Labels, name: str, order: np.ndarray, count: int, how: str) -> xr.Variable:
    (dim,) = forecast.lead_dims
    values = ensembles.values_of(forecast, name, [])
    if dim in values.dims:
        axis, together = values.get_axis_num(dim), max(values.chunksizes[dim]) // count
        is_sorted = (np.diff(order) == 1).all()
        values = values.isel({dim: slice(order[0], order[-1] + 1) if is_sorted else order})
        array = values.data.rechunk({axis: count * max(together, 1)})
        chunks = list(array.chunks)
        chunks[axis] = tuple(size // count for size in chunks[axis])
        array = array.map_blocks(_reduce_block, axis, count, how, chunks=chunks, meta=array._meta)
        values = xr.Variable(values.dims, array)
    return ensembles.like_input(values, forecast, name)


def _reduce_block(block: np.ndarray, axis: int, count: int, how: str) -> np.ndarray:
    grouped = block.reshape(*block.shape[:axis], -1, count, *block.shape[axis + 1 :])
    return np.asarray(getattr(grouped, how)(axis + 1))


def _spacing(leads: np.ndarray, unit: Unit) -> Step:
    gaps = np.diff(np.sort(leads))
    if not gaps.size or not gaps.min() > 0 or np.ptp(gaps) > 100 * ROUNDING * gaps.min():
        found = [str(Step(gap, unit)) for gap in np.unique(gaps[gaps > 0])[:3]]
        raise InputError(
            f"Expected two or more evenly spaced leads, but the forecast's {len(leads)} are "
            f"{summarise(np.array(found))} apart. Select leads at one spacing."
        )
    return Step(float(f"{gaps.mean():.7g}"), unit)


def _leads_in(length: StepLike, step: Step, lead: xr.DataArray) -> int:
    """Return the number of leads in a window."""
    asked = parse_duration(length, "length")
    if isinstance(length, Real) and lead.dtype.kind != "m":
        size, unit = read_leads(xr.DataArray(asked.size, attrs=lead.attrs))
        asked = Step(float(size), unit)
    if asked.unit != step.unit and not {asked.unit, step.unit} <= _MONTHS.keys():
        example = Step(3 * step.size, step.unit)
        raise InputError(
            f"length={length!r} does not go with leads that are {step} apart. Give one like "
            f"{example if step.unit == 'number' else repr(str(example))}."
        )
    count = asked.size * _MONTHS.get(asked.unit, 1) / (step.size * _MONTHS.get(step.unit, 1))
    if round(count) < 1 or abs(count - round(count)) > ROUNDING * count:
        raise InputError(
            f"A window of {asked} is no multiple of the step between leads, {step}. Choose one "
            f"that is, such as {Step(max(round(count), 1) * step.size, step.unit)}."
        )
    return round(count)


def _combined(earlier: Window | None, window: Window) -> Window:
    """Describe windows of windows in the frames that a record has."""
    if earlier is None:
        return window
    if earlier.how != window.how or not np.isclose(earlier.length, window.interval):
        raise InputError(
            f"Each value of the forecast is already the {earlier}, so a record could not be "
            f"reduced to match its {window.how}. Take one window of the original leads, or use "
            f"how={earlier.how!r} on windows that follow each other."
        )
    if not earlier.is_sampled:  # its values then stand for the frames
        return window
    return Window(window.how, earlier.frames * window.frames, earlier.interval, window.unit)
