"""A fit from start to finish: scan the data, build a model, train it and calibrate it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from hashlib import sha256

import numpy as np
import torch
from torch import Tensor

from xflowcast.errors import InputError, warn
from xflowcast.hardware import devices
from xflowcast.hardware.memory import release_freed_memory
from xflowcast.hardware.process_group import ProcessGroup
from xflowcast.labels.axes import Labelled
from xflowcast.labels.series import Series
from xflowcast.methods.flow.method import Flow
from xflowcast.methods.format1 import Format1Flow
from xflowcast.methods.parts.method import USUAL_RATE
from xflowcast.model.files import fingerprint
from xflowcast.model.model import Model
from xflowcast.model.parts import ModelParts, Report, Skill, period_of
from xflowcast.networks.families import compile_networks
from xflowcast.options import OPTIONS
from xflowcast.packing.scan import Scan
from xflowcast.storage.json_records import to_json
from xflowcast.training.arguments import FitArguments
from xflowcast.training.budget import Budget
from xflowcast.training.calibration.assessment import assess
from xflowcast.training.calibration.blending import blend
from xflowcast.training.calibration.hindcast import Hindcast, choose_sigma
from xflowcast.training.checkpoint import Checkpoint
from xflowcast.training.classical.excerpt import Excerpt
from xflowcast.training.classical.fitting import fit_classical
from xflowcast.training.data.examples import Examples, TrainingSampler
from xflowcast.training.format1 import SpreadHindcast, calibrate_spread, normal_error
from xflowcast.training.initialisation import untrained
from xflowcast.training.loop import Trainer
from xflowcast.training.model_config import ModelConfig
from xflowcast.training.pace import Capacity
from xflowcast.training.postprocessing import ITERATIONS
from xflowcast.training.reading import read_record

LEAST_CALIBRATION_SHARE, CALIBRATION_SHARE, CALIBRATION_SECONDS = 0.06, 0.1, 20.0
STEPS_FOR_A_PASS = 3.0  # forecast steps in the time that training takes on one example
FINE_TUNING_RATE = 0.3
CLASSICAL_SHARE, CLASSICAL_SECONDS, MOST_CLASSICAL_SHARE = 0.05, 4.0, 0.4
LAST_SECONDS = 3.0  # to calibrate in after Ctrl-C


def train(data: Labelled, arguments: FitArguments, budget: Budget) -> Model:
    device, series = devices.choose_device(arguments.device), Series.of(data)
    version = Checkpoint.version_at(arguments.checkpoint)
    processes = ProcessGroup.join(device)
    capacity = Capacity.of(budget, device, arguments.checkpoint is None and processes.size == 1)
    model_config = ModelConfig.of(arguments, series, capacity.device, version)
    method = model_config.method
    if arguments.validation == 0 and budget.is_open and (method.has_network or arguments.perturber):
        raise InputError(
            "With validation=0 nothing tells training when to stop. Pass max_time= or max_steps=."
        )
    with devices.own_settings(device), torch.enable_grad():
        devices.reseed(device, int(arguments.seed))
        scan, examples, excerpt = read_record(series, arguments, model_config, capacity)
        release_freed_memory()
        parts = (
            deepcopy(model_config.base)
            if model_config.base
            else untrained(arguments, model_config, examples)
        )
        parts.propagator.prepare(TrainingSampler(examples))
        release_freed_memory()
        from_all_frames = _fit_classical(parts, examples, excerpt, budget, capacity)
        del excerpt
        if OPTIONS.compile:
            compile_networks(parts.modules)
        usual = FINE_TUNING_RATE if model_config.base else 1.0
        trainer = Trainer(
            parts=parts.move(device),
            examples=examples,
            budget=budget,
            device=device,
            processes=processes,
            seed=int(arguments.seed),
            batch_size=arguments.batch_size and int(arguments.batch_size),
            rate_factor=arguments.learning_rate / USUAL_RATE if arguments.learning_rate else usual,
            progress=arguments.progress and OPTIONS.progress,
        )
        if arguments.checkpoint is not None:
            identity = _identity(trainer, arguments, model_config)
            trainer.checkpoint = Checkpoint(arguments.checkpoint, identity, scan.digest, version)
        interrupted = _run(trainer, from_all_frames)
        checked = Report() if interrupted else assess(trainer)
    earlier = [other.report for other in (model_config.base, model_config.reference) if other]
    parts.report = replace(
        _completed(checked, trainer, scan),
        interrupted=interrupted,
        period=period_of(series.times, *earlier),
    )
    return Model(parts.move(torch.device("cpu")))


def _completed(report: Report, trainer: Trainer, scan: Scan) -> Report:
    return replace(
        report,
        frames=int(scan.usable.sum()),
        dropped_frames=int((~scan.usable).sum()),
        seconds=trainer.budget.spent,
        update_seconds=trainer.position.update_seconds,
        device=trainer.device.type,
        log=tuple(trainer.position.log),
        verdict=trainer.position.verdict or (),
    )


def _fit_classical(
    parts: ModelParts,
    examples: Examples,
    excerpt: Excerpt | None,
    budget: Budget,
    capacity: Capacity,
) -> dict[str, Tensor]:
    """Fit any classical forecast without the held-out frames. Return its weights with them."""
    if not isinstance(parts.propagator, Flow):
        return {}
    assert excerpt is not None
    if not len(excerpt.starts):
        return {}  # too broken a record: a new model keeps persistence, and a tuned one its own
    classical = parts.propagator.classical
    held_out = examples.validation.starts if examples.validation else np.empty(0, int)
    # It is what a short fit has to show, so it gets more of a short budget.
    share = min(max(CLASSICAL_SHARE, CLASSICAL_SECONDS / budget.seconds), MOST_CLASSICAL_SHARE)
    # A fit of a few updates is a trial, and should not wait for the whole record's regressions.
    operations = share * capacity.host * (_iterations(budget) / ITERATIONS) ** 2
    terms = parts.layout.clock.terms
    return fit_classical(classical, excerpt, terms, held_out, operations, _iterations(budget))


def _iterations(budget: Budget) -> int:
    return int(min(ITERATIONS, budget.updates))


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
    if parts.config.classical:
        facts.append(to_json(parts.config.classical))
    return sha256(json.dumps(facts).encode() + starts.astype("<i8").tobytes()).hexdigest()


def _run(trainer: Trainer, from_all_frames: Mapping[str, Tensor]) -> bool:
    """Train and calibrate, and say whether that was interrupted."""
    method, interrupted = trainer.parts.propagator, False
    try:
        trainer.run(partial(_calibrate, trainer), _calibration_share(trainer))
    except KeyboardInterrupt:
        interrupted = True
        trainer.conclude()
        if isinstance(method, Flow) and trainer.position.verdict is None:
            trainer.position.verdict = _calibrate(trainer, Budget.start(LAST_SECONDS, None))
        caveat = "" if isinstance(method, Flow) else ", and its spread is not calibrated"
        warn(f"Training was interrupted. This is the best model so far{caveat}.")
    if isinstance(method, Flow):
        for name, values in from_all_frames.items():
            method.classical.get_buffer(name).copy_(values)
    return interrupted


def _calibration_share(trainer: Trainer) -> float:
    """Return it on the scale of the stages' shares, which divide only the time that is left."""
    budget, training = trainer.budget, sum(stage.share for stage in trainer.parts.stages()) or 1.0
    enough = max(CALIBRATION_SECONDS / budget.seconds, LEAST_CALIBRATION_SHARE)
    share = min(enough, CALIBRATION_SHARE)
    left = budget.left / budget.seconds if budget.is_timed else 1.0
    return trainer.processes.agree(training * share / max(left - share, share))


