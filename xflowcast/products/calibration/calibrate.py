"""The public calls: `calibrate`, and `fit_calibration` for what is learned once and kept."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from xflowcast import limits
from xflowcast.errors import InputError, warn
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.decoding import UNNAMED
from xflowcast.labels.names import find_variable
from xflowcast.labels.reading import Labels
from xflowcast.products import ensembles
from xflowcast.products.calibration.applying import Application
from xflowcast.products.calibration.blocks import LEAST_STARTS, Block, Starts, plan_blocks
from xflowcast.products.calibration.calibration import Calibration, Parts, load_calibration
from xflowcast.products.calibration.fitted import Fitted
from xflowcast.products.calibration.hindcasts import like_forecast
from xflowcast.products.calibration.inputs import Contract, member_labels
from xflowcast.products.calibration.learning import History
from xflowcast.products.calibration.predictors import read_predictors
from xflowcast.products.calibration.summaries import Bounds
from xflowcast.scores.engine.keywords import Period, RoleNames

__all__ = ["Calibration", "calibrate", "fit_calibration", "load_calibration"]

DEFAULT_MEMBERS = 20
MOST_MEMBERS = 10_000

Learned = dict[str, tuple[Contract, da.Array]]


def calibrate(
    forecast: Data,
    truth: Labelled | Calibration,
    hindcast: Labelled | None = None,
    *,
    predictors: Labelled | None = None,
    members: int | None = None,
    bounds: Bounds | Mapping[str, Bounds] | None = None,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Turn anyone's forecast into calibrated members, never from the dates that it forecasts.

    A regression gives the distribution of the truth. It pools leads, places and seasons as far as
    held-out starts support. Members are its quantiles, in the order of the forecast's own members
    or of past errors, and so are coherent in space and time. A reliable ensemble is left as it is.

    Parameters
    ----------
    forecast : Dataset or DataArray
        An ensemble or a deterministic forecast, or its `windows`. Without `hindcast`, each start
        is corrected from the other years, or from other blocks of starts if they span under two.
    truth : Dataset, DataArray or Calibration
        As for `crps`, covering the starts that are learned from. It may lack some stations. If it
        is on a finer grid or at stations, the forecast is downscaled to those. Or else what
        `fit_calibration` has learned.
    hindcast : Dataset or DataArray, optional
        Past forecasts of the same system, with the same leads. They may have other stations and
        another number of members. Those that overlap the dates being corrected are not used.
    predictors : Dataset or DataArray, optional
        Other variables, other models' forecasts or ensembles, and static fields, covering both the
        forecast and the hindcast. A time series is read at the start, if the forecast has one.
    members : int, optional
        How many to return. The default is the forecast's own number, or 20 if it has none.
    bounds : (lower, upper) or dict, optional
        Limits in the forecast's units, or a pair for each variable. None leaves an end open. The
        default is inferred from the truth, as `fit` infers it.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.
    period : {"day", "month", "year"}, optional
        Match times that fall in the same period, for means stamped at different points of it.

    Returns
    -------
    Dataset or DataArray
        Like the forecast and in its units, at the truth's points if it is downscaled. The members'
        coordinate has the attribute ``sampling="quantiles"``, which the scores allow for.
    """
    if isinstance(truth, str | PathLike):
        raise InputError(
            f"Expected the truth or a Calibration, but got the path {str(truth)!r:.80}. Open it "
            "with xf.open_dataset or xf.load_calibration."
        )
    observed = None if isinstance(truth, Calibration) else truth
    given = ensembles.read(forecast, names, period, observed, hindcast, predictors)
    ensembles.refuse_moments(given, "calibrate")
    count = int(given.ensemble_size) if given.naming.member else DEFAULT_MEMBERS
    count = count if members is None else limits.check_count("members", members, MOST_MEMBERS)
    others = read_predictors(predictors, given)
    is_lazy = given.is_lazy or any(other.is_lazy for other in others.values())
    if isinstance(truth, Calibration):
        if hindcast is not None or bounds is not None:
            raise InputError(
                "A Calibration has already learned from its hindcast, within its bounds. Leave out "
                "hindcast= and bounds=, or pass them with the truth."
            )
        ours, added = _with_dimensions(given, truth._parts)
        learned, downscaling = _saved(ours, truth._parts), truth._parts.downscaling
        numbers, waits = np.zeros(len(Starts.of(ours).times), int), False
    else:
        ours, added = (given, []) if hindcast is None else _with_dimensions(given, None)
        history, blocks, learned = _learn(ours, truth, hindcast, others, bounds)
        downscaling, waits = history.downscaling, is_lazy
        numbers = np.zeros(len(Starts.of(ours).times), int)
        for number, block in enumerate(blocks):
            numbers[block.corrected] = number
        is_lazy = is_lazy or history.is_lazy
        if not is_lazy:
            fits = dask.persist(*(x for _, x in learned.values()), scheduler="threads")
            learned = {x: (learned[x][0], fit) for x, fit in zip(learned, fits, strict=True)}
    moved, surroundings = downscaling.moved(ours) if downscaling else (ours, {})
    application = Application(moved, surroundings, downscaling, others, count, numbers)
    variables = {
        name: application.members(name, *pair, waits).squeeze(added)
        for name, pair in learned.items()
    }
    are_known = not is_lazy or isinstance(truth, Calibration)
    labels = application.labels(_values(learned) if are_known else None).squeeze(added)
    labels = labels.assign_coords(_dropped(given, ours))
    return ensembles.finished(labels, variables, forecast, is_lazy)


