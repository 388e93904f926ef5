"""The public `perturb` and `forecast`. They check labels at once, and compute nothing."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, Literal

import numpy as np

from xflowcast import limits
from xflowcast.core import Core
from xflowcast.data.axes import Data, Labelled
from xflowcast.data.labels import summarise
from xflowcast.data.names import MEMBER
from xflowcast.data.series import same_kind
from xflowcast.device import DeviceLike, parse_device
from xflowcast.ensemble.drivers import pack_drivers
from xflowcast.ensemble.labelling import as_moments, label_forecast, label_perturbed
from xflowcast.ensemble.noise import LAWS
from xflowcast.ensemble.perturbing import Perturbation
from xflowcast.ensemble.plan import Plan
from xflowcast.ensemble.propagating import Propagation, count_holes
from xflowcast.ensemble.snapshot import Snapshot
from xflowcast.ensemble.starts import Starts, member_labels
from xflowcast.errors import InputError
from xflowcast.methods.solvers import Solver
from xflowcast.model import Model, core_of
from xflowcast.options import OPTIONS, choose_model

DEFAULT_MEMBERS = 50


def perturb(
    data: Data,
    sigma: float | Literal["auto"] = "auto",
    members: int | range = DEFAULT_MEMBERS,
    *,
    method: str = "flow",
    init_times: Any = None,
    anchored: bool = True,
    noise: str = "normal",
    history: bool = True,
    model: Model | None = None,
    seed: int = 0,
    device: DeviceLike = None,
) -> Data:
    """Turn each state into an ensemble of plausible neighbours, lazily.

    Parameters
    ----------
    data : Dataset or DataArray
        A time series or a snapshot with the model's variables and grid, in any spelling.
    sigma : float or "auto"
        The size of the noise in latent units, where 1 is the spread of the climate. "auto" is
        the value that suited the model's own forecasts, and can be tiny: give a number when the
        states are to start another model.
    members : int or range
        ``range(50, 100)`` extends an ensemble of 50.
    method : {"flow"}
    init_times : label, list of labels or slice, optional
        The times to perturb. The others still serve as history. The default is all.
    anchored : bool
        Add ``decode(z + noise) - decode(z)`` to the state, so that sigma=0 changes nothing.
        False gives ``decode(z + noise)``.
    noise : {"normal", "uniform", "constant"}
        The law of the latent noise, each of variance 1. "constant" is one value for a whole state.
    history : bool
        Keep the earlier frames that the model reads, along `lag`.
    model : Model, optional
        The default comes from `set_options`.
    seed : int
    device : str, optional
        The default is the best one present where a chunk is computed.

    Returns
    -------
    Dataset or DataArray
        The input in its own units. Predicted variables have the dimensions (time, member, lag,
        ...), with no `lag` if the model reads one frame. Missing values stay missing.
    """
    core = core_of(choose_model(model))
    limits.check_choice("method", method, ("flow",))
    limits.check_choice("noise", noise, LAWS)
    size, labels = _choose_sigma(sigma, core), member_labels(members)
    starts = Starts(data, core.climate, init_times)
    if starts.member is not None:
        raise InputError(
            "Expected single states to perturb, but the data already has members along "
            f"{starts.member!r}. Select one of them, or call forecast on them as they are."
        )
    plan = Plan.within(OPTIONS.memory, core.layout, (*starts.shape, len(labels)))
    job = Perturbation(
        starts.identities(seed, "perturb", labels),
        size,
        bool(anchored),
        noise,
        parse_device(device),
    )
    with_lag = history and core.layout.history > 1
    if with_lag:
        starts.warn_of_missing_history(core.propagator.needs_history)
    states = job.lazily(Snapshot(core), starts.past(plan), plan)
    return same_kind(label_perturbed(starts, states, labels, with_lag), data)


def forecast(
    data: Data,
    steps: int = 8,
    *,
    model: Model | None = None,
    members: int | range | None = None,
    init_times: Any = None,
    forcings: Labelled | None = None,
    solver: str | None = None,
    solver_steps: int | None = None,
    output: Literal["members", "moments"] = "members",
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
        The default comes from `set_options`.
    members : int or range, optional
        The default is the input's members or, with none there, 50 for a stochastic method and 1
        for a deterministic one.
    init_times : label, list of labels or slice, optional
        The starts. Other times still serve as history. The default is all.
    forcings : Dataset, optional
        The model's forcings from each start to the end of its forecast, if `data` lacks them.
    solver : str, optional
        A torchdiffeq method, such as "euler", "midpoint", "rk4" or "dopri5". For "flow", naming
        a solver or its steps replaces the calibrated two-call sampler by the plain ODE.
    solver_steps : int, optional
        Steps in flow time for a fixed-step solver. The default is 8.
    output : {"members", "moments"}
        "moments" replaces `member` by `moment`: the mean, and the standard deviation with ddof 1.
    seed : int
    device : str, optional
        The default is the best one present where a chunk is computed.

    Returns
    -------
    Dataset or DataArray
        The predicted variables in the input's units, on (init_time, member, lead_time, ...).
        The coordinate `filled` counts the values missing from each start. Holes are filled from
        around them, but a start that lacks a whole field gives NaN.
    """
    core = core_of(choose_model(model))
    steps = limits.check_count("steps", steps, limits.STEPS)
    limits.check_choice("output", output, ("members", "moments"))
    chosen = Solver.parse(solver, solver_steps)
    if chosen is not None and not core.propagator.has_solver:
        raise InputError(
            f"{core.method!r} solves no ODE, but got a solver. Leave solver= and solver_steps= out."
        )
    starts = Starts(data, core.climate, init_times)
    labels = _choose_members(members, starts, core)
    limits.check_count("starts times steps", len(starts.times) * steps, limits.VALID_TIMES)
    plan = Plan.within(OPTIONS.memory, core.layout, (*starts.shape, len(labels)), steps)
    job = Propagation(starts.identities(seed, "forecast", labels), chosen, parse_device(device))
    drivers, past = pack_drivers(starts, core.climate, plan, forcings), starts.past(plan)
    starts.warn_of_missing_history(core.propagator.needs_history)
    frames = job.lazily(Snapshot(core, solves=chosen is not None), past, drivers, plan)
    labelled = label_forecast(starts, frames, labels, count_holes(core.climate, past))
    return same_kind(as_moments(labelled) if output == "moments" else labelled, data)


def _choose_sigma(sigma: object, core: Core) -> float:
    if core.perturber is None:
        raise InputError(
            "Expected a model with a perturber, but this one was fitted with perturber=False. "
            "Fit again with the default, or call forecast on the data directly."
        )
    if isinstance(sigma, str) and sigma == "auto":
        return core.sigma
    if isinstance(sigma, bool) or not isinstance(sigma, Real) or not 0 <= float(sigma) < math.inf:
        raise InputError(
            f"Expected sigma to be 'auto' or a number of at least 0, but got {sigma!r}. Try "
            "sigma=0.2."
        )
    return float(sigma)


def _choose_members(members: int | range | None, starts: Starts, core: Core) -> np.ndarray:
    data = starts.series.data
    if starts.member is None and (MEMBER not in data.coords or members is not None):
        default = DEFAULT_MEMBERS if core.propagator.is_stochastic else 1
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
