"""A fit from start to finish: survey the data, build a model, train it and calibrate it."""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import replace
from math import prod

import numpy as np
import torch
from dask.base import tokenize

from xflowcast import device as hardware
from xflowcast import limits
from xflowcast.core import Core, Report
from xflowcast.data.archive import Archive
from xflowcast.data.axes import Labelled
from xflowcast.data.climate import Climate
from xflowcast.data.layout import Layout
from xflowcast.data.series import Series
from xflowcast.errors import InputError, warn
from xflowcast.methods import METHODS
from xflowcast.methods.losses import weighted_mean
from xflowcast.model import Model, core_of
from xflowcast.networks.blueprint import Blueprint, choose_blueprint
from xflowcast.options import OPTIONS, choose_model
from xflowcast.storage.models import fingerprint
from xflowcast.tensors import build_domain
from xflowcast.training.budget import Budget
from xflowcast.training.calibration import Trial, choose_sigma, turn_dials
from xflowcast.training.checkpoint import Checkpoint
from xflowcast.training.examples import Examples
from xflowcast.training.loop import Trainer
from xflowcast.training.request import Request
from xflowcast.training.team import Team
from xflowcast.training.windows import Windows

CALIBRATION_SHARE = 0.1
FINE_TUNING_RATE = 0.3
NOMINAL_SECONDS = 600.0  # sizes the network when there is no max_time
CHANGE_VALUES, CHANGE_EXAMPLES = 2**21, (8, 4096)
LEAST_CHANGE = 1e-3


def train(data: Labelled, request: Request, budget: Budget) -> Model:
    base = None if request.start_from is None else core_of(choose_model(request.start_from))
    method = METHODS[
        base.method if base else limits.check_choice("method", request.method, METHODS)
    ]
    series, device = Series.of(data), hardware.choose_device(request.device)
    layout = (
        base.layout
        if base
        else request.layout(series, method.choose_history(request.history, request.horizon))
    )
    if request.validation == 0 and budget.is_open and (method.has_network or request.perturber):
        raise InputError(
            "With validation=0 nothing tells training when to stop. Pass max_time= or max_steps=."
        )
    archive = Archive(series, layout, OPTIONS.memory)
    windows = Windows(archive, request.validation, method.needs_history)
    blueprint = (
        base.blueprint if base else _choose_network(request, layout, len(archive), budget, device)
    )

    climate, usable = archive.survey(base.climate if base else None)
    examples = Examples(windows, climate, usable, OPTIONS.memory)
    with hardware.private_random_numbers(device), torch.enable_grad():
        hardware.reseed(device, request.seed)
        core = deepcopy(base) if base else _untrained(request, blueprint, examples)
        core.propagator.prepare(lambda size: examples.sample(examples.training, size, 0))
        team, checkpoint = Team.join(device), None
        if request.checkpoint is not None:
            # The untrained model stands for the data's statistics, the arguments and the seed.
            identity = tokenize(
                fingerprint(core), examples.training.starts, budget.updates, request.seed, team.size
            )
            checkpoint = Checkpoint.at(request.checkpoint, identity)
        rate_factor = FINE_TUNING_RATE if base else 1.0
        trainer = Trainer(
            core.move(device),
            examples,
            budget,
            device,
            team,
            request.seed,
            rate_factor,
            checkpoint,
            request.progress,
        )
        interrupted = False
        try:
            trainer.run(CALIBRATION_SHARE)
            _calibrate(trainer)
        except KeyboardInterrupt:
            interrupted = True
            warn(
                "Training was interrupted. This is the best model so far, and its spread is not "
                "calibrated."
            )
    log = tuple(trainer.position.log)
    core.report = Report(
        int(usable.sum()), int((~usable).sum()), trainer.budget.spent, device.type, interrupted, log
    )
    return Model(core.move(torch.device("cpu")))


def _choose_network(
    request: Request, layout: Layout, frames: int, budget: Budget, device: torch.device
) -> Blueprint:
    if request.network is not None and not METHODS[request.method].has_network:
        raise InputError(f"{request.method!r} has no network, but got one. Leave network= out.")
    # With max_steps, the size must not depend on the machine, or the weights would.
    timed = budget.seconds < math.inf and budget.updates == math.inf
    operations = (
        budget.seconds * hardware.nominal_speed(device)
        if timed
        else NOMINAL_SECONDS * 2 * hardware.NOMINAL_SPEED[device.type]
    )
    grid = tuple(axis.size for axis in layout.grid)
    return choose_blueprint(request.network, grid, frames * prod(layout.state_shape), operations)


def _untrained(request: Request, blueprint: Blueprint, examples: Examples) -> Core:
    climate = _with_typical_change(examples)
    module = request.network if isinstance(request.network, torch.nn.Module) else None
    return Core.untrained(
        request.method,
        blueprint,
        climate,
        build_domain(climate),
        perturber=request.perturber,
        module=module,
    )


def _with_typical_change(examples: Examples) -> Climate:
    """Measure how far the departure from normal moves in 1 to `horizon` steps."""
    climate, layout = examples.climate, examples.layout
    size = np.clip(CHANGE_VALUES // (layout.horizon * prod(layout.state_shape)), *CHANGE_EXAMPLES)
    batch = examples.sample(
        examples.training, min(int(size), len(examples.training.starts)), layout.horizon
    )
    normal = build_domain(climate).normal(batch.start.clock[:, layout.history - 1 :])
    moved = batch.future - normal[:, 1:] - (batch.start.last - normal[:, :1])
    change = weighted_mean(
        moved.square(), batch.weights, (0, -2, -1) if layout.is_grid else (0,)
    ).sqrt()
    change = (
        change.clamp(min=LEAST_CHANGE)
        .where(change > 0, 1.0)
        .reshape(climate.arrays["change"].shape)
    )
    return replace(climate, arrays={**climate.arrays, "change": change.double().numpy()})


def _calibrate(trainer: Trainer) -> None:
    core, examples, budget, position = (
        trainer.core,
        trainer.examples,
        trainer.budget,
        trainer.position,
    )
    dials = core.propagator.dials if examples.validation else None
    if dials is None and core.perturber is None:
        return
    # The work done in training measures the speed of the machine without reading a clock.
    steps = CALIBRATION_SHARE * position.passes
    if budget.updates == math.inf:
        steps = max(steps, 0.8 * budget.left * position.passes / budget.spent)
    trial = Trial.sized(core, examples, steps, trainer.device, trainer.seed)
    if dials is not None:
        turn_dials(trial, budget.portion(0.8))
        dials.copy_(trainer.team.agree(dials.cpu()))
    core.sigma = trainer.team.agree(choose_sigma(trial, budget))