def _calibrate(trainer: Trainer, budget: Budget) -> tuple[Skill, ...]:
    """Fit what the held-out frames decide: a blend, a spread, or sigma."""
    release_freed_memory()
    trainer.conclude()
    parts, examples, method = trainer.parts, trainer.examples, trainer.parts.propagator
    # The work done in training measures the speed of the machine without reading a clock.
    passes = trainer.position.passes
    steps = CALIBRATION_SHARE * passes
    if budget.is_timed and trainer.position.update_seconds:
        speed = STEPS_FOR_A_PASS * passes / trainer.position.update_seconds
        steps = trainer.processes.agree(max(steps, speed * budget.left))
    verdict: tuple[Skill, ...] = ()
    if isinstance(method, Flow):
        devices.reseed(trainer.device, trainer.seed)
        if examples.validation:
            verdict = blend(method, examples, steps, budget.portion(0.8), _iterations(budget))
        else:
            method.trust.fill_(1)
            method.error_share.zero_()
    elif parts.perturber is not None or (isinstance(method, Format1Flow) and examples.validation):
        cheap = steps / method.cheap_cost
        hindcast = Hindcast.sized(parts, examples, cheap, trainer.device, trainer.seed)
        if isinstance(method, Format1Flow) and examples.validation:
            spread = SpreadHindcast(hindcast, normal_error(parts, examples, trainer.device))
            calibrate_spread(spread, method, budget.portion(0.8))
        parts.sigma = trainer.processes.agree(choose_sigma(hindcast, budget))
    for values in method.buffers(recurse=False):
        values.copy_(trainer.processes.agree(values.cpu()))
    return trainer.processes.agree(verdict)
