"""Sum or average forcings to the periods of a model's frames, by the rule that the scores use."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xflowcast.errors import warn
from xflowcast.forecasting.forcing_sources import Source
from xflowcast.forecasting.starts import Starts
from xflowcast.labels import calendars
from xflowcast.labels.calendars import DAY, PER_YEAR
from xflowcast.labels.cell_methods import POINT, statistic_of
from xflowcast.labels.matching import ABSENT
from xflowcast.labels.names import LAG, find_variable
from xflowcast.labels.rates import Rate
from xflowcast.labels.reading import Labels
from xflowcast.labels.spans import Cadence, Spans, Tiling
from xflowcast.labels.step import Step
from xflowcast.labels.units import units_of
from xflowcast.scores.engine.common_step import FINER, across_kinds, amount_factor
from xflowcast.scores.engine.windowing import reduce_labels


def at_model_step(source: Source, starts: Starts, steps: np.ndarray, period: Step) -> Source:
    """Return a source that answers for some `steps`. The model's frames each cover a `period`."""
    cadence, ours = _cadence(starts, period), _counterparts(source, starts)
    spans = source.spans(cadence) if period.unit not in ("dekads", "half-months") else None
    if not spans or not ours:
        return source
    data, shortest = source.labels.data, spans[0].lengths.min()
    if shortest > cadence.length / FINER:
        return source
    lengths = np.full(data.sizes[source.dim], cadence.length)
    if shortest < FINER * cadence.length:
        hows = {name: _how(own, data[name], period) for name, own in ours.items()}
        _warn_of_assumptions(hows, ours, cadence, starts)
        source, lengths = _reduced(source, starts, steps, cadence, spans, hows)
    data = source.labels.data
    converted = {
        name: _in_kind_of(own, data[name], xr.Variable(source.dim, lengths))
        for name, own in ours.items()
        if across_kinds(own, data[name])
    }
    return replace(source, labels=source.labels.with_data(data.assign(converted)))


def _cadence(starts: Starts, period: Step) -> Cadence:
    labels = Labels.of(starts.series.data.drop_dims(LAG, errors="ignore"))  # lags are no leads
    stated = Cadence.of_record(labels) if labels.periods is not None else None
    return stated or Cadence.of_stamps(period, starts.times)


def _counterparts(source: Source, starts: Starts) -> dict[str, xr.DataArray]:
    """Return the labels of the model's own forcing, for each variable of a source."""
    found, own = {}, starts.series.data
    for field in starts.layout.forcings:
        if name := source.name_of(field):
            known = find_variable(field.name, list(map(str, own.data_vars)))
            attrs = (own[known].attrs if known else {}) | {"units": field.units or ""}
            found[name] = xr.DataArray(0.0, name=field.name, attrs=attrs)
    return found


def _how(ours: xr.DataArray, theirs: xr.DataArray, period: Step) -> str:
    if theirs.dtype.kind not in "iufb" or "flag_values" in theirs.attrs:
        return POINT
    if how := across_kinds(ours, theirs) or statistic_of(ours).how:
        return how
    if (beneath := statistic_of(theirs)).covers_time:
        return str(beneath.how)
    return "mean" if period.unit in PER_YEAR or Rate.of(_flux(theirs)) else POINT


def _flux(array: xr.DataArray) -> str | None:
    """A speed is a rate by its units, but it is measured at an instant."""
    rate = Rate.of(units_of(array))
    return None if rate and rate.amount in ("m", "km", "mile") else units_of(array)


def _reduced(
    source: Source,
    starts: Starts,
    steps: np.ndarray,
    cadence: Cadence,
    spans: list[Spans],
    hows: dict[str, str],
) -> tuple[Source, np.ndarray]:
    """Also return the length of each new frame."""
    times = starts.valid_times(steps * starts.layout.step.size)
    runs = np.broadcast_to(source.runs_of(starts)[:, None], times.shape)
    keys = np.stack([runs.ravel(), calendars.to_ticks(times.ravel(), "seconds")])
    _, firsts, places = np.unique(keys, True, True, axis=1)
    wanted, runs = cadence.spans(times.ravel()[firsts]), runs.ravel()[firsts]

    tilings = [
        Spans(wanted.begin[runs == run], wanted.end[runs == run]).tiled_by(own)
        for run, own in enumerate(spans)
    ]
    width = max(tiling.frames.shape[1] for tiling in tilings)
    frames, counts = [], []
    for run, tiling in enumerate(tilings):
        padding = ((0, 0), (0, width - tiling.frames.shape[1]))
        own = np.where(tiling.frames == ABSENT, ABSENT, tiling.frames + run * len(spans[0].end))
        frames.append(np.pad(own, padding, "edge"))
        counts.append(np.pad(tiling.counts, padding))
    tiling = Tiling(np.concatenate(frames), np.concatenate(counts))

    data, is_known = source.labels.data, np.ones(len(firsts), bool)
    covering = {name: how for name, how in hows.items() if how != POINT}
    lengths = np.concatenate([own.lengths for own in spans])
    labels = reduce_labels(source.labels, source.dim, covering, lambda _: tiling, lengths)
    if covering:
        is_known &= tiling.is_whole
    if instants := [name for name in hows if name not in covering]:
        at = source.locate_frames(starts, steps).ravel()[firsts]
        is_known &= at != ABSENT
        picked = {name: data[name].variable.isel({source.dim: at}) for name in instants}
        labels = labels.with_data(labels.data.assign(picked))
    table = np.where(is_known[places], places, ABSENT).reshape(times.shape)
    return replace(source, labels=labels, table=(int(steps[0]), table)), wanted.lengths


def _in_kind_of(ours: xr.DataArray, theirs: xr.DataArray, lengths: xr.Variable) -> xr.Variable:
    """Turn the amount of each period into its rate, or the other way."""
    our_rate, their_rate = (Rate.of(units_of(x)) for x in (ours, theirs))
    rate = our_rate or their_rate
    assert rate is not None
    periods = 1.0 if rate.is_by_calendar and lengths.min() > 27 * DAY else lengths / rate.seconds
    factor = amount_factor(ours, theirs) * periods ** (-1 if our_rate else 1)
    values = (theirs.variable * factor).transpose(*theirs.dims, ...)
    return xr.Variable(values.dims, values.data, {"units": units_of(ours)})


def _warn_of_assumptions(
    hows: dict[str, str], ours: dict[str, xr.DataArray], cadence: Cadence, starts: Starts
) -> None:
    unsaid = [n for n, how in hows.items() if how == POINT and not statistic_of(ours[n]).how]
    unsaid = [name for name in unsaid if "flag_values" not in ours[name].attrs]
    if unsaid and cadence.length >= DAY and calendars.holds_dates(starts.times):
        warn(
            f"The forcings {unsaid} are finer than the model's {cadence.step}, and nothing says "
            "that they are means or totals, so one instant stands for each frame. If the record's "
            "are means, set their attrs['cell_methods'] = 'time: mean'."
        )
    if not cadence.is_stated and any(how != POINT for how in hows.values()):
        warn(
            f"Each frame of the record is taken as the {cadence.step} from its date on, and the "
            "finer forcings are summed or averaged to match. To confirm or change that, give the "
            "record time bounds."
        )
