"""How much each forcing matters: what held-out forecasts lose when it comes from other starts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xflowcast.methods.parts.losses import fair_crps, weighted_mean
from xflowcast.methods.parts.method import Method, trajectories
from xflowcast.methods.parts.response import UNKNOWN
from xflowcast.methods.parts.step_inputs import Batch, StepInputs
from xflowcast.model.parts import ModelParts
from xflowcast.packing.layout import channel_slices
from xflowcast.statistical.error_model import Support
from xflowcast.statistical.sampling import evenly
from xflowcast.training.budget import Budget
from xflowcast.training.data.examples import Examples

LEADS, MEMBERS = 8, 3
VALUES, STARTS = 2**13, (2, 256)
OVERTIME = 0.05  # of the budget, past which nothing more is measured


@torch.no_grad()
def measure_importance(parts: ModelParts, examples: Examples, budget: Budget) -> dict[str, Any]:
    """Return those fields of a `Report`, from the first few leads."""
    layout, part, method = parts.layout, examples.validation, parts.propagator
    if not layout.forcings or part is None or len(part.starts) < STARTS[0]:
        return {}
    values = method.static.active.numel() * method.cheap_cost
    count = int(np.clip(4 * VALUES // (values * (3 + len(layout.forcings))), *STARTS))
    starts, calls = evenly(part.starts, count), 1 if layout.inputs else -(-LEADS // layout.horizon)
    batch, record = examples.at(part, starts, calls * layout.horizon), examples.forcings
    offsets = layout.offsets(batch.future.shape[1])
    windows = None if record is None else record.windows(starts, offsets)

    def score(forcings: Tensor, windows: Tensor | None) -> Tensor:
        start = replace(batch.start, forcings=forcings)
        if record is not None:
            folds = record.folds(starts, offsets)
            responses = record.response(record.static, windows, start.clock, folds)
            start = replace(start, responses=responses)
        return _crps(method, start, batch)

    usual, rises = score(batch.start.forcings, windows), []
    for _, channels in channel_slices(layout.forcings):
        if budget.left < -OVERTIME * budget.seconds:
            return {}
        shuffled = None if windows is None else _shuffled(windows, channels)
        rises.append(_rise(score(_shuffled(batch.start.forcings, channels), shuffled), usual))
    if windows is None or record is None:
        return {"importance": tuple(rises)}
    windows[:, : record.response.before + layout.history - 1] = UNKNOWN
    memory = _rise(score(batch.start.forcings, windows), usual)
    return {"importance": tuple(rises), "memory_importance": memory}


def _shuffled(forcings: Tensor, channels: slice) -> Tensor:
    shuffled = forcings.clone()
    order = np.random.default_rng(0).permutation(len(forcings))
    shuffled[order, :, channels] = forcings[np.roll(order, 1), :, channels]
    return shuffled


def _crps(method: Method, start: StepInputs, batch: Batch) -> Tensor:
    """Return that of each channel. Every call has the same noise, so little of a rise is chance."""
    static = method.static
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        made = trajectories(
            method, start.repeat(MEMBERS), batch.future.shape[1], method.cheap_solver
        )
    truth, support = (
        batch.future[:, None],
        Support(static.bounds[0], static.bounds[1], static.rooted),
    )
    members = static.near(made.unflatten(0, (-1, MEMBERS)), truth)
    errors = support.physical(members) - support.physical(truth)
    return weighted_mean(fair_crps(errors), batch.weights, (0, 1, 3, 4))


def _rise(crps: Tensor, usual: Tensor) -> float:
    return round(float((crps / usual - 1).nanmean().nan_to_num(0, 0, 0)), 4)
