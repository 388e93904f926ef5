"""Forecasts of the past, each made by a model that has seen nothing after its start."""

from __future__ import annotations

import math
from itertools import count
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels import calendars
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.calendars import PER_YEAR
from xflowcast.labels.decoding import same_kind
from xflowcast.labels.names import INIT_TIME, UNSEEN_POINTS
from xflowcast.labels.series import Series
from xflowcast.labels.step import Step, StepLike, choose_step, infer_step, parse_duration
from xflowcast.packing.layout import Layout
from xflowcast.packing.roles import assign_roles, build_layout
from xflowcast.statistical.clock import Clock
from xflowcast.storage.locations import Location
from xflowcast.training.budget import Budget
from xflowcast.training.fit import fit as fit_model

FOLD = "fold"
USUAL_STARTS = 400


def backtest(
    data: Data,
    steps: int,
    folds: int = 5,
    members: int = 20,
    every: StepLike | None = None,
    *,
    init_times: Any = None,
    forcing_forecast: Labelled | None = None,
    **fit: Any,
) -> Data:
    """Forecast the second half of a record from models fitted only on what came before.

    The starts are cut into `folds` consecutive groups. For each, a new model is fitted on all
    the frames before the group's first start. The fits run at once, and the forecast is lazy.

    Parameters
    ----------
    data : Dataset or DataArray
        A time series, as for `fit`.
    steps : int
        The number of frames to forecast. The last start is this far from the end of the record.
    folds : int
        The number of fits.
    members : int
    every : int, str or timedelta, optional
        Start from every Nth frame, or at an interval such as "5D". With months or years, the
        starts are the first frames of each. The default gives at most 400 starts, spread over all
        hours of the day and months of the year.
    init_times : label, list of labels or slice, optional
        The starts, in place of the second half of the record. `every` thins them.
    forcing_forecast : Dataset or DataArray, optional
        The forcings as they were forecast at the time, as ``forecast(forcings=)`` takes them. The
        default starts are then the first of each run. Without it, the forcings are taken as known,
        and the scores are better than they would have been in use.
    **fit
        Arguments of `fit`. `max_time` bounds all the fits together, and `checkpoint` keeps a
        folder for each. A model in `start_from` or `reference` must not have seen the starts.

    Returns
    -------
    Dataset or DataArray
        One forecast on (init_time, member, lead_time, ...). The coordinate `fold` says which fit
        made each start.

    Examples
    --------
    >>> ds = xf.systems.lorenz63(200)
    >>> past = ds.flowcast.backtest(4, folds=2, every=10, method="var", progress=False)
    >>> past.fold.values
    array([0, 0, 0, 0, 0, 1, 1, 1, 1, 1])
    """
    budget = Budget.start(fit.pop("max_time", None), None)
    limits.check_count("steps", steps, limits.STEPS)
    limits.check_count("members", members, limits.MEMBERS)
    limits.check_count("folds", folds, limits.FOLDS)
    series = Series.of(data)
    step = choose_step(fit.get("step"), series.times)

    from xflowcast.forecasting.forcings import driven_starts
    from xflowcast.forecasting.forecast import forecast
    from xflowcast.model.model import parts_of

    starts = _candidates(series, step, steps, init_times)
    if every is not None:
        starts = _thinned(starts, every, series)
    if forcing_forecast is not None and len(starts):
        # This refuses bad forcings before any time is spent on a fit.
        given = (forcing_forecast, series, _layout(series, step, fit), starts, steps)
        starts, runs = driven_starts(*given, choose=init_times is None)
        if every is None and init_times is None:
            starts = starts[np.unique(runs, return_index=True)[1]]
    if every is None and init_times is None:
        # A multiple of 2 or 3 would return to the same few hours or months.
        least = max(math.ceil(len(starts) / USUAL_STARTS), 1)
        starts = starts[:: next(stride for stride in count(least) if math.gcd(stride, 6) == 1)]
    if len(starts) < folds:
        which = "init_times" if init_times is not None else "the second half of the record"
        raise InputError(
            f"Too few starts for {folds} folds: among {len(series.times)} frames, {which} has "
            f"{len(starts)} with {steps} steps after them. Pass a longer record or more starts, or "
            "lower steps, folds or every."
        )
    groups = np.array_split(starts[np.argsort(series.times[starts])], folds)
    ticks, pieces = step.ticks(series.times), []
    shared: dict[str, Any] = {key: fit[key] for key in ("seed", "device") if key in fit}
    shared |= {"members": members, "forcings": forcing_forecast}
    for fold, starts in enumerate(groups):
        own: dict[str, Any] = {"perturber": False} | fit
        if budget.seconds < math.inf:
            own["max_time"] = budget.portion(1 / (folds - fold)).seconds
        if fit.get("checkpoint") is not None:
            own["checkpoint"] = (
                Location.of(fit["checkpoint"], fit.get("storage_options")) / f"fold-{fold}"
            )
        model = fit_model(series.data.isel({series.dim: ticks < ticks[starts[0]]}), **own)
        if parts_of(model).report.interrupted:
            raise KeyboardInterrupt  # `fit` keeps it to itself, and the next fold would begin
        times = series.stamps[starts]
        piece = forecast(series.data, steps, model=model, init_times=times, **shared)
        pieces.append(piece.assign_coords({FOLD: (INIT_TIME, np.full(len(starts), fold))}))
    joined = _joined(pieces)
    if model.forcings:
        for attrs in (joined.attrs, joined[INIT_TIME].attrs):
            attrs["source"] += ", with the forcings " + (
                "taken as known" if forcing_forecast is None else "as they were forecast"
            )
    return same_kind(joined, data)


