"""A fit from start to finish: survey the data, build a model, train it and calibrate it."""

from __future__ import annotations

import json
import math
from copy import deepcopy
from dataclasses import replace
from hashlib import sha256

import torch

from xflowcast import device as hardware
from xflowcast.core import Report
from xflowcast.data.archive import Archive
from xflowcast.data.axes import Labelled
from xflowcast.data.series import Series
from xflowcast.data.survey import Survey
from xflowcast.errors import InputError, warn
from xflowcast.methods.base import USUAL_RATE
from xflowcast.model import Model
from xflowcast.networks.families import compile_networks
from xflowcast.options import OPTIONS
from xflowcast.records import to_json
from xflowcast.storage.models import fingerprint
from xflowcast.training.assessment import assess
from xflowcast.training.budget import Budget
from xflowcast.training.calibration import choose_sigma, turn_dials
from xflowcast.training.checkpoint import Checkpoint
from xflowcast.training.design import Design
from xflowcast.training.examples import Examples, TrainingSampler
from xflowcast.training.founding import known_climate, untrained
from xflowcast.training.loop import Trainer
from xflowcast.training.request import Request
from xflowcast.training.team import Team
from xflowcast.training.trial import Trial
from xflowcast.training.windows import Windows

CALIBRATION_SHARE = 0.1
STEPS_FOR_A_PASS = 2.0  # forecast steps in the time that training takes on one example
FINE_TUNING_RATE = 0.3


def train(data: Labelled, request: Request, budget: Budget) -> Model:
    device, series = hardware.choose_device(request.device), Series.of(data)
    design = Design.of(request, series, budget, device)
    method = design.method
    if request.validation == 0 and budget.is_open and (method.has_network or request.perturber):
        raise InputError(
            "With validation=0 nothing tells training when to stop. Pass max_time= or max_steps=."
        )
    archive = Archive(series, design.layout, OPTIONS.memory)
    windows = Windows(archive, request.validation, method.needs_history, method.is_continuous)
    survey = Survey.of(archive, known_climate(design))
    examples = Examples(windows, survey, OPTIONS.memory, future_inputs=method.carries_inputs)

    with hardware.own_settings(device), torch.enable_grad():
        hardware.reseed(device, int(request.seed))
        core = deepcopy(design.base) if design.base else untrained(request, design, examples)
        core.propagator.prepare(TrainingSampler(examples))
        if OPTIONS.compile:
            compile_networks(core.modules)
        usual = FINE_TUNING_RATE if design.base else 1.0
        trainer = Trainer(
            core=core.move(device),
            examples=examples,
            budget=budget,
            device=device,
            team=Team.join(device),
            seed=int(request.seed),
            batch_size=request.batch_size and int(request.batch_size),
            rate_factor=request.learning_rate / USUAL_RATE if request.learning_rate else usual,
            progress=request.progress and OPTIONS.progress,
        )
        if request.checkpoint is not None:
            arguments = _arguments(trainer, request, design)
            trainer.checkpoint = Checkpoint.at(request.checkpoint, arguments, survey.digest)
        interrupted = _run(trainer)
        checked = Report() if interrupted else assess(trainer)
    core.report = replace(
        checked,
        frames=int(survey.usable.sum()),
        dropped_frames=int((~survey.usable).sum()),
        seconds=trainer.budget.spent,
        device=device.type,
        interrupted=interrupted,
        log=tuple(trainer.position.log),
    )
    return Model(core.move(torch.device("cpu")))


def _arguments(trainer: Trainer, request: Request, design: Design) -> str:
    """Return a hash of what a fit must share with the one whose checkpoint it continues."""
    core, starts, base = trainer.core, trainer.examples.training.starts, design.base
    facts = [core.method, to_json(core.layout), to_json(core.blueprint), len(core.parts)]
    facts += [trainer.budget.updates, trainer.seed, trainer.team.size, base and fingerprint(base)]
    reference = design.reference and fingerprint(design.reference)
    rate = request.learning_rate and float(request.learning_rate)
    if any(extras := [core.recipe.options.changed(), trainer.batch_size, rate, reference]):
        facts += extras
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


def _calibrate(trainer: Trainer) -> None:
    core, examples, budget = trainer.core, trainer.examples, trainer.budget
    dials = core.propagator.dials if examples.validation else None
    if dials is None and core.perturber is None:
        return
    # The work done in training measures the speed of the machine without reading a clock.
    passes = trainer.position.passes
    steps = CALIBRATION_SHARE * passes
    if budget.updates == math.inf:
        steps = max(steps, STEPS_FOR_A_PASS * budget.left * passes / budget.spent)
    trial = Trial.sized(
        core, examples, steps / core.propagator.trial_cost, trainer.device, trainer.seed
    )
    if dials is not None:
        turn_dials(trial, dials, budget.portion(0.8))
        for values in (dials.shared, dials.by_channel):
            values.copy_(trainer.team.agree(values.cpu()))
    core.sigma = trainer.team.agree(choose_sigma(trial, budget))
