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
from xflowcast.labels.axes import Data
from xflowcast.labels.decoding import same_kind
from xflowcast.labels.names import INIT_TIME
from xflowcast.labels.series import Series
from xflowcast.labels.step import Step, StepLike, choose_step, infer_step, parse_duration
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
        Start from every Nth frame, or at an interval such as "5D". The default gives at most 400
        starts, spread over all hours of the day and months of the year.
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
    groups = _choose_starts(series, step, steps, folds, every)

    from xflowcast.forecasting.forecast import forecast
    from xflowcast.model.model import parts_of

    ticks, pieces = step.ticks(series.times), []
    shared = {key: fit[key] for key in ("seed", "device") if key in fit}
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
        piece = forecast(
            series.data, steps, model=model, members=members, init_times=times, **shared
        )
        pieces.append(piece.assign_coords({FOLD: (INIT_TIME, np.full(len(starts), fold))}))
    return same_kind(_joined(pieces), data)


def _choose_starts(
    series: Series, step: Step, steps: int, folds: int, every: StepLike | None
) -> list[np.ndarray]:
    """Return the frames that each fold starts from, in order of time."""
    later = np.argsort(series.times)[len(series.times) // 2 :]
    ticks = step.ticks(series.times[later])
    later = later[ticks + steps * step.size <= ticks[-1] + step.tolerance]
    starts = later[:: _stride(every, series, len(later))]
    if len(starts) < folds:
        raise InputError(
            f"Too few starts for {folds} folds: the second half of the record's "
            f"{len(series.times)} frames has {len(starts)} with {steps} steps after them. Pass a "
            "longer record, or lower steps, folds or every."
        )
    return np.array_split(starts, folds)


def _stride(every: StepLike | None, series: Series, available: int) -> int:
    if every is None:
        # A multiple of 2 or 3 would return to the same few hours or months.
        least = max(math.ceil(available / USUAL_STARTS), 1)
        return next(stride for stride in count(least) if math.gcd(stride, 6) == 1)
    if isinstance(every, Integral) and not isinstance(every, np.timedelta64):
        return limits.check_count("every", every, limits.STEPS)
    asked, own = parse_duration(every, "every"), infer_step(series.times)
    frames = asked.size / own.size * (12 if (asked.unit, own.unit) == ("years", "months") else 1)
    is_alike = asked.unit == own.unit or (asked.unit, own.unit) == ("years", "months")
    if not is_alike or not math.isclose(frames, round(frames), rel_tol=1e-4):
        raise InputError(
            f"every={every!r} is no multiple of the record's step, {own}. Choose one that is, or "
            "give a number of frames."
        )
    return round(frames)


def _joined(pieces: list[xr.Dataset]) -> xr.Dataset:
    from xflowcast.forecasting.labelling import UNSEEN_POINTS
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
