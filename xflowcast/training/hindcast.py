"""Short ensemble forecasts of the validation data, and what calibration measures on them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import prod

import numpy as np
import torch
from torch import Tensor

from xflowcast.hardware import devices
from xflowcast.methods.parts.losses import fair_crps, neighbour_differences, weighted_mean
from xflowcast.methods.parts.method import trajectories
from xflowcast.methods.parts.step_inputs import Batch, StepInputs
from xflowcast.methods.perturber import Encoded
from xflowcast.model.parts import ModelParts
from xflowcast.training.examples import Examples

MEMBERS = 2  # the truth is what is scarce, so more starts beat more members
LEADS, PERTURBED_LEADS = 24, 4
STARTS, STARTS_BEFORE_LEADS = (2, 1024), 8
LEAST_VALUES = 2**13  # a small state needs many starts, which cost little in one batch
HINDCASTS = 10  # roughly, in one calibration
# The error of a log ratio from one value of truth. Neighbours on a grid repeat each other.
POINT_SCATTER, GRID_SCATTER = 1.5, 3.0
BEST_PRECISION = 0.03  # however many values there are, other seasons and years will differ
SLOW_WINDOWS, SLOW_FRAMES, LARGEST_NORMAL_ERROR = 16, 128, 0.1


@dataclass(frozen=True)
class Hindcast:
    """Held-out windows, always forecast with the same noise."""

    parts: ModelParts
    batches: list[Batch]
    normal_error: float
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
        room = _frames_in_memory(examples) / (calls * layout.horizon)
        starts = min(int(np.clip(min(wanted, room), *STARTS)), len(part.starts))
        size = max(devices.BATCH_POINTS[device.type] // (MEMBERS * prod(layout.plane)), 1)
        batches = examples.sample(part, starts, calls * layout.horizon).split(size)
        return cls(
            parts,
            [batch.to(device) for batch in batches],
            normal_error(parts, examples, device),
            device,
            seed,
        )

    def log_ratios(self) -> tuple[Tensor, np.ndarray]:
        """Return (row, channel) of log ratios that should be 0, and each row's sampling error.

        The rows are spread over skill for bands of leads, then the members' fine-scale amplitude
        over the truth's. Errors at longer leads are larger in scale, and so less well sampled.
        """
        devices.reseed(self.device, self.seed)
        sums = torch.stack([self._sums(batch) for batch in self.batches]).sum(0).cpu()
        variance, error, anomaly, made, real = sums
        # The normal state was fitted to these frames too. In other years its own error is added,
        # not removed, as far as a forecast has fallen back on it.
        error = error * (1 + 2 * self.normal_error * (error / anomaly).nan_to_num().clamp(max=1))
        leads = len(error)
        edges = sorted({0, leads, *(2**n - 1 for n in range(leads.bit_length()))})
        rows = [variance[a:b].sum(0) / error[a:b].sum(0) for a, b in pairwise(edges)]
        ratios = (
            0.5 * torch.stack([*rows, made[leads // 2 :].sum(0) / real[leads // 2 :].sum(0)]).log()
        )
        errors = self.precision() * np.array([*edges[1:], leads]) ** 0.125
        return ratios.where(ratios.isfinite(), torch.nan), errors

    def perturbed(self, sigma: float) -> tuple[np.ndarray, float]:
        """Return the fair CRPS as (lead, channel), and the first lead's spread over skill."""
        devices.reseed(self.device, self.seed)
        perturber, parts = self.parts.perturber, []
        assert perturber is not None
        for batch, encoded in zip(self.batches, self._encoded, strict=True):
            start = batch.start.repeat(MEMBERS)
            rows = torch.arange(len(start), device=self.device) // MEMBERS
            past = perturber.perturb(
                encoded, rows, sigma * torch.randn_like(start.past), anchored=True
            )
            future, weights = batch.future[:, :PERTURBED_LEADS], batch.weights[:, :PERTURBED_LEADS]
            errors = self._members(replace(start, past=past), future) - future[:, None]
            parts.append(
                torch.stack(
                    [_total(x, weights) for x in (fair_crps(errors), *_spread_and_skill(errors))]
                )
            )
        crps, variance, error = torch.stack(parts).sum(0).cpu()
        return crps.numpy(), float((variance[0] / error[0]).sqrt().nanmean())

    def precision(self, share: float = 1.0) -> float:
        """Return how well a share of the values gives a log ratio at the first lead."""
        values = sum(int((batch.weights[:, 0] > 0).sum()) for batch in self.batches)
        scatter = GRID_SCATTER if self.parts.layout.is_grid else POINT_SCATTER
        return math.hypot(BEST_PRECISION, scatter / math.sqrt(max(share * values, 1)))

    @cached_property
    def _encoded(self) -> list[Encoded]:
        assert self.parts.perturber is not None
        return [self.parts.perturber.encode(batch.start) for batch in self.batches]

    def _members(self, repeated: StepInputs, future: Tensor) -> Tensor:
        method = self.parts.propagator
        frames = trajectories(method, repeated, future.shape[1], method.cheap_solver)
        return frames.unflatten(0, (-1, MEMBERS))

    def _sums(self, batch: Batch) -> Tensor:
        """Return (5, lead, channel) of the sums that `log_ratios` names."""
        static, future, weights = self.parts.propagator.static, batch.future, batch.weights
        members = self._members(batch.start.repeat(MEMBERS), future)
        squares = (
            *_spread_and_skill(members - future[:, None]),
            _anomalies(self.parts, batch).square(),
        )
        sums = [_total(values, weights) for values in squares]
        for values in (members, future[:, None]):
            rough = neighbour_differences(static, values, weights, 2)
            sums.append(sum((_total(d.square().mean(1), w) for d, w in rough), 0 * sums[0]))
        return torch.stack(sums)


def normal_error(parts: ModelParts, examples: Examples, device: torch.device) -> float:
    """Estimate the error variance of the fitted normal state, as a share of the anomalies' own.

    Each slow term of the fit is as uncertain as a mean of the whole record. That follows from the
    variance of means over long windows.
    """
    record, length = len(examples.training.starts), examples.archive.shape[1]
    frames = max(min(SLOW_FRAMES, length // 8, _frames_in_memory(examples) // SLOW_WINDOWS), 1)
    batch = examples.sample(examples.training, min(SLOW_WINDOWS, record), frames).to(device)
    anomalies, weights = _anomalies(parts, batch), batch.weights
    slow = weighted_mean(
        weighted_mean(anomalies, weights, (1,)).square(), weights.mean(1), (0, -2, -1)
    )
    share = float(
        (slow / weighted_mean(anomalies.square(), weights, (0, 1, -2, -1))).nanmean().nan_to_num()
    )
    return min((1 + 2 * parts.layout.clock.yearly) * share * frames / record, LARGEST_NORMAL_ERROR)


def _frames_in_memory(examples: Examples) -> int:
    return examples.memory // (8 * examples.archive.frame_bytes)


def _anomalies(parts: ModelParts, batch: Batch) -> Tensor:
    return batch.future - parts.propagator.static.normal(
        batch.start.clock[:, parts.layout.history :]
    )


def _spread_and_skill(errors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the variance and squared error of members, which are equal if they are calibrated."""
    mean = errors.mean(1)
    variance = (errors - mean[:, None]).square().sum(1) / (MEMBERS - 1)
    return variance * (1 + 1 / MEMBERS), mean.square()


def _total(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((0, -2, -1))
