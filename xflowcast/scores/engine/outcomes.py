"""Events: their thresholds on a forecast's labels, their probabilities, and what happened."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data
from xflowcast.labels.reading import Labels
from xflowcast.labels.thresholds import THRESHOLD, Threshold, Thresholds
from xflowcast.labels.units import units_of
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.issued import Probabilities
from xflowcast.scores.engine.metric import Metric
from xflowcast.scores.engine.operands import ENSEMBLE
from xflowcast.scores.engine.points import Points
from xflowcast.scores.engine.thresholds import threshold_values

ABOVE, BELOW = "above", "below"
LEAST_CASES = 10  # with fewer, it is no surprise that an event never happens


class Outcome(NamedTuple):
    """One event at some points. `known` is where its threshold is."""

    probability: np.ndarray
    happened: np.ndarray
    known: np.ndarray


@dataclass(frozen=True)
class Event:
    """A value strictly above thresholds, below them, or between two. One side may be a list."""

    sides: Mapping[str, Thresholds]

    @classmethod
    def of(cls, above: Threshold | None, below: Threshold | bool | None, first: str) -> Event:
        """`first` is what the call names the side above. With below=True it is the other side."""
        if isinstance(below, bool | np.bool_):
            above, below = (None, above) if below else (above, None)
        sides = {
            side: Thresholds.of(given, argument)
            for side, argument, given in ((ABOVE, first, above), (BELOW, BELOW, below))
            if given is not None
        }
        if not sides or sum(each.coordinate is not None for each in sides.values()) > 1:
            raise InputError(
                f"Expected an event: {first}=, below= or both, with a list in one of them at "
                f"most, as in below='0 degC' or {first}=[1, 10, 25]."
            )
        return cls(sides)

    def __str__(self) -> str:
        return " and ".join(f"{side} {each.text}" for side, each in self.sides.items())

    @property
    def texts(self) -> list[str]:
        """Name each of the events in a list."""
        count = max(len(each.texts) for each in self.sides.values())
        return [
            " and ".join(f"{side} {x.texts[n % len(x.texts)]}" for side, x in self.sides.items())
            for n in range(count)
        ]

    @property
    def coords(self) -> dict[str, xr.Variable]:
        listed = [each.coordinate for each in self.sides.values() if each.coordinate is not None]
        return {THRESHOLD: listed[0]} if listed else {}

    def ends(self, forecast: Labels, name: str) -> dict[str, xr.Variable]:
        """Return each side's thresholds in a variable's units. See `threshold_values`."""
        ends = {side: threshold_values(forecast, name, each) for side, each in self.sides.items()}
        in_memory = [end for end in ends.values() if end.chunks is None]
        if len(in_memory) == 2 and (ends[ABOVE] >= ends[BELOW]).all():
            raise InputError(f"No value can be {self}. Swap the two, for a value between them.")
        return ends

    def added_to(self, evaluation: Evaluation[Data], prefix: str = "") -> Evaluation[Data]:
        """Add a field for each side, with a list along ENSEMBLE."""
        forecast = evaluation.forecast
        ends = {name: self.ends(forecast, name) for name in forecast.variables}
        for side in self.sides:
            values = {
                name: xr.Variable(
                    [ENSEMBLE if dim == THRESHOLD else dim for dim in own[side].dims],
                    own[side].data,
                )
                for name, own in ends.items()
            }
            is_lazy = any(variable.chunks is not None for variable in values.values())
            evaluation = evaluation.with_field(prefix + side, values, is_lazy=is_lazy)
        return evaluation


def thresholds_in(points: Points, prefix: str = "") -> list[dict[str, np.ndarray]]:
    """Return the sides of each event in a list."""
    axis = points.forecast.axis
    sides = {side: points.fields.get(prefix + side) for side in (ABOVE, BELOW)}
    split = {side: _layers(x, axis) for side, x in sides.items() if x is not None}
    return [
        {side: own[n % len(own)] for side, own in split.items()}
        for n in range(max(map(len, split.values())))
    ]


def _layers(values: np.ndarray, axis: int) -> list[np.ndarray]:
    return [values[(slice(None),) * axis + (slice(n, n + 1),)] for n in range(values.shape[axis])]


def is_known(sides: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.asarray(~reduce(or_, map(np.isnan, sides.values())))


def happens(values: np.ndarray, sides: Mapping[str, np.ndarray]) -> np.ndarray:
    """Compare in the values' own precision: a float32 0.1 is not above a threshold of 0.1."""
    tests = [
        (np.greater if side == ABOVE else np.less)(values, limit.astype(values.dtype))
        for side, limit in sides.items()
    ]
    return np.asarray(tests[0] if len(tests) == 1 else tests[0] & tests[1])