def _candidates(series: Series, step: Step, steps: int, init_times: Any) -> np.ndarray:
    """Return the frames that may be started from, in order of time."""
    order = np.argsort(series.times)
    if init_times is not None:
        return np.asarray(order[np.isin(order, series.select(init_times, step))])
    later = order[len(order) // 2 :]
    ticks = step.ticks(series.times[later])
    return np.asarray(later[ticks + steps * step.size <= ticks[-1] + step.tolerance])


def _layout(series: Series, step: Step, fit: dict[str, Any]) -> Layout:
    """Return the variables and the grid that the fits will have."""
    from xflowcast.model.model import choose_model, parts_of

    if fit.get("start_from") is not None:
        layout = parts_of(choose_model(fit["start_from"])).layout
    else:
        names = ("variables", "forcings", "inputs", "sample_dims")
        roles = assign_roles(series, *(limits.as_names(fit.get(name)) for name in names))
        layout = build_layout(series, roles, step=step, clock=Clock(daily=False, yearly=False))
    if not layout.forcings:
        raise InputError(
            "Got forcing_forecast=, but no variable is a forcing. Name them with forcings=."
        )
    return layout


def _thinned(starts: np.ndarray, every: StepLike, series: Series) -> np.ndarray:
    if isinstance(every, Integral) and not isinstance(every, np.timedelta64):
        return starts[:: limits.check_count("every", every, limits.STEPS)]
    asked, own = parse_duration(every, "every"), infer_step(series.times)
    frames = asked.size / own.size * (12 if (asked.unit, own.unit) == ("years", "months") else 1)
    is_alike = asked.unit == own.unit or (asked.unit, own.unit) == ("years", "months")
    if is_alike and math.isclose(frames, round(frames), rel_tol=1e-4):
        return starts[:: round(frames)]
    is_dated = calendars.holds_dates(series.times)
    if (
        is_alike
        or not is_dated
        or PER_YEAR.get(asked.unit, math.inf) >= PER_YEAR.get(own.unit, 366)
    ):
        raise InputError(
            f"every={every!r} is no multiple of the record's step, {own}. Choose one that is, or "
            "give a number of frames."
        )
    order = np.argsort(series.times)
    periods = asked.ticks(series.times[order]) // asked.size
    return np.asarray(starts[np.isin(starts, order[1:][np.diff(periods) > 0])])


def _joined(pieces: list[xr.Dataset]) -> xr.Dataset:
    from xflowcast.forecasting.provenance import TRAINING_PERIOD

    joined = xr.concat(
        pieces, INIT_TIME, data_vars="minimal", coords="minimal", compat="override", join="exact"
    )
    for attrs in (joined.attrs, joined[INIT_TIME].attrs):
        # No one model, and no one period of training, holds for all the starts.
        method = attrs["source"].partition(" model ")[0]
        attrs["source"] = f"{method} model in a backtest of {len(pieces)} fits"
        for key in TRAINING_PERIOD:
            attrs.pop(key, None)
    if unseen := max(piece[INIT_TIME].attrs.get(UNSEEN_POINTS, 0) for piece in pieces):
        joined[INIT_TIME].attrs[UNSEEN_POINTS] = unseen
    return joined
