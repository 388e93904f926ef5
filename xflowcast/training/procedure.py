"""A fit from start to finish: scan the data, build a model, train it and calibrate it."""

from __future__ import annotations

import json
import math
from copy import deepcopy
from dataclasses import replace
from hashlib import sha256

import torch

from xflowcast.errors import InputError, warn
from xflowcast.hardware import devices
from xflowcast.hardware.process_group import ProcessGroup
from xflowcast.labels.axes import Labelled
from xflowcast.labels.series import Series
from xflowcast.methods.parts.method import USUAL_RATE
from xflowcast.model.files import fingerprint
from xflowcast.model.model import Model
from xflowcast.model.parts import Report, period_of
from xflowcast.networks.families import compile_networks
from xflowcast.options import OPTIONS
from xflowcast.packing.archive import Archive
from xflowcast.packing.scan import Scan
from xflowcast.storage.json_records import to_json
from xflowcast.training.arguments import FitArguments
from xflowcast.training.assessment import assess
from xflowcast.training.budget import Budget
from xflowcast.training.calibration import calibrate_spread, choose_sigma
from xflowcast.training.checkpoint import Checkpoint
from xflowcast.training.examples import Examples, TrainingSampler
from xflowcast.training.hindcast import Hindcast
from xflowcast.training.initialisation import known_statistics, untrained
from xflowcast.training.loop import Trainer
from xflowcast.training.model_config import ModelConfig
from xflowcast.training.windows import Windows

CALIBRATION_SHARE = 0.1
STEPS_FOR_A_PASS = 2.0  # forecast steps in the time that training takes on one example
FINE_TUNING_RATE = 0.3


def train(data: Labelled, arguments: FitArguments, budget: Budget) -> Model:
    device, series = devices.choose_device(arguments.device), Series.of(data)
    model_config = ModelConfig.of(arguments, series, budget, device)
    method = model_config.method
    if arguments.validation == 0 and budget.is_open and (method.has_network or arguments.perturber):
        raise InputError(
            "With validation=0 nothing tells training when to stop. Pass max_time= or max_steps=."
        )
    archive = Archive(series, model_config.layout, OPTIONS.memory)
    windows = Windows(archive, arguments.validation, method.needs_history, method.is_continuous)
    scan = Scan.of(archive, known_statistics(model_config))
    examples = Examples(windows, scan, OPTIONS.memory, future_inputs=method.carries_inputs)

    with devices.own_settings(device), torch.enable_grad():
        devices.reseed(device, int(arguments.seed))
        parts = (
            deepcopy(model_config.base)
            if model_config.base
            else untrained(arguments, model_config, examples)
        )
        parts.propagator.prepare(TrainingSampler(examples))
        if OPTIONS.compile:
            compile_networks(parts.modules)
        usual = FINE_TUNING_RATE if model_config.base else 1.0
        trainer = Trainer(
            parts=parts.move(device),
            examples=examples,
            budget=budget,
            device=device,
            processes=ProcessGroup.join(device),
            seed=int(arguments.seed),
            batch_size=arguments.batch_size and int(arguments.batch_size),
            rate_factor=arguments.learning_rate / USUAL_RATE if arguments.learning_rate else usual,
            progress=arguments.progress and OPTIONS.progress,
        )
        if arguments.checkpoint is not None:
            identity = _identity(trainer, arguments, model_config)
            trainer.checkpoint = Checkpoint.at(arguments.checkpoint, identity, scan.digest)
        interrupted = _run(trainer)
        checked = Report() if interrupted else assess(trainer)
    earlier = [other.report for other in (model_config.base, model_config.reference) if other]
    parts.report = replace(
        checked,
        frames=int(scan.usable.sum()),
        dropped_frames=int((~scan.usable).sum()),
        seconds=trainer.budget.spent,
        device=device.type,
        interrupted=interrupted,
        log=tuple(trainer.position.log),
        period=period_of(series.times, *earlier),
    )
    return Model(parts.move(torch.device("cpu")))


def _identity(trainer: Trainer, arguments: FitArguments, model_config: ModelConfig) -> str:
    """Return a hash of what a fit must share with the one whose checkpoint it continues."""
    parts, starts, base = trainer.parts, trainer.examples.training.starts, model_config.base
    facts = [
        parts.method,
        to_json(parts.layout),
        to_json(parts.network_config),
        len(parts.learners),
    ]
    facts += [
        trainer.budget.updates,
        trainer.seed,
        trainer.processes.size,
        base and fingerprint(base),
    ]
    reference = model_config.reference and fingerprint(model_config.reference)
    rate = arguments.learning_rate and float(arguments.learning_rate)
    if any(extras := [parts.config.options.changed(), trainer.batch_size, rate, reference]):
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
    parts, examples, budget = trainer.parts, trainer.examples, trainer.budget
    spread_parameters = parts.propagator.spread_parameters if examples.validation else None
    if spread_parameters is None and parts.perturber is None:
        return
    # The work done in training measures the speed of the machine without reading a clock.
    passes = trainer.position.passes
    steps = CALIBRATION_SHARE * passes
    if budget.updates == math.inf:
        steps = max(steps, STEPS_FOR_A_PASS * budget.left * passes / budget.spent)
    hindcast = Hindcast.sized(
        parts, examples, steps / parts.propagator.cheap_cost, trainer.device, trainer.seed
    )
    if spread_parameters is not None:
        calibrate_spread(hindcast, spread_parameters, budget.portion(0.8))
        for values in (spread_parameters.shared, spread_parameters.by_channel):
            values.copy_(trainer.processes.agree(values.cpu()))
    parts.sigma = trainer.processes.agree(choose_sigma(hindcast, budget))
