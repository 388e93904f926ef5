"""Pair a forecast with its events. One of probabilities says itself what they are."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data
from xflowcast.labels.names import CATEGORY
from xflowcast.labels.thresholds import THRESHOLD, Threshold
from xflowcast.labels.units import units_of
from xflowcast.scores.engine.alignment import align
from xflowcast.scores.engine.evaluation import Evaluation
from xflowcast.scores.engine.issued import PROBABILITIES, is_probability
from xflowcast.scores.engine.outcomes import ABOVE, BELOW, Event

_SIDE = re.compile(r"(above|below) (.+?)(?: and (?=below)|$)")


def holds_probabilities(evaluation: Evaluation[Data]) -> bool:
    forecast, truth = evaluation.forecast, evaluation.operands["truth"]
    if forecast.naming.ensemble:
        return False
    name = forecast.variables[0]
    ours, theirs = forecast.data[name], truth.original.data[truth.counterpart(name)]
    is_outcome = theirs.dtype == bool and ours.dtype.kind == "f"
    has_categories = CATEGORY in ours.dims and CATEGORY not in theirs.dims
    return is_probability(ours) or is_outcome or has_categories


def with_event(
    evaluation: Evaluation[Data], threshold: Threshold | None, below: Threshold | bool | None
) -> tuple[Evaluation[Data], Event]:
    if not holds_probabilities(evaluation):
        event = Event.of(threshold, below, THRESHOLD)
        return event.added_to(evaluation), event
    stated, is_given = _stated_event(evaluation), names_an_event(threshold, below)
    event = Event.of(threshold, below, THRESHOLD) if is_given or not stated else stated
    count = evaluation.forecast.data.sizes.get(THRESHOLD, 1)
    evaluation = _as_probabilities(evaluation, evaluation.forecast.data, THRESHOLD)
    if count != len(event.texts) or (stated and not _agree(evaluation, stated, event)):
        raise InputError(
            f"The forecast holds the probabilities of {stated.texts if stated else count}, but "
            f"the score is asked for {event.texts}. Leave the threshold out, or select that one."
        )
    return event.added_to(evaluation), event


def names_an_event(threshold: Threshold | None, below: Threshold | bool | None) -> bool:
    return threshold is not None or not (below is None or below is False)


def above_each_edge(evaluation: Evaluation[Data]) -> Evaluation[Data]:
    """Turn the chances of rising categories into those of a value above each edge."""
    data = evaluation.forecast.data
    if data.sizes.get(CATEGORY, 0) < 2:
        raise InputError(
            f"Expected probabilities along {CATEGORY!r}, from the lowest to the highest, but the "
            f"forecast has {list(data.dims)}. Rename that dimension."
        )
    falling = data.isel({CATEGORY: slice(None, 0, -1)})
    totals = {
        name: falling[name].cumsum(CATEGORY, skipna=False, keep_attrs=True)
        for name in evaluation.forecast.variables
    }
    rising = falling.assign(totals).isel({CATEGORY: slice(None, None, -1)})
    return _as_probabilities(evaluation, rising, CATEGORY)


def _as_probabilities(evaluation: Evaluation[Data], data: xr.Dataset, dim: str) -> Evaluation[Data]:
    """Give each variable the labels of its quantity, so that thresholds and truths convert."""
    forecast, truth, variables = evaluation.forecast, evaluation.operands["truth"], {}
    for name in forecast.variables:
        ours, theirs = data[name].variable, truth.original.data[truth.counterpart(name)]
        units = ours.attrs.get("quantity_units") or units_of(theirs)
        attrs = {key: value for key, value in theirs.attrs.items() if key != "units"}
        if forecast.window:
            attrs["cell_methods"] = f"{attrs.get('cell_methods', '')} time: point"
        shares = ours / 100 if units_of(data[name]) in ("%", "percent") else ours
        shares = shares if dim in ours.dims else shares.set_dims((dim, *ours.dims))
        variables[name] = xr.Variable(shares.dims, shares.data, attrs | {"units": units or ""})
    data = data.drop_vars([name for name in data.coords if name == dim or dim in data[name].dims])
    relabelled = replace(
        forecast.with_data(data.assign(variables), member=dim), issued=PROBABILITIES
    )
    vars(relabelled)["window"] = forecast.window  # which the probabilities' own labels stated
    record = truth.original.data
    given = record[next(iter(record.data_vars))] if truth.original.is_array else record
    paired = replace(evaluation, forecast=relabelled)
    return paired.adding("truth", align(relabelled, given, "the truth"))


def _stated_event(evaluation: Evaluation[Data]) -> Event | None:
    forecast, truth = evaluation.forecast, evaluation.operands["truth"]
    array = forecast.data[forecast.variables[0]]
    if truth.original.data[truth.counterpart(forecast.variables[0])].dtype == bool:
        return Event.of(0.5, None, THRESHOLD)
    sides: dict[str, Any] = dict(_SIDE.findall(str(array.attrs.get("event", ""))))
    if THRESHOLD in array.coords:
        levels = array[THRESHOLD]
        texts = [f"{value} {units_of(levels) or ''}" for value in np.ravel(levels.values)]
        is_below = re.search("below|less", f"{array.name} {array.attrs} {levels.attrs}")
        listed = [side for side, text in sides.items() if text == "the threshold"]
        if listed or not sides:
            side = listed[0] if listed else BELOW if is_below else ABOVE
            sides[side] = texts if levels.ndim else texts[0]
    try:
        return Event.of(sides.get(ABOVE), sides.get(BELOW), THRESHOLD)
    except InputError:  # none is stated, or it is a field
        return None


def _agree(evaluation: Evaluation[Data], first: Event, second: Event) -> bool:
    forecast = evaluation.forecast
    ours, theirs = (event.ends(forecast, forecast.variables[0]) for event in (first, second))
    return ours.keys() == theirs.keys() and all(
        ours[side].size == theirs[side].size and np.allclose(ours[side], theirs[side], 1e-5, 0)
        for side in ours
    )
