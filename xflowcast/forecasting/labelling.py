"""Give an ensemble's arrays the input's names, and coordinates of their own."""

from __future__ import annotations

from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr

from xflowcast.forecasting.starts import Starts
from xflowcast.labels.axes import candidates
from xflowcast.labels.habits.bookkeeping import REFERENCES, bookkeeping
from xflowcast.labels.names import (
    FILLED,
    INIT_TIME,
    LAG,
    LEAD_TIME,
    MEMBER,
    MOMENT,
    STANDARD_NAMES,
    UNSEEN_POINTS,
    VALID_TIME,
    find_variable,
)
from xflowcast.labels.quantities import full_turn
from xflowcast.packing.layout import Fields
from xflowcast.packing.packer import Packer


def label_perturbed(
    starts: Starts, states: da.Array, members: np.ndarray, with_lag: bool
) -> xr.Dataset:
    """Put (*runs, start, member, history, *state) in place of the input's predicted variables."""
    source, dim, layout = starts.series.data, starts.series.dim, starts.layout
    dims = (*starts.dims, MEMBER, LAG) if with_lag else (*starts.dims, MEMBER)
    variables = starts.packer.unpack(states if with_lag else states[..., -1, :, :, :], dims)
    first = (dim, *dims[len(starts.dims) :])
    coords = {MEMBER: _coordinate(MEMBER, members)}
    if with_lag:
        lags, attrs = layout.step.labels(layout.offsets())
        coords[LAG] = xr.Variable(
            LAG, lags, attrs | {"long_name": "time of the frame, from the start"}
        )
    rest = source.drop_vars([*variables, MEMBER, LAG], errors="ignore").isel({dim: starts.frames})
    rest = rest.assign({name: array.variable.chunk() for name, array in rest.data_vars.items()})
    result = rest.assign({name: _in_order(v, first, source[name]) for name, v in variables.items()})
    result = result[list(source.data_vars)].assign_coords(rest.coords).assign_coords(coords)
    return _without_packing(result.squeeze(starts.scalars), source)


def label_forecast(
    starts: Starts, frames: da.Array, members: np.ndarray, counts: np.ndarray, hidden: Fields = ()
) -> xr.Dataset:
    """Label (*runs, start, member, lead, channel, row, column), with leads at `counts` steps."""
    source, step = starts.series.data, starts.layout.step
    first, seen = (INIT_TIME, MEMBER, LEAD_TIME), starts.layout.state_shape[0]
    variables = starts.packer.unpack(frames[..., :seen, :, :], (*starts.runs, *first))
    if hidden:
        source = _with_room_for(hidden, starts)
        labels = replace(starts.series.labels, data=source)
        packer = Packer(starts.layout, hidden, labels, starts.packer.leading)
        variables |= packer.unpack(frames[..., seen:, :, :], (*starts.runs, *first))
    leads, lead_attrs = step.labels(counts)
    offsets = leads if step.unit == "number" else counts * step.size
    valid = starts.valid_times(offsets)
    coords = {
        INIT_TIME: _coordinate(INIT_TIME, starts.times, **starts.series.time_attrs),
        MEMBER: _coordinate(MEMBER, members),
        LEAD_TIME: _coordinate(LEAD_TIME, leads, **lead_attrs, frame_step=str(step)),
        VALID_TIME: xr.Variable(
            (INIT_TIME, LEAD_TIME), valid, {"standard_name": STANDARD_NAMES[VALID_TIME]}
        ),
    }
    ordered = {
        name: _in_order(variables[name], first, source[name])
        for name in source.data_vars
        if name in variables
    }
    result = xr.Dataset(ordered, _fixed_coordinates(starts, source) | coords, source.attrs)
    return _without_packing(
        result.squeeze([dim for dim in starts.scalars if dim in starts.runs]), source
    )


def count_filled(
    forecast: xr.Dataset, starts: Starts, past: da.Array, expected: np.ndarray, more: da.Array | int
) -> xr.Dataset:
    """Add how many values are missing from each start's latest frame, in its worst member.

    `more` counts those of its forcings.
    """
    holes = (da.isnan(past[..., -1, :, :, :]) & expected).sum((-3, -2, -1)).max(-1)
    name = "missing values in the start" + " and its forcings" * bool(starts.layout.forcings)
    filled = xr.Variable((*starts.runs, INIT_TIME), holes + more, {"long_name": name})
    return forecast.assign_coords(
        {FILLED: filled.squeeze([dim for dim in starts.scalars if dim in starts.runs])}
    )


