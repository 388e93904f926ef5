"""The public `forecast`. It checks labels at once, and computes nothing."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
import xarray as xr

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.forecasting.chunk_plan import ChunkPlan
from xflowcast.forecasting.drivers import count_holes, pack_drivers
from xflowcast.forecasting.forcing_blocks import check_end, warn_of_holes
from xflowcast.forecasting.forcings import Forcings
from xflowcast.forecasting.frozen_model import FrozenModel
from xflowcast.forecasting.graph import Rollout
from xflowcast.forecasting.labelling import (
    as_moments,
    count_filled,
    label_forecast,
    note_unseen_points,
)
from xflowcast.forecasting.leads import read_lead_times
from xflowcast.forecasting.provenance import credit_model
from xflowcast.forecasting.rollout import FunctionRollout, MethodRollout
from xflowcast.forecasting.starts import DEFAULT_MEMBERS, Starts, member_labels
from xflowcast.hardware.devices import DeviceLike, parse_device
from xflowcast.labels.axes import Data, Labelled, find_dimension
from xflowcast.labels.decoding import same_kind
from xflowcast.labels.grid import Axis
from xflowcast.labels.matching import summarise
from xflowcast.labels.names import HIDDEN, HIDDEN_CHANNEL, MEMBER
from xflowcast.methods.wrapped.function import FunctionStep
from xflowcast.model.model import Model, choose_model, parts_of
from xflowcast.model.parts import ModelParts
from xflowcast.options import OPTIONS
from xflowcast.packing.layout import Field, Fields, count_channels

DEFAULT_STEPS = 8
NODES = 32  # of the quadrature for a variable that has a transform or bounds


def forecast(
    data: Data,
    steps: int = DEFAULT_STEPS,
    *,
    model: Model | None = None,
    members: int | range | None = None,
    init_times: Any = None,
    lead_times: Any = None,
    forcings: Labelled | None = None,
    solver: str | None = None,
    solver_steps: int | None = None,
    output: Literal["members", "moments"] = "members",
    hidden: bool = False,
    seed: int = 0,
    device: DeviceLike = None,
) -> Data:
    """Roll a model forward from each start, lazily.

    Parameters
    ----------
    data : Dataset or DataArray
        A time series, a snapshot, the result of `perturb`, or anyone's ensemble of states.
    steps : int
        The number of frames to forecast.
    model : Model, optional
        The default comes from `set_options`, or else is the model that perturbed `data`.
    members : int or range, optional
        The default is the input's members or, with none there, one for each member of `forcings`.
        Otherwise it is 50 for a stochastic method and 1 for a deterministic one.
    init_times : label, list of labels or slice, optional
        The starts. Other times still serve as history. The default is all.
    lead_times : list of durations or numbers, optional
        The leads to keep, in place of `steps`. "hidden_ode" takes any, and other methods take
        multiples of their step.
    forcings : Dataset or DataArray, optional
        The model's forcings from each start to the end of its forecast, in place of any in `data`.
        It may be a record, or anyone's forecast with starts, leads and perhaps members. Each start
        then uses the latest run issued at or before it, and takes the forcings up to then from
        `data`. Member i takes member i modulo their number, as `forcing_member` records.
        Values that are finer than the model's are summed or averaged, as their labels say.
    solver : str, optional
        A torchdiffeq method, such as "euler", "midpoint", "rk4" or "dopri5". For "flow", the
        default is the number of midpoint steps that the fit chose, and "distilled" is the
        single-call sampler. "ddpm" takes "ancestral" or "ddim", and "follmer" takes
        "follmer" or "interpolant".
    solver_steps : int, optional
        Steps for a fixed-step solver. The default is 8, or 200 for "ddpm" and "follmer".
    output : {"members", "moments"}
        "moments" replaces `member` by `moment`: the mean, and the standard deviation with ddof 1.
        Within its horizon, a "direct" model gives its exact moments.
    hidden : bool
        Also return the hidden fields of "hidden_ode" or "advection". Those that stand for the
        model's inputs have their names and units. The rest are `hidden`, along `hidden_channel`.
    seed : int
    device : str, optional
        The default is the best one present where a chunk is computed.

    Returns
    -------
    Dataset or DataArray
        The predicted variables in the input's units, on (init_time, member, lead_time, ...).
        The coordinate `filled` counts the values missing from each start and its forcings. Holes
        are filled differently in each member of a stochastic method. A start that lacks a whole
        field gives NaN. The attributes name the model and its training period.

    Examples
    --------
    >>> ds = xf.systems.lorenz63(500)
    >>> model = ds.flowcast.fit(method="var", perturber=False)
    >>> dict(ds.flowcast.forecast(4, init_times=ds.time[10:13], model=model).x.sizes)
    {'init_time': 3, 'member': 50, 'lead_time': 4}
    """
    parts = parts_of(choose_model(model, data))
    layout, method = parts.layout, parts.propagator
    leads = _choose_leads(steps, lead_times, parts)
    limits.check_choice("output", output, ("members", "moments"))
    chosen = method.choose_solver(solver, solver_steps)
    unseen = _hidden_fields(parts, data) if hidden else ()
    starts = Starts(_without_lone_lead(data), layout, init_times, parts)
    frames = math.ceil(leads[-1])
    offsets = np.arange(1 + math.ceil(frames / layout.horizon) * layout.horizon)
    driving = Forcings.of(starts, parts, forcings, offsets[-1])
    labels, nodes, weights = _choose_members(members, driving), None, None
    if (
        output == "moments"
        and method.is_gaussian
        and frames <= layout.horizon
        and starts.member is None
        and driving.members is None
    ):
        nodes, weights = _quadrature(parts)
        labels = np.arange(len(nodes))
    limits.check_count("starts times steps", len(starts.times) * len(leads), limits.VALID_TIMES)

    channels = count_channels(layout.state + unseen)
    crowded = np.unique(np.ceil(leads), return_counts=True)[1].max()
    each = math.ceil(crowded * channels / count_channels(layout.state))
    shape, has_holes = (*starts.shape, len(labels)), driving.may_have_holes()
    plan = ChunkPlan.within(
        OPTIONS.memory, layout, shape, frames, each, driving.held_values(frames)
    )
    shared = (starts.noise_keys(seed, "forecast", labels), leads, channels)
    task: Rollout = MethodRollout(*shared, chosen, nodes, parse_device(device), has_holes is None)
    if isinstance(method, FunctionStep):
        task = FunctionRollout(*shared, starts.times)
    drivers, past = pack_drivers(driving, plan, offsets, labels), starts.past(plan)
    starts.warn_of_missing_history()
    driving.warn_of_short_past()
    holes = count_holes(parts, drivers, offsets[-1], len(starts.shape))
    if has_holes and np.asarray(holes).any():
        latest = (slice(None),) * len(starts.runs) + (starts.ticks.argmax(), ..., offsets[-1])
        check_end(parts, drivers["forcings"][*latest, :, :, :].compute())
        warn_of_holes(parts)
    made = task.lazily(FrozenModel(parts, chosen), past, drivers, plan)
    labelled = driving.label(label_forecast(starts, made, labels, leads, unseen), MEMBER)
    seen = ~np.isnan(parts.statistics.state.mean)
    labelled = note_unseen_points(count_filled(labelled, starts, past, seen, holes), seen)
    labelled = credit_model(labelled, parts)
    return same_kind(as_moments(labelled, weights) if output == "moments" else labelled, data)


def _without_lone_lead(data: Labelled) -> Labelled:
    """A start may come from another forecast, whose one lead must make way for the new ones."""
    lead = find_dimension(data, "lead_time") if isinstance(data, Labelled) else None
    return data.squeeze(lead) if lead and data.sizes[lead] == 1 else data


def _choose_leads(steps: int, lead_times: Any, parts: ModelParts) -> np.ndarray:
    if lead_times is None:
        return np.arange(1, limits.check_count("steps", steps, limits.STEPS) + 1)
    if steps != DEFAULT_STEPS:
        raise InputError(f"Got both steps={steps!r} and lead_times. Leave one of them out.")
    return read_lead_times(lead_times, parts.layout.step, parts.propagator.is_continuous)


def _quadrature(parts: ModelParts) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Hermite nodes and weights. Two are exact unless something bends the values."""
    return np.polynomial.hermite_e.hermegauss(NODES if parts.layout.has_transforms else 2)


