"""A fit from start to finish: survey the data, build a model, train it and calibrate it."""

from __future__ import annotations

import json
import math
from copy import deepcopy
from dataclasses import asdict, replace
from hashlib import sha256
from math import prod

import numpy as np
import torch

from xflowcast import device as hardware
from xflowcast import limits
from xflowcast.core import Core, Report
from xflowcast.data.archive import Archive
from xflowcast.data.axes import Labelled
from xflowcast.data.climate import Climate
from xflowcast.data.series import Series
from xflowcast.data.survey import Survey
from xflowcast.errors import InputError, warn
from xflowcast.methods import METHODS
from xflowcast.methods.losses import weighted_mean
from xflowcast.model import Model, core_of
from xflowcast.networks.blueprint import Blueprint, choose_blueprint
from xflowcast.options import OPTIONS, choose_model
from xflowcast.storage.models import fingerprint
from xflowcast.tensors import build_domain
from xflowcast.training.budget import Budget
from xflowcast.training.calibration import choose_sigma, turn_dials
from xflowcast.training.checkpoint import Checkpoint
from xflowcast.training.examples import Examples
from xflowcast.training.loop import Trainer
from xflowcast.training.request import Request
from xflowcast.training.team import Team
from xflowcast.training.trial import Trial
from xflowcast.training.windows import Windows

CALIBRATION_SHARE = 0.1
STEPS_FOR_A_PASS = 2.0  # forecast steps in the time that training takes on one example
FINE_TUNING_RATE = 0.3
NOMINAL_THREAD_SECONDS = 1200.0
CHANGE_VALUES, CHANGE_EXAMPLES = 2**21, (8, 4096)
LEAST_CHANGE = 1e-3


def train(data: Labelled, request: Request, budget: Budget) -> Model:
    device = hardware.choose_device(request.device)
    base = None if request.start_from is None else core_of(choose_model(request.start_from))
    windows = _check_labels(Series.of(data), request, base, budget)
    blueprint = (
        base.blueprint if base else _choose_network(request, windows.archive, budget, device)
    )
    survey = Survey.of(windows.archive, base.climate if base else None)
    examples = Examples(windows, survey, OPTIONS.memory)

    with hardware.own_settings(device), torch.enable_grad():
        hardware.reseed(device, int(request.seed))
        core = deepcopy(base) if base else _untrained(request, blueprint, examples)
        core.propagator.prepare(lambda size: examples.sample(examples.training, size, 0))
        trainer = Trainer(
            core=core.move(device),
            examples=examples,
            budget=budget,
            device=device,
            team=Team.join(device),
            seed=int(request.seed),
            rate_factor=FINE_TUNING_RATE if base else 1.0,
            progress=request.progress,
        )
        if request.checkpoint is not None:
            trainer.checkpoint = Checkpoint.at(
                request.checkpoint, _arguments(trainer, base), survey.digest
            )
        interrupted = _run(trainer)
    core.report = Report(
        frames=int(survey.usable.sum()),
        dropped_frames=int((~survey.usable).sum()),
        seconds=trainer.budget.spent,
        device=device.type,
        interrupted=interrupted,
        log=tuple(trainer.position.log),
    )
    return Model(core.move(torch.device("cpu")))


def _check_labels(series: Series, request: Request, base: Core | None, budget: Budget) -> Windows:
    """Refuse whatever can be refused without reading a value."""
    if base is None:
        method = METHODS[limits.check_choice("method", request.method, METHODS)]
        layout = request.layout(series, method.choose_history(request.history, request.horizon))
    else:
        method, layout = METHODS[base.method], base.layout
    if request.validation == 0 and budget.is_open and (method.has_network or request.perturber):
        raise InputError(
            "With validation=0 nothing tells training when to stop. Pass max_time= or max_steps=."
        )
    return Windows(
        Archive(series, layout, OPTIONS.memory), request.validation, method.needs_history
    )


def _arguments(trainer: Trainer, base: Core | None) -> str:
    """Return a hash of what a fit must share with the one whose checkpoint it continues."""
    core, starts = trainer.core, trainer.examples.training.starts
    facts = [core.method, asdict(core.layout), asdict(core.blueprint), len(core.parts)]
    facts += [trainer.budget.updates, trainer.seed, trainer.team.size, base and fingerprint(base)]
    return sha256(json.dumps(facts).encode() + starts.astype("<i8").tobytes()).hexdigest()


def _run(trainer: Trainer) -> bool:
    """Train and calibrate, and say whether that was interrupted."""
    try:
        try:
            trainer.run(CALIBRATION_SHARE)
        finally:
            trainer.conclude()
        _calibrate(trainer)
    except KeyboardInterrupt:
        warn(
            "Training was interrupted. This is the best model so far, and its spread is not "
            "calibrated."
        )
        return True
    return False


def _choose_network(
    request: Request, archive: Archive, budget: Budget, device: torch.device
) -> Blueprint:
    if request.network is not None and not METHODS[request.method].has_network:
        raise InputError(f"{request.method!r} has no network, but got one. Leave network= out.")
    operations = budget.seconds * hardware.nominal_speed(device)
    if budget.seconds == math.inf or budget.updates < math.inf:
        # With max_steps, the size must not depend on the cores, or the weights would.
        operations = NOMINAL_THREAD_SECONDS * hardware.NOMINAL_SPEED[device.type]
    grid = tuple(axis.size for axis in archive.layout.grid)
    values = len(archive) * prod(archive.layout.state_shape)
    return choose_blueprint(request.network, grid, values, operations)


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
    core = trainer.core
    examples = trainer.examples
    budget = trainer.budget
    position = trainer.position
    dials = core.propagator.dials if examples.validation else None
    if dials is None and core.perturber is None:
        return
    # The work done in training measures the speed of the machine without reading a clock.
    steps = CALIBRATION_SHARE * position.passes
    if budget.updates == math.inf:
        steps = max(steps, STEPS_FOR_A_PASS * budget.left * position.passes / budget.spent)
    trial = Trial.sized(core, examples, steps, trainer.device, trainer.seed)
    if dials is not None:
        turn_dials(trial, dials, budget.portion(0.8))
        for values in (dials.shared, dials.by_channel):
            values.copy_(trainer.team.agree(values.cpu()))
    core.sigma = trainer.team.agree(choose_sigma(trial, budget))
