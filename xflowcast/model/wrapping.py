"""Make a model around a user's trained module or function."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import nn

from xflowcast import limits
from xflowcast.errors import InputError, warn
from xflowcast.labels.axes import Labelled
from xflowcast.labels.decoding import as_dataset, same_kind
from xflowcast.labels.series import Series
from xflowcast.labels.step import StepLike, choose_step
from xflowcast.labels.units import conversion, units_of
from xflowcast.methods.parts.config import MethodConfig, MethodOptions, Wrapping
from xflowcast.methods.parts.method import fresh_noise
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.wrapped.function import FunctionStep
from xflowcast.methods.wrapped.module import CALLS, ModuleStep
from xflowcast.model.parts import ModelParts
from xflowcast.model.tensors import as_tensor, build_step_inputs
from xflowcast.networks.config import NetworkConfig
from xflowcast.options import OPTIONS
from xflowcast.packing.archive import Archive
from xflowcast.packing.layout import Layout, channel_slices, count_channels
from xflowcast.packing.packer import Packer
from xflowcast.packing.roles import assign_roles, build_layout, plain_layout
from xflowcast.packing.scan import Scan
from xflowcast.packing.simulator import Simulator, StepFunction
from xflowcast.packing.statistics import Statistics
from xflowcast.statistical.clock import Clock

TRIAL_BATCH = 3  # unlike most channel counts, so that an axis out of place shows
Scaling = Any  # a number, one for each channel, an array, a mapping by variable, or labelled data


def function_parts(
    advance: StepFunction,
    like: Labelled,
    step: StepLike | None,
    sample_dims: tuple[str, ...],
    vectorised: bool,
    history: int,
) -> ModelParts:
    if not callable(advance):
        raise InputError(f"Expected advance to be a function of a Dataset, but got {advance!r}.")
    series = Series.of(like, "like")
    history = limits.check_count("history", history, limits.FRAMES)
    layout = replace(plain_layout(series, step, sample_dims), history=history)
    statistics = Scan.of(Archive(series, replace(layout, statics=()), OPTIONS.memory)).statistics
    absent = np.isnan(statistics.state.mean)
    simulator = Simulator.like(advance, series, layout, vectorised, absent)
    config = MethodConfig(NetworkConfig("mlp", 1), MethodOptions(), simulator=simulator)
    # Its stored forecasts are named after "persistence".
    return ModelParts.untrained(
        "persistence", config, statistics, perturber=False, kind=FunctionStep
    )


def module_parts(
    module: nn.Module,
    like: Labelled,
    kind: str,
    history: int,
    forcings: tuple[str, ...],
    scaling: Mapping[str, Scaling],
    step: StepLike | None,
    sample_dims: tuple[str, ...],
) -> ModelParts:
    _check_module(module, limits.check_choice("kind", kind, CALLS))
    history = limits.check_count("history", history, limits.FRAMES)
    if kind == "transport" and (history > 1 or forcings):
        raise InputError(
            f"{CALLS[kind]} sees only the last frame, so it takes no history= or forcings=. Leave "
            "those out, or use kind='flow'."
        )
    series = Series.of(like, "like")
    roles = assign_roles(series, forcings=forcings, sample_dims=sample_dims)
    layout = build_layout(
        series,
        replace(roles, statics=()),
        step=choose_step(step, series.times),
        clock=Clock(daily=False, yearly=False),
        history=history,
    )
    statistics = _all_varying(Scan.of(Archive(series, layout, OPTIONS.memory)).statistics)
    numbered = dict(_numbered(series, layout))
    order = _channels_first(list(numbered.values()), len(layout.grid))
    wrapping = Wrapping(kind, order.shape)
    config = MethodConfig(
        NetworkConfig("mlp", 1, own=True), MethodOptions(), module=module, wrapping=wrapping
    )
    parts = ModelParts.untrained("module", config, statistics, perturber=False)
    means = [statistics.normalisers[role].mean.ravel() for role in layout.groups]
    arrays = {"order": order, "present": ~np.isnan(np.concatenate(means))[order]}
    for name, given in scaling.items():
        if given is not None:
            arrays[name] = _scaling(name, given, numbered, series.data, layout, order.shape)
    parts.take({f"propagator.{key}": torch.from_numpy(x.copy()) for key, x in arrays.items()})
    _try_out(parts)
    return parts


def _check_module(module: nn.Module, kind: str) -> None:
    if not isinstance(module, nn.Module):
        raise InputError(
            f"Expected a torch.nn.Module, but got {type(module).__name__}. Wrap it in one, or use "
            "Model.from_function for a function of a Dataset."
        )
    try:
        signature = inspect.signature(module.forward)
    except ValueError:  # a compiled module may not say, and is simply tried
        return
    try:
        signature.bind(*CALLS[kind].split(","))
    except TypeError as error:
        raise InputError(
            f"With kind={kind!r}, expected the signature {CALLS[kind]}, but the module's is "
            f"forward{signature}. Choose the kind among {CALLS}."
        ) from error


def _all_varying(statistics: Statistics) -> Statistics:
    """A point that is constant in `like`, as all of a snapshot are, must still be able to move."""
    mean, deviation = statistics.state.mean, statistics.state.deviation
    size = np.fmax.reduce(deviation, (1, 2), keepdims=True)
    across = np.ma.masked_invalid(mean).std((1, 2), keepdims=True).filled(0)
    size = np.where(size > 0, size, np.where(across > 0, across, 1.0))
    varying = np.where((deviation > 0) | np.isnan(mean), deviation, size)
    return statistics.adding(**{"state.deviation": varying})


def _numbered(series: Series, layout: Layout) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield each variable as `like` holds it, with the place of each value in a packed state."""
    data, first, leading = series.data, 0, (series.dim, *layout.sample_dims)
    state = Packer(layout, layout.state, series.labels, leading)
    grid = [dim for dim in data[state.names[0]].dims if dim in state.plane.dims]
    for fields in layout.groups.values():
        packer, size = Packer(layout, fields, series.labels, leading), count_channels(fields)
        packed = first + np.arange(size * prod(layout.plane)).reshape(size, *layout.plane)
        found, first = {}, first + packed.size
        for (field, channels), spelling in zip(
            channel_slices(fields), packer.spellings, strict=True
        ):
            if field.categories:
                raise InputError(
                    f"A module reads numbers, but {field.name!r} holds categories. Give it the "
                    "codes that the module was trained on, as floats."
                )
            values = spelling.to_caller(channels, packed.dtype, packed)
            coords = {dim: data[dim].values for dim in spelling.dims if dim in data.indexes}
            own = [
                dim for dim in data[spelling.name].dims if dim in spelling.dims and dim not in grid
            ]
            found[spelling.name] = xr.DataArray(values, coords, spelling.dims).transpose(
                *own, *grid
            )
        yield from ((str(name), found[str(name)]) for name in data.data_vars if name in found)


