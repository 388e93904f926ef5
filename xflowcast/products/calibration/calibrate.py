"""The public `calibrate`: labels, chunks and checks around the correction."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xflowcast.errors import InputError, warn
from xflowcast.labels.axes import Data, Labelled
from xflowcast.labels.matching import ABSENT
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.reading import Labels
from xflowcast.products import ensembles
from xflowcast.products.calibration.blocks import LEAST_STARTS, Block, Starts, plan_blocks
from xflowcast.products.calibration.correction import correct
from xflowcast.products.calibration.scales import Bounds, choose_scale, summarise_truth
from xflowcast.scores.engine.alignment import Aligned, align
from xflowcast.scores.engine.keywords import Period, RoleNames
from xflowcast.scores.engine.operands import as_dask, screened


def calibrate(
    forecast: Data,
    truth: Labelled,
    hindcast: Labelled | None = None,
    *,
    bounds: Bounds | Mapping[str, Bounds] | None = None,
    names: RoleNames = None,
    period: Period = None,
) -> Data:
    """Correct the bias and spread of an ensemble, never from the dates that it forecasts.

    Each lead and place has its own correction, which follows the season and the hour as far as
    the sample shows that it should. Members keep their order at every point, and so their
    patterns in space and time.

    Parameters
    ----------
    forecast : Dataset or DataArray
        Anyone's ensemble, or its `windows`. Without `hindcast`, each start is corrected from the
        other years, or from other blocks of starts if they span under two years.
    truth : Dataset or DataArray
        As for `crps`, covering the starts that are learned from.
    hindcast : Dataset or DataArray, optional
        Past forecasts of the same system, with the same leads and points and any number of
        members. Those that overlap the dates being corrected are not used.
    bounds : (lower, upper) or dict, optional
        Limits in the forecast's units, or a pair for each variable. None leaves an end open. The
        default is 0 if the truth is never negative, and 1 or 100 for a fraction or a percentage.
    names : dict, optional
        Your names for "init_time", "lead_time", "member" or "valid_time", if not recognised.
    period : {"day", "month", "year"}, optional
        Match times that fall in the same period, for means stamped at different points of it.

    Returns
    -------
    Dataset or DataArray
        Like the forecast. A point with fewer than 8 past truths to learn from is left as it is,
        with a warning.
    """
    given = ensembles.read(forecast, names, period, truth, hindcast)
    ensembles.require_members(given, "calibrate")
    limits = _read_bounds(bounds, given)
    single = given.naming.init_time or given.naming.valid_time
    is_single = hindcast is not None and single in given.data.coords and not given.data[single].ndim
    ours = _with_starts(given, str(single)) if is_single else given
    past, is_lazy = ours, ours.is_lazy
    starts, past_starts = Starts.of(ours), None
    if hindcast is None and len(starts.times) <= LEAST_STARTS:
        raise InputError(
            f"Too few starts to calibrate: each is corrected from at least {LEAST_STARTS} others, "
            f"but the forecast has {len(starts.times)} in all. Pass past forecasts as hindcast=, "
            "such as those of a backtest."
        )
    if hindcast is not None:
        theirs = Labels.of(hindcast, "the hindcast", given.names, period)
        past, is_lazy = _on_labels_of(ours, starts, theirs, hindcast), is_lazy or theirs.is_lazy
        past_starts = Starts.of(past)
    aligned = align(past, truth, "the truth")
    blocks = plan_blocks(starts, past_starts, _has_truth(aligned, past_starts or starts))
    variables = {}
    for name in given.variables:
        values = _corrected(ours, aligned, name, starts, past_starts, blocks, limits.get(name))
        values = values.squeeze(starts.dim) if is_single else values
        variables[name] = ensembles.like_input(values, given, name)
    is_lazy = is_lazy or aligned.original.is_lazy
    return ensembles.finished(ensembles.without(given, []), variables, forecast, is_lazy)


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


def _with_starts(forecast: Labels, start: str) -> Labels:
    """Give one start a dimension. Its valid times then follow from the leads."""
    stale = [name for name in [forecast.naming.valid_time] if name and name != start]
    data = forecast.data.drop_vars(stale).expand_dims(start)
    return forecast.with_data(data, **({"valid_time": None} if stale else {}))


def _on_labels_of(forecast: Labels, starts: Starts, hindcast: Labels, given: Labelled) -> Labels:
    """Return a hindcast with the forecast's names, leads, points and units, and its own starts."""
    ensembles.require_members(hindcast, "calibrate")
    times, naming = Starts.of(hindcast).times, forecast.naming
    if hindcast.ensemble_size < 2 <= forecast.ensemble_size:
        raise InputError("Expected the hindcast to have two members or more, to learn its spread.")
    start = naming.init_time or naming.valid_time
    blank = {}
    for name in forecast.variables:
        variable = forecast.data.variables[name]
        shape = tuple(len(times) if d == starts.dim else n for d, n in variable.sizes.items())
        blank[name] = (variable.dims, np.broadcast_to(np.float32(0), shape), variable.attrs)
    data = forecast.data.drop_dims(starts.dim).assign(blank)
    data = data.assign_coords({start: (starts.dim, times)})
    like = forecast.with_data(data, **({"valid_time": None} if naming.init_time else {}))
    return align(like, given, hindcast.what, ensemble=True).complete().as_forecast()


