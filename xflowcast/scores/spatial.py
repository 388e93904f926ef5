"""Scores that see spatial structure: the fractions skill score and the variogram score."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from math import prod

import numpy as np
import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.area import eastward, is_periodic
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.thresholds import Threshold
from xflowcast.scores.engine.evaluation import Evaluation, ScoredVariable
from xflowcast.scores.engine.keywords import (
    Dims,
    Options,
    Period,
    RoleNames,
    documented,
)
from xflowcast.scores.engine.metric import Metric, Units
from xflowcast.scores.engine.outcomes import Event, Outcome, for_each_event, of_events
from xflowcast.scores.engine.points import Points
from xflowcast.scores.engine.weights import Weights
from xflowcast.scores.events import evaluate_event
from xflowcast.scores.kernels.neighbourhoods import OUTSIDE, compare_neighbourhoods
from xflowcast.scores.kernels.summary import Needs
from xflowcast.scores.kernels.variograms import offsets, variogram

Sizes = int | Sequence[int] | np.ndarray

SIZES, MOST_SIZES = (1, 3, 9), 100
PAIRS, MOST_PAIRS = 2**20, 2**40
_UNITS_OF_ORDER: dict[float, Units] = {0.5: "difference", 1: "squared"}


def _in_order(scored: ScoredVariable, dim: str) -> np.ndarray:
    """Return positions along a dimension that put neighbours side by side, however it is stored."""
    labels = scored.forecast.data[dim].values
    if dim == scored.forecast.plane_for(scored.name).longitude:
        labels = eastward(labels)
    return np.argsort(labels, kind="stable") if labels.dtype.kind != "O" else np.arange(len(labels))


def fss_metric(scored: ScoredVariable, event: Event, sizes: Sizes = SIZES) -> Metric:
    data, plane = scored.forecast.data, scored.forecast.plane_for(scored.name)
    grid = tuple(dim for dim in plane.dims if dim in data[scored.name].dims)
    if len(grid) != 2:
        raise InputError(
            f"fss compares neighbourhoods on a grid, so it expects two horizontal dimensions, but "
            f"{scored.name!r} has {list(grid)}. Use brier or contingency for points."
        )
    apart, widest = bool(np.ndim(sizes)), 2 * max(data.sizes[dim] for dim in grid) - 1
    widths = [limits.check_count("sizes", n, max(widest, *SIZES)) for n in np.ravel(sizes).tolist()]
    limits.check_count("the number of sizes", len(widths), MOST_SIZES)
    orders = [_in_order(scored, dim) for dim in grid]
    wraps = [dim == plane.longitude and is_periodic(data[dim].values) for dim in grid]
    # A box goes round the globe once at most, and past other edges it gains nothing.
    longest = [len(x) if wrap else 2 * len(x) for x, wrap in zip(orders, wraps, strict=True)]
    boxes = np.minimum(np.array(widths)[:, None], longest)
    lines = [_with_margins(*each) for each in zip(orders, boxes.max(0) // 2, wraps, strict=True)]
    back = [None if order is None else np.argsort(order) for order in map(_if_shuffled, orders)]

    def sums(points: Points, outcome: Outcome) -> list[np.ndarray]:
        axes, is_complete = points.axes(grid), np.isscalar(points.forecast.count)
        order = [*(axis for axis in range(len(points.shape)) if axis not in axes), *axes]
        fields = [outcome.probability, np.broadcast_to(outcome.happened, points.shape)]
        if not (is_complete and points.is_whole):
            fields = [np.where(points.scored & ~np.isnan(fields[0]), x, 0.0) for x in fields]
        shape = [points.shape[axis] for axis in order]
        flat = (
            np.require(x.transpose(order), None, ("C", "W")).reshape(-1, *shape[-2:])
            for x in fields
        )
        both = compare_neighbourhoods(*flat, *lines, boxes).reshape(-1, *shape)
        both = _rearranged(both, (-2, -1), back).transpose(0, *1 + np.argsort(order))
        return [points.total(x if is_complete else x + 0 * outcome.probability) for x in both]

    def finish(sums: np.ndarray) -> np.ndarray:
        values = (2 * sums[..., :-2:2] / sums[..., 1:-2:2]).clip(0, 1)
        return np.asarray(values if apart else values[..., 0])

    labels = xr.Variable("size", widths, {"long_name": "points across the neighbourhood"})
    metric = Metric(
        "fss",
        "fractions skill score",
        "1",
        Needs.NOTHING,
        partial(for_each_event, sums=sums),
        2 * len(widths) + 2,
        finish,
        {"size": labels} if apart else {},
        grid,
        {} if apart else {"size": widths[0]},
        limits=(0, 1),
        perfect=1,
    )
    return of_events(scored, event, metric)


def _with_margins(order: np.ndarray, margin: int, wraps: bool) -> np.ndarray:
    return (
        np.pad(order, margin, "wrap") if wraps else np.pad(order, margin, constant_values=OUTSIDE)
    )


def _if_shuffled(order: np.ndarray) -> np.ndarray | None:
    return order if (np.diff(order) != 1).any() else None


def _rearranged(
    values: np.ndarray, axes: Sequence[int], orders: Sequence[np.ndarray | None]
) -> np.ndarray:
    for axis, order in zip(axes, orders, strict=True):
        values = values if order is None else values.take(order, axis)
    return values


def variogram_metric(
    scored: ScoredVariable,
    over: tuple[str, ...] = (),
    p: float = 0.5,
    pairs: int = PAIRS,
    fair: bool = False,
) -> Metric:
    scored.require_members("variogram_score", moments_will_do=False)
    scored.require_linear("variogram_score")
    p, pairs = (
        limits.check_number("p", p, positive=True),
        limits.check_count("pairs", pairs, MOST_PAIRS),
    )
    over = tuple(sorted(scored.vector_dims(over)))
    orders = [_if_shuffled(_in_order(scored, dim)) for dim in over]
    size = prod(scored.forecast.data.sizes[dim] for dim in over)
    if size < 2:
        raise InputError(
            f"The variogram score compares points, but there is only one along {list(over)}. Name "
            "the dimensions of a field with over=."
        )

    def sums(points: Points) -> list[np.ndarray]:
        forecast, axes = points.forecast, points.axes(over)

        def by_field(values: np.ndarray, layers: int) -> np.ndarray:
            last = range(-1 - len(axes), 0)
            moved = np.moveaxis(_rearranged(values, axes, orders), (forecast.axis, *axes), last)
            return moved.reshape(-1, layers, size)

        members = by_field(forecast.values, int(forecast.size))
        truths, weights, counts = (
            by_field(np.broadcast_to(x, points.shape), 1)[:, 0]
            for x in (points.truth, points.weights, forecast.count)
        )
        values = np.zeros(len(members))
        for n in np.flatnonzero(weights.any(1)):
            here = slice(None) if weights[n].all() else weights[n] > 0
            relative = weights[n, here] / weights[n, here].mean()
            values[n] = variogram(members[n][:, here], truths[n, here], relative, p, fair, pairs)
            values[n] += 0 * counts[n, here].sum()  # NaN, if a member is and may not be skipped
        shape = [1 if axis in axes else n for axis, n in enumerate(points.shape)]
        return [points.total(values.reshape(shape)), points.weight]

    is_sampled = len(offsets(size, pairs)[0]) < size // 2
    estimator = (
        f"{'fair' if fair else 'plain'}, order {p:g}, {'sampled' if is_sampled else 'all'} pairs"
    )
    return Metric(
        "variogram_score",
        "variogram score",
        _UNITS_OF_ORDER.get(p, "unknown"),
        Needs.NOTHING,
        sums,
        whole=over,
        attrs={"estimator": estimator},
        is_joint=True,
    )


@documented
def fss(
    forecast: Data,
    truth: Labelled,
    threshold: Threshold | None = None,
    sizes: Sizes = SIZES,
    *,
    below: Threshold | bool | None = None,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Fractions skill score: whether an event is forecast near where it happened.

    Parameters
    ----------
    forecast, truth, threshold, below
        As for `brier`, on a grid. The forecast needs no members. If it has some, the fractions are
        taken of their probability.
    sizes : int or list of int
        The sides of square neighbourhoods, in grid points. They go round a global grid. Points
        past any other edge, or with no truth, count as no event in both fields.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, from 0 to a perfect 1. A list of sizes adds `size`.
    """
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    return evaluate_event(evaluation, threshold, below, partial(fss_metric, sizes=sizes))