def _channels_first(arrays: list[xr.DataArray], axes: int) -> np.ndarray:
    return np.concatenate([x.values.reshape(-1, *x.shape[x.ndim - axes :]) for x in arrays])


def _scaling(
    name: str,
    given: Scaling,
    variables: Mapping[str, xr.DataArray],
    like: xr.Dataset,
    layout: Layout,
    shape: tuple[int, ...],
) -> np.ndarray:
    """Return (channel, *grid). Forcings that it does not mention are left as they are."""
    neutral, axes, predicted = float(name == "scale"), len(layout.grid), layout.state_shape[0]
    values = np.full(shape, neutral)
    try:
        if isinstance(given, xr.DataArray) or hasattr(given, "magnitude"):
            given = dict.fromkeys((field.name for field in layout.state), given)
        if isinstance(given, Mapping):
            given = as_dataset(given) if isinstance(given, xr.Dataset) else given
            each = {field.name: neutral for field in layout.forcings} | dict(given)
            fields = [_like(_in_units(name, each[k], like[k]), x) for k, x in variables.items()]
            values = _channels_first(fields, axes)
        else:
            array = np.asarray(given.detach().cpu() if isinstance(given, torch.Tensor) else given)
            array = array[0] if array.ndim == axes + 2 and len(array) == 1 else array
            array = array.reshape(-1, *[1] * axes) if array.ndim == 1 else array
            is_whole = array.ndim == 0 or (array.ndim > axes and len(array) == shape[0])
            values[: None if is_whole else predicted] = array
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"Expected {name} to be a number, one for each of the {predicted} channels, an array "
            f"that broadcasts to {shape}, or a Dataset or dict with {list(variables)}. {error!r}"
        ) from error
    values = np.where(np.isnan(values), neutral, values)  # as over land, in a map of the sea
    if not np.isfinite(values).all() or (name == "scale" and (values <= 0).any()):
        raise InputError(f"Expected {name} to be finite, and a scale to be above 0. Correct it.")
    return values


def _in_units(name: str, given: Scaling, like: xr.DataArray) -> xr.DataArray:
    """A scale is a difference, and takes no offset."""
    is_array = isinstance(given, xr.DataArray) or hasattr(given, "magnitude")
    array = xr.DataArray(given if is_array else float(given))
    array = same_kind(as_dataset(array, name), array)
    convert = conversion(units_of(array), units_of(like), str(like.name), like)
    return array * convert.factor + (0 if name == "scale" else convert.offset)


def _like(array: xr.DataArray, variable: xr.DataArray) -> xr.DataArray:
    array = array.sel({dim: variable[dim] for dim in array.indexes if dim in variable.indexes})
    return array.broadcast_like(variable).transpose(*variable.dims)


@torch.no_grad()
def _try_out(parts: ModelParts) -> None:
    """Take a step from the mean state, so that a fault shows at the call and not in a worker."""
    method, layout = parts.propagator, parts.layout
    assert isinstance(method, ModuleStep)
    past = as_tensor(np.zeros((TRIAL_BATCH, layout.history, *layout.state_shape)))
    clock = np.ones((TRIAL_BATCH, layout.history + 1, 1))
    forcings = np.zeros((TRIAL_BATCH, 2, method.static.forcings, *layout.plane))
    drivers = {"forcings": forcings} if layout.forcings else {}
    start = build_step_inputs(parts.statistics, past, clock[:, 1:, 0], clock, drivers)
    with torch.random.fork_rng([]):
        source = fresh_noise(method, start)(0)
        try:
            first, second = (method.step(start, lambda _: source, Solver(steps=1))[0] for _ in "12")
        except InputError:
            raise
        except Exception as error:  # a user's code can raise anything
            channels, *grid = method.order.shape
            frames = (TRIAL_BATCH, channels + (layout.history - 1) * method.static.channels, *grid)
            raise InputError(
                f"{CALLS[method.kind]} failed. It is given float32, with frames of shape {frames}, "
                f"x of shape {(TRIAL_BATCH, method.static.channels, *grid)} and t of shape "
                f"({TRIAL_BATCH},). Check like=, history= and forcings=. {error!r}"
            ) from error
    if not torch.equal(first.nan_to_num(), second.nan_to_num()):
        warn(
            "The module draws random numbers of its own, so its forecasts will not repeat. For "
            "noise that follows the seed, start and member, use kind='flow'."
        )