def note_unseen_points(forecast: xr.Dataset, seen: np.ndarray) -> xr.Dataset:
    """Say how many values of a state were never in training, and so have no members."""
    if seen.all():
        return forecast
    starts = forecast[INIT_TIME].variable.copy()
    starts.attrs[UNSEEN_POINTS] = int((~seen).sum())
    return forecast.assign_coords({INIT_TIME: starts})


def as_moments(forecast: xr.Dataset, weights: np.ndarray | None = None) -> xr.Dataset:
    """Replace `member` by the mean and the standard deviation, with ddof 1. One member has 0.

    With `weights`, the members are the nodes of a quadrature, and the moments are exact.
    """
    ddof, variables = min(forecast.sizes[MEMBER] - 1, 1), {}
    for name, array in forecast.data_vars.items():
        members, axis = array.data.astype("f8"), array.get_axis_num(MEMBER)
        if turn := full_turn(array):
            lowest = da.where(members.min(axis) < 0, -turn / 2, 0)
            members = _around_their_mean(members, axis, turn)
        if weights is None:
            mean, deviation = members.mean(axis), members.std(axis, ddof=ddof)
        else:
            mean = da.average(members, axis, weights, keepdims=True)
            deviation = da.average((members - mean) ** 2, axis, weights) ** 0.5
            mean = mean.squeeze(axis)
        if turn:
            mean = (mean - lowest) % turn + lowest
        both = da.stack([mean, deviation], axis).astype(array.dtype)
        dims = [MOMENT if dim == MEMBER else dim for dim in array.dims]
        variables[name] = xr.Variable(dims, both.rechunk({axis: -1}), array.attrs, array.encoding)
    attrs = {"members": forecast.sizes[MEMBER]} if weights is None else {}
    moments = xr.Variable(MOMENT, ["mean", "std"], attrs)
    return forecast.drop_dims(MEMBER).assign(variables).assign_coords({MOMENT: moments})


def _around_their_mean(directions: da.Array, axis: int, turn: float) -> da.Array:
    pointers = da.exp(directions * (2j * np.pi / turn)).sum(axis, keepdims=True)
    return directions - turn * da.rint(directions / turn - da.angle(pointers) / (2 * np.pi))


def _coordinate(name: str, values: np.ndarray, **attrs: str) -> xr.Variable:
    return xr.Variable(name, values, {"standard_name": STANDARD_NAMES[name], **attrs})


def _in_order(variable: xr.Variable, first: tuple[str, ...], source: xr.DataArray) -> xr.Variable:
    own = [dim for dim in source.dims if dim in variable.dims and dim not in first]
    return variable.transpose(*first, *own, ...)


def _with_room_for(fields: Fields, starts: Starts) -> xr.Dataset:
    """Add blank variables for fields that the input lacks, to lend them dimensions and units."""
    source, available = starts.series.data, [str(name) for name in starts.series.data.data_vars]
    like = source[starts.packer.names[0]]
    plane = {dim: size for dim, size in like.sizes.items() if dim in starts.packer.plane.dims}
    for field in (field for field in fields if find_variable(field.name, available) is None):
        new = [axis for axis in field.axes if axis.name not in source.dims and axis.labels]
        sizes = {axis.name: axis.size for axis in field.axes} | plane
        blank = np.broadcast_to(np.zeros((), like.dtype), tuple(sizes.values()))
        source = source.assign_coords({axis.name: list(axis.labels or ()) for axis in new})
        source[field.name] = tuple(sizes), blank, {"units": field.units} if field.units else {}
    return source


def _fixed_coordinates(starts: Starts, source: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the coordinates, bounds and grid mappings that hold for a whole forecast."""
    moving = {starts.series.dim, starts.member, LAG}
    roles = ("time", "init_time", "lead_time", "member")
    outdated = {
        name for role in roles for name in candidates(source, role) if not source[name].ndim
    }
    described = [name for name in bookkeeping(source) if name not in starts.packer.names]
    names = [str(name) for name in (*source.coords, *described) if name not in outdated]
    return {name: source[name].variable for name in names if not moving & set(source[name].dims)}


def _without_packing(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Drop encodings, whose packing would corrupt new values, but keep their CF references."""
    result = result.drop_encoding()
    for name, variable in result.variables.items():
        inherited = source[name].encoding if name in source.variables else {}
        variable.encoding = {key: inherited[key] for key in REFERENCES if key in inherited}
    return result