def _hidden_fields(parts: ModelParts, data: Labelled) -> Fields:
    method = parts.propagator
    fields = parts.layout.inputs if method.carries_inputs else ()
    if count := method.hidden_channels:
        fields += (Field(HIDDEN, None, (Axis(HIDDEN_CHANNEL, count, tuple(range(count))),)),)
    if not fields:
        raise InputError("This model has no hidden fields, but got hidden=True. Leave that out.")
    if isinstance(data, xr.DataArray):
        raise InputError(
            "hidden=True gives several variables, so it expects a Dataset. Use to_dataset()."
        )
    if count and HIDDEN in data.variables:
        raise InputError(f"The data already has a variable named {HIDDEN!r}. Rename it.")
    return fields


def _choose_members(members: int | range | None, driving: Forcings) -> np.ndarray:
    starts, data = driving.starts, driving.starts.series.data
    if starts.member is None and (MEMBER not in data.coords or members is not None):
        default = DEFAULT_MEMBERS if driving.parts.propagator.is_stochastic else 1
        default = default if driving.members is None else len(driving.members)
        return member_labels(default if members is None else members)
    own = np.atleast_1d(data[starts.member or MEMBER].values)
    if members is not None:
        asked = member_labels(members)
        if len(asked) != len(own) or (
            isinstance(members, range) and not np.array_equal(asked, own)
        ):
            raise InputError(
                f"members={members} contradicts the input, whose {len(own)} members are "
                f"{summarise(own)}. Leave members out, or select from the input."
            )
    if len(set(own.tolist())) < len(own):
        raise InputError(
            f"Expected distinct members, since noise follows the label, but got {summarise(own)}. "
            "Number them again with assign_coords."
        )
    return own
