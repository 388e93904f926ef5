"""The one training loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from math import prod

import numpy as np
import torch
from torch import Tensor, nn

from xflowcast.errors import TrainingError
from xflowcast.hardware import devices
from xflowcast.hardware.process_group import ProcessGroup
from xflowcast.lazy.progress import Bar, progress_bar
from xflowcast.methods.parts.method import Stage
from xflowcast.methods.parts.step_inputs import Batch
from xflowcast.model.parts import LogEntry, ModelParts, Skill
from xflowcast.storage.json_records import from_json
from xflowcast.training.budget import Budget
from xflowcast.training.checkpoint import Checkpoint
from xflowcast.training.examples import Examples
from xflowcast.training.optimiser import Optimiser

BATCH_POINTS, BATCH_SIZES = 2**13, (8, 128)
VALIDATION_BATCHES = 8
LEAST_INTERVAL = 25  # updates between validations
LEAST_PATIENCE, PATIENCE_SHARE = 200, 0.35
LEAST_GAIN = 1e-4
BRIEF_SHARE = 0.2
BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
OPEN_BAR = "{desc}: {elapsed}{postfix}"


@dataclass
class Progress:
    """How far a fit has come. With the tensors, this is all that a checkpoint needs."""

    stage: int = 0
    updates: int = 0
    best_loss: float = math.inf
    best_updates: int = 0
    stage_seconds: float = 0.0
    seconds: float = 0.0
    passes: int = 0  # examples through the main network, in all stages
    log: list[LogEntry] = field(default_factory=list)
    useful: int = 0  # the most updates that a finished stage took to reach its best
    verdict: tuple[Skill, ...] | None = None

    @property
    def has_stalled(self) -> bool:
        return self.updates - self.best_updates > max(LEAST_PATIENCE, PATIENCE_SHARE * self.updates)


class Objective(nn.Module):
    """A stage's loss as a module, which is the form that gradient sharing needs."""

    def __init__(self, stage: Stage) -> None:
        super().__init__()
        self.trained, self.loss = stage.trained, stage.loss

    def forward(self, batch: Batch) -> Tensor:
        return self.loss(batch)


