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
from xflowcast.labels.cell_methods import CELL_METHODS
from xflowcast.labels.decoding import same_kind
from xflowcast.labels.matching import summarise
from xflowcast.labels.naming import read_leads
from xflowcast.labels.rates import Rate
from xflowcast.labels.reading import Labels
from xflowcast.labels.running_totals import per_step
from xflowcast.labels.spans import NEAR, Spans, Tiling, lead_spans, nominal_length
from xflowcast.labels.step import Step, StepLike, parse_duration
from xflowcast.labels.units import units_of
from xflowcast.labels.windows import Window
from xflowcast.products import ensembles
from xflowcast.scores.engine.keywords import RoleNames
from xflowcast.scores.engine.windowing import combined, month_lengths, weighs_by_length

ROUNDING = 1e-4  # of the time between leads
_MONTHS: dict[Unit, int] = {"months": 1, "years": 12}


def windows(
    forecast: Data,
    length: StepLike,
    how: Literal["mean", "sum", "min", "max"] = "mean",
    *,
    every: StepLike | None = None,
    names: RoleNames = None,
) -> Data:
    """Reduce each member over consecutive leads, such as to weekly means.

    Scores, baselines, `categories` and `calibrate` reduce a record in the same way, so pass them
    the record as it is.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's forecast. Its leads may widen, and its amounts may be totals since the start.
    length : str, timedelta or float
        Such as "7D" or "3 months", or a number if the leads are numbers. It must be a multiple of
        the time between leads.
    how : {"mean", "sum", "min", "max"}
        A window with a NaN in it is NaN. A mean weighs months, and leads that widen, by their
        length. A sum of rates is an amount, such as mm from mm/h. Other sums keep their units.
    every : str, timedelta or float, optional
        The time from one window to the next, such as "1 month" for seasons that overlap. The
        default is `length`.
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
    labels = per_step(labels)
    (dim,), (spans, unit) = labels.lead_dims, _spans(labels)
    step = Step(float(f"{spans.lengths.min():.7g}"), unit)
    count, stride = (_leads_in(x, step, labels.data[lead]) for x in (length, every or length))
    is_even = np.ptp(spans.lengths) <= NEAR * step.size
    own = (
        Window(how, count, step.size, unit)
        if is_even
        else Window(how, 1, count * step.size, unit, False)
    )
    window = _combined(labels.window, own)
    tiling = _tiling(spans, count * step.size, stride * step.size, bool(is_even))
    lengths = month_lengths(labels, dim)
    if lengths is None:
        lengths = xr.Variable(dim, np.full(len(spans.end), step.size) if is_even else spans.lengths)
        lengths = lengths * (nominal_length(step) / step.size)
    variables = {
        name: _reduced(labels, name, tiling, how, lengths, step) for name in labels.variables
    }
    last = tiling.frames[np.arange(len(tiling.frames)), tiling.counts.sum(1) - 1]
    rest = ensembles.without(labels, []).isel({dim: last})
    # Bounds of the valid time would still describe one frame.
    stale = [rest[name].attrs.get("bounds") for name in labels.naming.times if name in rest.coords]
    rest = rest.drop_vars([name for name in stale if name in rest and dim in rest[name].dims])
    reduced = ensembles.finished(rest, variables, rest, labels.is_lazy)
    return same_kind(window.mark(reduced, lead), forecast)


def _spans(forecast: Labels) -> tuple[Spans, Unit]:
    lead = forecast.data[forecast.naming.lead_time]
    # Bounds say what a value covers, but windows are taken of whatever leads there are.
    bare = xr.Dataset(coords={lead.name: (lead.dims, lead.values, lead.attrs)})
    found = lead_spans(forecast.with_data(bare))
    if found is None:
        leads, unit = read_leads(lead)
        gaps = np.diff(np.sort(leads))
        apart = [str(Step(gap, unit)) for gap in np.unique(gaps[gaps > 0])[:3]]
        raise InputError(
            "Expected two or more evenly spaced leads, or runs of them that widen, but the "
            f"forecast's {len(leads)} are {summarise(np.array(apart))} apart. Select leads at one "
            "spacing."
        )
    return found


def _tiling(spans: Spans, length: float, stride: float, is_even: bool) -> Tiling:
    first, reach = spans.begin.min(), spans.end.max() - spans.begin.min()
    spare = (reach - length) / stride
    if spans.end.min() == 0 and not (is_even and abs(spare - round(spare)) < ROUNDING):
        first = 0
    begin = np.arange(first, spans.end.max() - length + NEAR * spans.lengths.min(), stride)
    tiling = Spans(begin, begin + length).tiled_by(spans)
    if not tiling.is_whole.any():
        raise InputError(
            f"A window takes {length / spans.lengths.min():g} leads, but the forecast has only "
            f"{len(spans.end)} that it can use. Choose a shorter window, or forecast more steps."
        )
    return Tiling(tiling.frames[tiling.is_whole], tiling.counts[tiling.is_whole])


def _reduced(
    forecast: Labels, name: str, tiling: Tiling, how: str, lengths: xr.Variable, step: Step
) -> xr.Variable:
    (dim,), array = forecast.lead_dims, forecast.data[name]
    values = ensembles.values_of(forecast, name, [])
    if dim not in values.dims:
        return ensembles.like_input(values, forecast, name)
    rate = Rate.of(units_of(array)) if how == "sum" and step.unit != "number" else None
    if rate is not None:
        is_nominal = rate.is_by_calendar and step.unit != "seconds"
        seconds = xr.Variable((), nominal_length(step)) if is_nominal else lengths
        values = values * (seconds / rate.seconds).astype(values.dtype)
    reduced = combined(values, dim, tiling, how, lengths if weighs_by_length(array) else None)
    result = ensembles.like_input(reduced, forecast, name)
    if rate is not None:  # the standard name is that of the rate, and each frame was an amount
        result.attrs = {k: v for k, v in result.attrs.items() if k != "standard_name"}
        result.attrs |= {"units": rate.amount, "cell_methods": "time: sum"}
    return result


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
