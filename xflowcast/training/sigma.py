"""Choose sigma by short ensemble forecasts of the validation data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import torch
from torch import Tensor

from xflowcast.hardware import devices
from xflowcast.methods.parts.losses import fair_crps
from xflowcast.methods.parts.method import trajectories
from xflowcast.methods.parts.step_inputs import Batch, StepInputs
from xflowcast.methods.perturber import Encoded
from xflowcast.model.parts import LEAST_SIGMA, ModelParts
from xflowcast.training.budget import Budget
from xflowcast.training.data.examples import Examples

SIGMAS = (LEAST_SIGMA, 0.03, 0.1, 0.2, 0.35, 0.5, 0.8, 1.2)
MEMBERS = 2  # the truth is what is scarce, so more starts beat more members
LEADS = 4
STARTS, STARTS_BEFORE_LEADS = (2, 1024), 8
LEAST_VALUES = 2**13  # a small state needs many starts, which cost little in one batch
HINDCASTS = 10  # roughly, in one calibration


@dataclass(frozen=True)
class Hindcast:
    """Held-out windows, always forecast with the same noise."""

    parts: ModelParts
    batches: list[Batch]
    device: torch.device
    seed: int

    @classmethod
    def sized(
        cls, parts: ModelParts, examples: Examples, steps: float, device: torch.device, seed: int
    ) -> Hindcast:
        """Choose windows so that calibration takes about `steps` steps of one member in all."""
        part, layout = examples.validation or examples.training, parts.layout
        each = steps / (HINDCASTS * MEMBERS)
        calls = int(np.clip(each / STARTS_BEFORE_LEADS, 2, max(LEADS // layout.horizon, 2)))
        wanted = max(each / calls, LEAST_VALUES / prod(layout.state_shape))
        room = examples.memory // (8 * examples.archive.frame_bytes) / (calls * layout.horizon)
        starts = min(int(np.clip(min(wanted, room), *STARTS)), len(part.starts))
        size = max(devices.BATCH_POINTS[device.type] // (MEMBERS * prod(layout.plane)), 1)
        batches = examples.sample(part, starts, calls * layout.horizon).split(size)
        return cls(
            parts,
            [batch.to(device) for batch in batches],
            device,
            seed,
        )

    def perturbed(self, sigma: float) -> np.ndarray:
        """Return the fair CRPS as (lead, channel)."""
        devices.reseed(self.device, self.seed)
        perturber, parts = self.parts.perturber, []
        assert perturber is not None
        for batch, encoded in zip(self.batches, self._encoded, strict=True):
            start = batch.start.repeat(MEMBERS)
            rows = torch.arange(len(start), device=self.device) // MEMBERS
            past = perturber.perturb(
                encoded, rows, sigma * torch.randn_like(start.past), anchored=True
            )
            future, weights = batch.future[:, :LEADS], batch.weights[:, :LEADS]
            errors = self.members(replace(start, past=past), future) - future[:, None]
            parts.append((fair_crps(errors) * weights).sum((0, -2, -1)))
        return torch.stack(parts).sum(0).cpu().numpy()

    @cached_property
    def _encoded(self) -> list[Encoded]:
        assert self.parts.perturber is not None
        return [self.parts.perturber.encode(batch.start) for batch in self.batches]

    def members(self, repeated: StepInputs, future: Tensor) -> Tensor:
        method = self.parts.propagator
        frames = trajectories(method, repeated, future.shape[1], method.cheap_solver)
        return frames.unflatten(0, (-1, MEMBERS))


@torch.no_grad()
def choose_sigma(hindcast: Hindcast, budget: Budget) -> float:
    """Raise sigma until the CRPS, with every lead and channel counting alike, stops falling."""
    if hindcast.parts.perturber is None or budget.left <= 0:
        return LEAST_SIGMA
    before, reference = budget.spent, hindcast.perturbed(LEAST_SIGMA)
    seconds, scored = budget.spent - before, reference > 0
    best, lowest = LEAST_SIGMA, 1.0
    for sigma in SIGMAS[1:]:
        if budget.left < seconds or not scored.any():
            break
        crps = hindcast.perturbed(sigma)
        relative = float(np.mean(crps[scored] / reference[scored]))
        if not relative < lowest:
            break
        best, lowest = sigma, relative
    return best