def fit_calibration(
    hindcast: Labelled,
    truth: Labelled,
    *,
    predictors: Labelled | None = None,
    bounds: Bounds | Mapping[str, Bounds] | None = None,
    names: RoleNames = None,
    period: Period = None,
) -> Calibration:
    """Learn a calibration from past forecasts once, to save it and apply it to each new run.

    Parameters
    ----------
    hindcast : Dataset or DataArray
        Past ensembles or deterministic forecasts, with 8 starts or more that have truth.
    truth : Dataset or DataArray
        At the hindcast's places, on a finer grid, or at stations.
    predictors, bounds, names, period
        As for `calibrate`. Predictors that change with time are needed again for each new run.

    Returns
    -------
    Calibration
        Pass it to `calibrate` in place of the truth. It is computed now, also from lazy data.
    """
    past = ensembles.read(hindcast, names, period, truth, predictors)
    past = replace(past, what="the hindcast")
    ensembles.refuse_moments(past, "fit_calibration")
    others, ends = read_predictors(predictors, past), _read_bounds(bounds, past)
    history = History.of(past, truth, len(others))
    starts = history.starts
    if len(starts.times) < LEAST_STARTS:
        raise InputError(
            f"Too few starts to calibrate: it takes {LEAST_STARTS} that have truth, but the "
            f"hindcast has {len(starts.times)}. Pass more past forecasts, or a longer truth."
        )
    whole = [Block(np.arange(0), np.arange(len(starts.times)))]
    contracts, lazy = zip(
        *(history.learned(x, whole, others, ends, member_labels(past)) for x in past.variables),
        strict=True,
    )
    fits = dask.compute(*lazy, **({} if history.is_lazy else {"scheduler": "threads"}))
    seen = float(starts.first.min()), float(starts.last.max())
    fitted = tuple(fit[0] for fit in fits)
    return Calibration(Parts(contracts, fitted, history.downscaling, starts.calendar, seen))