def outcomes(points: Points, prefix: str = "") -> list[Outcome]:
    if (key := f"{prefix}outcomes") not in points.shared:
        events = thresholds_in(points, prefix)
        if isinstance(forecast := points.forecast, Probabilities):
            shares = [forecast.stated_shares()]
        else:
            shares = [
                forecast.shares_beyond(points.fields[prefix + side], side == BELOW)
                for side in events[0]
            ]
        points.shared[key] = [
            Outcome(
                _within([own[n % len(own)] for own in shares]),
                happens(points.truth, sides).astype("f8"),
                is_known(sides),
            )
            for n, sides in enumerate(events)
        ]
    return list(points.shared[key])


def _within(shares: Sequence[np.ndarray]) -> np.ndarray:
    return shares[0] if len(shares) == 1 else np.maximum(shares[0] + shares[1] - 1, 0)


def for_each_event(
    points: Points, sums: Callable[[Points, Outcome], Sequence[np.ndarray]], prefix: str = ""
) -> list[np.ndarray]:
    """Take some sums of each event. Two more follow them: where it happened, and the weight."""
    parts: list[np.ndarray] = []
    for outcome in outcomes(points, prefix):
        known = points.where(outcome.known)
        parts += [*sums(known, outcome), known.total(outcome.happened), known.weight]
    return parts


def of_events(
    scored: ScoredVariable, event: Event, metric: Metric, may_always_happen: bool = False
) -> Metric:
    """Complete a score whose `sums` are of every event, and whose other parts are of one.

    Each event's last two sums must be as in `for_each_event`.
    """
    scored.require_linear(metric.name)
    size, finish, count, is_list = metric.size, metric.finish, len(event.texts), bool(event.coords)
    array = scored.forecast.data[scored.name]
    cases = array.size // array.sizes.get(scored.forecast.naming.ensemble, 1)
    doubts = partial(
        _never_or_always, scored.name, units_of(array), event.texts, size, may_always_happen
    )
    return replace(
        metric,
        size=size * count,
        finish=(lambda x: finish(x.reshape(*x.shape[:-1], count, size))) if is_list else finish,
        coords={**event.coords, **metric.coords},
        attrs={**metric.attrs, "event": str(event)},
        doubts=doubts if cases >= LEAST_CASES else None,
    )


def _never_or_always(
    variable: str,
    units: str | None,
    events: Sequence[str],
    size: int,
    may_always_happen: bool,
    sums: np.ndarray,
) -> list[str]:
    happened, weight = sums.reshape(-1, len(events), size)[..., -2:].sum(0).T
    found = {"never": happened == 0, "always": happened >= weight * (1 - 1e-12)}
    if may_always_happen:
        del found["always"]
    advice = f": a plain number is read in {units}, and text may give other units" if units else ""
    return [
        f"The truth of {variable!r} is {when} {' or '.join(np.array(events)[here])}, so the score "
        f"says little. Check the threshold{advice}."
        for when, flags in found.items()
        if (here := flags & (weight > 0)).any()
    ]
