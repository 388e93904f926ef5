"""The chance of an event, and of each category of the normal range."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.decoding import UNNAMED
from xflowcast.labels.names import CATEGORY, EDGE_DIMS, ENSEMBLE
from xflowcast.labels.quantities import subject_of
from xflowcast.labels.reading import Labels
from xflowcast.labels.thresholds import THRESHOLD, Threshold
from xflowcast.products import ensembles
from xflowcast.scores.engine.keywords import Levels, Period, RoleNames, check_levels
from xflowcast.scores.engine.operands import choose_chunks
from xflowcast.scores.engine.outcomes import ABOVE, BELOW, Event
from xflowcast.scores.engine.seasons import TERCILES, category_edges


def probability(
    forecast: Data,
    above: Threshold | None = None,
    below: Threshold | None = None,
    *,
    skipna: bool = False,
    names: RoleNames = None,
) -> Data:
    """The share of members that are above a threshold, below one, or between two.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's ensemble. With `moment` in place of members, it is taken to be Gaussian.
    above, below : float, str, list, dict, DataArray or Dataset
        A number in the data's units, text such as "10 mm/day", a list of those, one for each
        variable, or a field: a map, or by `month` or `dayofyear`. A value equal to the threshold
        is neither above nor below it.
    skipna : bool
        Count the members that are there. Otherwise one NaN member gives NaN.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.

    Returns
    -------
    Dataset or DataArray
        From 0 to 1, on the forecast's dimensions without the members. A list adds `threshold`.

    Examples
    --------
    >>> import xarray as xr
    >>> air = xr.DataArray([271.0, 272, 274, 275], dims="member", attrs={"units": "K"})
    >>> float(air.flowcast.probability(below="0 degC"))
    0.5
    """
    labels = ensembles.read(forecast, names, None)
    ensembles.require_members(labels, "probability", moments_will_do=True)
    event, variables, is_lazy = Event.of(above, below, ABOVE), {}, labels.is_lazy
    for name in labels.variables:
        ends = event.ends(labels, name)
        is_lazy |= any(end.chunks is not None for end in ends.values())
        share = _share(labels, name, skipna, ends.get(ABOVE), ends.get(BELOW))
        share.attrs = _attrs(labels, name, f"probability of {{}} {event}") | {"event": str(event)}
        variables[name] = share.transpose(THRESHOLD, ..., missing_dims="ignore")
    rest = ensembles.without(labels, [str(labels.naming.ensemble)]).assign_coords(event.coords)
    return ensembles.finished(rest, variables, forecast, is_lazy)


def categories(
    forecast: Data,
    record: Labelled | None = None,
    quantiles: Levels = TERCILES,
    *,
    edges: Threshold | None = None,
    skipna: bool = False,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """The chance of each category: below, near and above normal, or between fixed edges.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's ensemble, or its `windows`.
    record : Dataset or DataArray, optional
        A time series of several years at the same places, which need not reach the forecast's
        dates. The edges are its quantiles in the season forecast, leaving out the year forecast.
    quantiles : list of float
        Rising, between 0 and 1. A value equal to an edge belongs to the lower category.
    edges : list, DataArray or Dataset, optional
        Rising edges in place of a record, as `rps` takes them: numbers in the data's units, text
        such as "10 mm", or fields along `threshold` or `quantile`.
    skipna : bool
        Count the members that are there. Otherwise one NaN member gives NaN.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.
    period : {"day", "month", "year"}, optional
        Match times that fall in the same period, for means stamped at different points of it.

    Returns
    -------
    Dataset or DataArray
        From 0 to 1, with `category` in place of the members, along which it sums to 1.
    """
    labels = ensembles.read(forecast, names, period, record)
    ensembles.require_members(labels, "categories", moments_will_do=True)
    if CATEGORY in labels.data.dims:
        raise InputError(f"The forecast already has a {CATEGORY!r} dimension. Rename it.")
    levels = check_levels("quantiles", quantiles, rising=True)
    if (record is None) == (edges is None) or (record is None and levels != TERCILES):
        raise InputError(
            "Expected either a record, whose quantiles are the edges of the categories, or fixed "
            "edges, as in edges=['1 mm', '10 mm']."
        )
    found = _fixed(labels, edges) if record is None else _learned(labels, record, levels)
    variables = {}
    for name, own in found.edges.items():
        above = _share(labels, name, skipna, own, None).transpose(CATEGORY, ...)
        shares = [1 - above[:1], above[:-1] - above[1:], above[-1:]]
        variables[name] = xr.Variable.concat(shares, CATEGORY).chunk({CATEGORY: -1})
        variables[name].attrs = _attrs(labels, name, "probability of each category of {}")
    rest = ensembles.without(labels, [str(labels.naming.ensemble)]).assign_coords(found.coords)
    return ensembles.finished(rest, variables, forecast, labels.is_lazy or found.is_lazy)


class _Categories(NamedTuple):
    """The edges of each variable along CATEGORY, and the labels of the categories between them."""

    edges: dict[str, xr.Variable]
    coords: dict[str, xr.Variable]
    is_lazy: bool


def _learned(forecast: Labels, record: Labelled, levels: Sequence[float]) -> _Categories:
    aligned, edges = category_edges(forecast, record, levels), {}
    for name in forecast.variables:
        taken = aligned.take(name, choose_chunks(forecast.members(name), (ENSEMBLE,)))
        edges[name] = xr.Variable(
            [CATEGORY if d == ENSEMBLE else d for d in taken.dims], taken.data
        )
    return _Categories(edges, _category_labels(levels), aligned.labels.is_lazy)


def _fixed(forecast: Labels, given: Threshold | None) -> _Categories:
    if isinstance(given, xr.DataArray | xr.Dataset):
        given = given.rename({dim: THRESHOLD for dim in EDGE_DIMS if dim in given.dims})
    event, edges = Event.of(given, None, "edges"), {}
    for name in forecast.variables:
        own = event.ends(forecast, name)[ABOVE]
        own = (
            own.transpose(THRESHOLD, ...) if event.coords else own.set_dims((THRESHOLD, *own.dims))
        )
        values = (
            own.data.rechunk({0: -1}).map_blocks(_rising, dtype=own.dtype)
            if own.chunks
            else _rising(own.data)
        )
        edges[name] = xr.Variable((CATEGORY, *own.dims[1:]), values)
    texts = event.sides[ABOVE].texts
    if len(set(texts)) < len(texts):
        texts = tuple(f"edge {n + 1}" for n in range(len(texts)))
    coords = {CATEGORY: xr.Variable(CATEGORY, _between(texts, "up to"))}
    return _Categories(edges, coords, any(own.chunks for own in edges.values()))


def _rising(edges: np.ndarray) -> np.ndarray:
    if (np.diff(edges, axis=0) < 0).any():
        raise InputError("Expected edges to rise, but one is below the one before it. Sort them.")
    return edges


def _between(ends: Sequence[str], lowest: str = "below") -> list[str]:
    return [f"{lowest} {ends[0]}", *(f"{a} to {b}" for a, b in pairwise(ends)), f"above {ends[-1]}"]


def _category_labels(levels: Sequence[float]) -> dict[str, xr.Variable]:
    names = _between([f"{100 * level:.4g}%" for level in levels])
    if len(levels) == len(TERCILES) and np.allclose(levels, TERCILES, atol=0.005):
        names = ["below normal", "near normal", "above normal"]
    return {
        CATEGORY: xr.Variable(CATEGORY, names),
        "climatological_probability": xr.Variable(CATEGORY, np.diff([0, *levels, 1])),
    }


def _share(
    forecast: Labels, name: str, skipna: bool, low: xr.Variable | None, high: xr.Variable | None
) -> xr.Variable:
    """Return the chance of a value strictly between two ends, either of which may be open."""
    members = ensembles.values_of(forecast, name, [ENSEMBLE])
    # In the members' own precision: a float32 0.1 is not above a threshold of 0.1.
    ends = [
        (xr.Variable((), default) if end is None else end).astype(members.dtype)
        for end, default in ((low, -np.inf), (high, np.inf))
    ]
    return xr.apply_ufunc(
        _gaussian_share if forecast.naming.moment else _member_share,
        members,
        *(end.chunk({d: members.chunksizes.get(d, -1) for d in end.dims}) for end in ends),
        kwargs={} if forecast.naming.moment else {"skipna": skipna},
        input_core_dims=[[ENSEMBLE], [], []],
        dask="parallelized",
        output_dtypes=[members.dtype],
    )


def _member_share(
    members: np.ndarray, low: np.ndarray, high: np.ndarray, skipna: bool
) -> np.ndarray:
    inside = np.zeros(np.broadcast_shapes(members.shape[:-1], low.shape, high.shape), "i4")
    present = np.zeros_like(members[..., 0], "i4")
    for member in np.moveaxis(members, -1, 0):  # one at a time, to stay in the cache
        inside += (member > low) & (member < high)
        present += ~np.isnan(member)
    known = (present >= (1 if skipna else members.shape[-1])) & ~np.isnan(low) & ~np.isnan(high)
    return np.where(known, inside / present.clip(min=1), np.nan).astype(members.dtype)


def _gaussian_share(moments: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    mean, deviation = moments[..., 0], moments[..., 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = (ndtr((high - mean) / deviation) - ndtr((low - mean) / deviation)).clip(min=0)
    certain = _member_share(moments[..., :1], low, high, False)
    return np.where(deviation == 0, certain, share).astype(moments.dtype)


def _attrs(forecast: Labels, name: str, wording: str) -> dict[str, str]:
    attrs = forecast.data[name].attrs
    subject = attrs.get("long_name") or ("a value" if name == UNNAMED else name)
    kept = {key: attrs[key] for key in ("grid_mapping", "cell_measures") if key in attrs}
    return (
        kept
        | subject_of(forecast.data[name])
        | {"long_name": wording.replace("{}", str(subject), 1), "units": "1"}
    )