@documented
def variogram_score(
    forecast: Data,
    truth: Labelled,
    *,
    p: float = 0.5,
    over: str | Iterable[str] | None = None,
    pairs: int = PAIRS,
    fair: bool = False,
    dim: Dims = None,
    weights: Weights = "auto",
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Whether members differ from point to point as much as the truth does.

    It sees wrong correlations between points, which the energy score hardly does.

    Parameters
    ----------
    forecast, truth : Dataset or DataArray
        As for `crps`.
    p : float
        The power of the differences. 0.5 and 1 are much the fastest.
    over : str or list of str, optional
        As for `energy_score`.
    pairs : int
        About how many pairs of points to take in a field. The default takes all, up to 1,448
        points. Past that, the sum over all is estimated from a fixed, even sample, of at least 32
        for each point.
    fair : bool
        Remove the part that is due to the finite size of the ensemble.
    dim, weights, skipna, names, period

    Returns
    -------
    Dataset or DataArray
        On the dimensions that are left, in the forecast's units to the power 2p. It is a sum over
        pairs, so compare it only on the same points.
    """
    evaluation = Evaluation.of(forecast, truth, Options(dim, weights, skipna, names, period))
    over = limits.as_names(over)
    return evaluation.evaluate(partial(variogram_metric, over=over, p=p, pairs=pairs, fair=fair))