@dataclass
class Trainer:
    """Runs the stages of a model in turn."""

    parts: ModelParts
    examples: Examples
    budget: Budget
    device: torch.device
    processes: ProcessGroup
    seed: int
    batch_size: int | None
    rate_factor: float
    progress: bool
    checkpoint: Checkpoint | None = None
    position: Progress = field(default_factory=Progress)

    def run(self, review: Callable[[Budget], tuple[Skill, ...]], review_share: float) -> None:
        """Train, and `review` the model once, before it learns from any held-out frame.

        On Ctrl-C the best weights stay in place.
        """
        stages, saved = self.parts.stages(), self._resume()
        early = sum(not stage.every_frame for stage in stages)
        shares = [stage.share for stage in stages]
        for number in range(self.position.stage, len(stages) + 1):
            ahead = sum(shares[number:]) + review_share * (self.position.verdict is None)
            if number == early and self.position.verdict is None:
                verdict = review(self.budget.portion(review_share / ahead))
                if number == len(stages):
                    break
                self.position.verdict, ahead = verdict, ahead - review_share
                self._save({})
            if number < len(stages):
                self._run_stage(stages[number], shares[number] / ahead, saved)
                saved = {}

    def _run_stage(self, stage: Stage, share: float, saved: Mapping[str, Tensor]) -> None:
        done, spent = self.position, self.position.stage_seconds
        budget = self.budget.resumed(-spent).portion(share).resumed(spent)
        if stage.brief:
            budget = replace(budget, updates=min(budget.updates, max(BRIEF_SHARE * done.useful, 1)))
        try:
            self._train(stage, budget, saved)
        finally:
            self.parts.modules.eval()
            stage.finish()
        useful = max(done.useful, done.best_updates)
        self.position = Progress(
            done.stage + 1, passes=done.passes, log=done.log, useful=useful, verdict=done.verdict
        )
        self._save({})

    @torch.no_grad()
    def conclude(self) -> None:
        """Show the propagator some training examples, and fewer after a short fit."""
        size, part = self._batch_size(cost=1), self.examples.training
        count = min(
            VALIDATION_BATCHES * size, len(part.starts), max(self.position.passes // 8, size)
        )
        sample = self.examples.sample(part, count, self.parts.layout.horizon)
        self.parts.propagator.conclude(sample.split(size))

    def _train(self, stage: Stage, budget: Budget, saved: Mapping[str, Tensor]) -> None:
        position, size = self.position, self._batch_size(stage.cost)
        optimiser = self._optimiser(stage, saved)
        objective = self.processes.share_gradients(Objective(stage))
        held_out = self._held_out(stage, size)
        key = (self.seed, position.stage, self.processes.rank)
        part = self.examples.whole if stage.every_frame else self.examples.training
        batches = self.examples.batches(size, stage.ahead, key, position.updates, part)
        losses, due = [], _next_validation(position.updates, budget)
        # Even a budget that is already spent gets one update, so there is always a log.
        progress = self.processes.agree(
            budget.progress(position.updates) if position.updates else 0.0
        )
        with closing(batches), self._bar(stage) as bar, optimiser.ending_at_best():
            while progress < 1 and not position.has_stalled:
                position.updates += 1
                position.passes += size * stage.cost
                self._reseed(*key, position.updates)
                batch = replace(next(batches).to(self.device), progress=progress)
                self.parts.modules.train()
                losses.append(
                    optimiser.update(partial(objective, batch), position.updates, progress)
                )
                self._check(stage, losses[-1])
                progress = self.processes.agree(budget.progress(position.updates))
                bar.update(progress - bar.n)
                if position.updates >= due or progress >= 1:
                    self._review(stage, optimiser, held_out, float(np.mean(losses)), budget)
                    bar.set_postfix_str(position.log[-1].summary(), refresh=False)
                    losses, due = [], _next_validation(position.updates, budget)
            bar.update(1 - bar.n)

    def _optimiser(self, stage: Stage, saved: Mapping[str, Tensor]) -> Optimiser:
        network_config = self.parts.network_config
        dtype = (
            devices.fast_dtype(self.device) if network_config.gains_from_bfloat16 else torch.float32
        )
        rate = stage.rate * self.rate_factor
        optimiser = Optimiser(stage.trained, rate, network_config.weight_decay, dtype)
        if self.position.updates:
            optimiser.restore(saved)
        return optimiser

    def _bar(self, stage: Stage) -> Bar:
        layout = OPEN_BAR if self.budget.is_open else BAR
        return progress_bar(stage.name, 1.0, layout, show=self.progress and self.processes.leads)

    def _batch_size(self, cost: int) -> int:
        if self.batch_size is not None:
            return self.batch_size
        size = int(np.clip(BATCH_POINTS // prod(self.parts.layout.state_shape), *BATCH_SIZES))
        return max(size * devices.TRAINING_BATCH_FACTOR.get(self.device.type, 1) // cost, 2)

    def _held_out(self, stage: Stage, size: int) -> list[Batch]:
        part = self.examples.validation
        if part is None or stage.brief:
            return []
        affordable = (
            int(min(VALIDATION_BATCHES, max(self.budget.updates / 4, 1))) * size * stage.cost
        )
        sample = self.examples.sample(part, min(affordable, len(part.starts)), stage.ahead)
        return sample.split(size)

    @torch.no_grad()
    def _validate(self, stage: Stage, held_out: list[Batch]) -> float | None:
        if not held_out:
            return None
        self.parts.modules.eval()
        self._reseed(self.seed)  # the same noise each time, so that only the weights differ
        losses = [stage.loss(batch.to(self.device)).item() for batch in held_out]
        score = self.processes.agree(
            float(np.average(losses, weights=[len(b.start) for b in held_out]))
        )
        self._check(stage, score)
        return score

    def _review(
        self, stage: Stage, optimiser: Optimiser, held_out: list[Batch], loss: float, budget: Budget
    ) -> None:
        """Validate the averaged weights, keep them if they are the best, and log and checkpoint."""
        position = self.position
        with optimiser.averaged():
            score = self._validate(stage, held_out)
        if score is None or score < position.best_loss - LEAST_GAIN:
            optimiser.keep_as_best()
            position.best_updates = position.updates
            position.best_loss = math.inf if score is None else score
        position.stage_seconds = budget.spent
        position.log.append(LogEntry(stage.name, position.updates, self.budget.spent, loss, score))
        if self.checkpoint and self.checkpoint.is_due:
            self._save(optimiser.state())

    def _check(self, stage: Stage, loss: float) -> None:
        if not math.isfinite(loss):
            raise TrainingError(
                f"The loss of {stage.name} became NaN or infinite at update "
                f"{self.position.updates}, so no model was made. Look for extreme values in the "
                "data, give skewed variables a transform with transforms=, or check your own "
                "network's output."
            )

    def _reseed(self, *key: int) -> None:
        devices.reseed(self.device, int(np.random.SeedSequence(key).generate_state(1)[0]))

    def _save(self, tensors: Mapping[str, Tensor]) -> None:
        if self.checkpoint and self.processes.leads:
            self.position.seconds = self.budget.spent
            self.checkpoint.write(
                asdict(self.position), {**self.parts.modules.state_dict(), **tensors}
            )

    def _resume(self) -> dict[str, Tensor]:
        found = self.checkpoint.read() if self.checkpoint else None
        if found is None:
            return {}
        facts, tensors = found
        log = [LogEntry(**entry) for entry in facts.pop("log")]
        if facts.get("verdict") is not None:
            facts["verdict"] = tuple(from_json(Skill, skill) for skill in facts["verdict"])
        self.position = Progress(**facts, log=log)
        self.budget = self.budget.resumed(self.position.seconds)
        self.parts.modules.load_state_dict(
            {name: tensors[name] for name in self.parts.modules.state_dict()}
        )
        return tensors


def _next_validation(updates: int, budget: Budget) -> int:
    """Validations thin out, and faster if they take their time from the updates."""
    is_timed = budget.seconds < budget.updates == math.inf
    return updates + max(LEAST_INTERVAL, updates // (3 if is_timed else 10))