def _learn(
    forecast: Labels,
    truth: Labelled,
    hindcast: Labelled | None,
    predictors: dict[str, Labels],
    bounds: object,
) -> tuple[History, list[Block], Learned]:
    starts, ends, models = (
        Starts.of(forecast),
        _read_bounds(bounds, forecast),
        member_labels(forecast),
    )
    if hindcast is None and len(starts.times) <= LEAST_STARTS:
        raise InputError(
            f"Too few starts to calibrate: each is corrected from at least {LEAST_STARTS} others, "
            f"but the forecast has {len(starts.times)} in all. Pass past forecasts as hindcast=, "
            "such as those of a backtest."
        )
    past = forecast
    if hindcast is not None:
        past = like_forecast(hindcast, forecast, truth)
        theirs = member_labels(Labels.of(hindcast, "the hindcast", forecast.names))
        models = theirs if sorted(theirs) == sorted(models) else []
    history = History.of(past, truth, len(predictors))
    blocks = plan_blocks(starts, history.starts, whole_years=hindcast is None)
    learned = {x: history.learned(x, blocks, predictors, ends, models) for x in forecast.variables}
    return history, blocks, learned


def _saved(forecast: Labels, parts: Parts) -> Learned:
    """Pair each variable of a forecast with its fit."""
    starts, known = Starts.of(forecast), [contract.name for contract in parts.contracts]
    if starts.calendar != parts.calendar:
        raise InputError(
            f"The calibration was fitted on {parts.calendar!r} times, but the forecast's are "
            f"{starts.calendar!r}. Convert them, for example with ds.convert_calendar."
        )
    learned = {}
    for name in forecast.variables:
        is_only = len(known) == len(forecast.variables) == 1 and UNNAMED in (name, known[0])
        found = known[0] if is_only else find_variable(name, known)
        if found is None:
            raise InputError(
                f"The calibration was fitted for the variables {known}, but the forecast has "
                f"{name!r}. Rename it if it is one of those, or else leave it out."
            )
        contract, fit = parts.contracts[known.index(found)], parts.fits[known.index(found)]
        key = f"calibration-{tokenize(fit)}"
        learned[name] = contract, da.from_array(np.array([fit], object), -1, name=key)
    if seen := int(((starts.first >= parts.seen[0]) & (starts.last <= parts.seen[1])).sum()):
        warn(
            f"{seen} of the {len(starts.times)} starts lie in the period that the calibration was "
            "fitted on, so their scores would flatter it. For those, pass the truth to calibrate."
        )
    return learned


def _values(learned: Learned) -> list[Fitted]:
    return [fit for _, fits in learned.values() for fit in fits.compute(scheduler="synchronous")]


def _with_dimensions(forecast: Labels, parts: Parts | None) -> tuple[Labels, list[str]]:
    """Give a dimension to one start, and to one place of those that a calibration has."""
    data, naming = forecast.data, forecast.naming
    start = naming.init_time or naming.valid_time
    wanted = [start, *(d.name for x in (parts.contracts if parts else ()) for d in x.dimensions)]
    added = [str(x) for x in dict.fromkeys(wanted) if x in data.coords and not data[x].ndim]
    # The valid times of a single start then follow from its leads.
    stale = [x for x in [naming.valid_time] if x and x != start and start in added]
    data = data.drop_vars(stale).expand_dims(added) if added else data
    return forecast.with_data(data, **({"valid_time": None} if stale else {})), added


def _dropped(given: Labels, ours: Labels) -> dict[Any, xr.Variable]:
    return {k: x for k, x in given.data.coords.variables.items() if k not in ours.data.coords}


def _read_bounds(bounds: object, forecast: Labels) -> dict[str, Bounds]:
    if bounds is None:
        return {}
    each: Mapping[str, Any]
    each = bounds if isinstance(bounds, Mapping) else dict.fromkeys(forecast.variables, bounds)
    for name, pair in each.items():
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        ends: list[Any] = [end for end in pair if end is not None] if is_pair else [None]
        if (
            name not in forecast.variables
            or not all(isinstance(end, Real) and not np.isnan(float(end)) for end in ends)
            or (len(ends) == 2 and ends[0] >= ends[1])
        ):
            raise InputError(
                "Expected bounds to be (lower, upper), such as (0, None), or a dict of those for "
                f"some of {forecast.variables}, but got {bounds!r:.80}."
            )
    return dict(each)