def _has_truth(truth: Aligned, starts: Starts) -> np.ndarray:
    found = np.ones(len(starts.times), bool)
    for frames in (f for f in truth.frames.values() if starts.dim in f.dims):
        found &= (frames != ABSENT).any([dim for dim in frames.dims if dim != starts.dim]).values
    return found


def _corrected(
    forecast: Labels,
    truth: Aligned,
    name: str,
    starts: Starts,
    past_starts: Starts | None,
    blocks: list[Block],
    bounds: Bounds | None,
) -> xr.Variable:
    core = (starts.dim, ENSEMBLE)
    members = past = ensembles.values_of(forecast, name, core)
    if past_starts is not None:  # it is the larger, and so decides the chunks
        past = ensembles.values_of(truth.forecast, name, core)
    order = [str(dim) for dim in members.dims if dim not in core]
    chunks = {dim: past.chunksizes[dim] for dim in (*order, starts.dim)}
    sizes = {dim: past.sizes[dim] for dim in chunks}
    observed = as_dask(truth.take(name, chunks), chunks).set_dims(sizes).chunk(chunks)
    observed = screened(observed, name)

    points, seeds = (
        tuple(f"axis {n}" for n in range(len(order))),
        [starts, *filter(None, [past_starts])],
    )
    ours = members.chunk({dim: chunks[dim] for dim in order}).transpose(*order, *core).data
    operands = [ours, (*points, "start", "member"), observed.data, (*points, "past")]
    operands += [summarise_truth(observed, starts.dim).data.rechunk(-1), ("past", "statistic")]
    if past_starts is not None:
        operands += [past.transpose(*order, *core).data, (*points, "past", "past member")]
    draws = [_draws(s, x.sizes[ENSEMBLE]) for s, x in zip(seeds, (members, past), strict=False)]
    about = xr.DataArray(0, name=name, attrs=forecast.data[name].attrs)
    task = partial(_correct_block, blocks, draws, about, bounds)
    values = da.blockwise(
        task, operands[1], *operands, concatenate=True, token="calibrate", meta=ours._meta
    )
    corrected = xr.Variable((*order, *core), values).transpose(*members.dims)
    original = forecast.members(name)
    return corrected.chunk(original.chunksizes) if original.chunks else corrected


def _draws(starts: Starts, members: int) -> np.ndarray:
    """Uniform numbers for each start and member. All points share them, so patterns hold."""
    keys = starts.first.view("u8").tolist()
    return np.array([np.random.default_rng(key).uniform(1e-3, 1 - 1e-3, members) for key in keys])


def _correct_block(
    blocks: list[Block],
    draws: list[np.ndarray],
    variable: xr.DataArray,
    bounds: Bounds | None,
    forecast: np.ndarray,
    truth: np.ndarray,
    summary: np.ndarray,
    hindcast: np.ndarray | None = None,
) -> np.ndarray:
    scales = [choose_scale(summary[block.past], variable, bounds) for block in blocks]
    corrected, is_complete = correct(
        forecast.reshape(-1, *forecast.shape[-2:]),
        None if hindcast is None else hindcast.reshape(-1, *hindcast.shape[-2:]),
        truth.reshape(-1, truth.shape[-1]),
        blocks,
        scales,
        draws,
    )
    if not is_complete:
        warn(
            f"Some points of {variable.name!r} have fewer than {LEAST_STARTS} other starts with "
            "truth, so their members are left uncorrected. Pass a longer truth, or leave them out."
        )
    return corrected.reshape(forecast.shape)
