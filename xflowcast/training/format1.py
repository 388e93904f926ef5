"""Format 1 only: calibrate the flow in methods/format1.py, when it is resumed or fine-tuned."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from xflowcast.hardware import devices
from xflowcast.methods.format1 import Format1Flow
from xflowcast.methods.parts.losses import neighbour_differences, weighted_mean
from xflowcast.methods.parts.step_inputs import Batch
from xflowcast.model.parts import ModelParts
from xflowcast.training.budget import Budget
from xflowcast.training.calibration.hindcast import (
    MEMBERS,
    Hindcast,
    frames_in_memory,
    weighted_total,
)
from xflowcast.training.data.examples import Examples
from xflowcast.training.postprocessing import spread_and_skill

RANGES = ((-1.0, 1.0), (0.0, 1.2), (-1.5, 1.0), (0.0, 1.0))  # see Format1Flow._calibrate
PROBE = 0.25
ITERATIONS = 3
PRIOR, CHANNEL_PRIOR = 0.5, 0.2  # standard deviations of a parameter before any evidence
# The error of a log ratio from one value of truth. Neighbours on a grid repeat each other.
POINT_SCATTER, GRID_SCATTER = 1.5, 3.0
BEST_PRECISION = 0.03  # however many values there are, other seasons and years will differ
SLOW_WINDOWS, SLOW_FRAMES, LARGEST_NORMAL_ERROR = 16, 128, 0.1


@dataclass(frozen=True)
class SpreadHindcast:
    hindcast: Hindcast
    normal_error: float

    def log_ratios(self) -> tuple[Tensor, np.ndarray]:
        """Return (row, channel) of log ratios that should be 0, and each row's sampling error.

        The rows are spread over skill for bands of leads, then the members' fine-scale amplitude
        over the truth's. Errors at longer leads are larger in scale, and so less well sampled.
        """
        devices.reseed(self.hindcast.device, self.hindcast.seed)
        sums = torch.stack([self._sums(batch) for batch in self.hindcast.batches]).sum(0).cpu()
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

    def precision(self, share: float = 1.0) -> float:
        """Return how well a share of the values gives a log ratio at the first lead."""
        values = sum(int((batch.weights[:, 0] > 0).sum()) for batch in self.hindcast.batches)
        scatter = GRID_SCATTER if self.hindcast.parts.layout.is_grid else POINT_SCATTER
        return math.hypot(BEST_PRECISION, scatter / math.sqrt(max(share * values, 1)))

    def _sums(self, batch: Batch) -> Tensor:
        """Return (5, lead, channel) of the sums that `log_ratios` names."""
        static, future, weights = self.hindcast.parts.propagator.static, batch.future, batch.weights
        members = self.hindcast.members(batch.start.repeat(MEMBERS), future)
        squares = (
            *spread_and_skill(members - future[:, None], 1),
            _anomalies(self.hindcast.parts, batch).square(),
        )
        sums = [weighted_total(values, weights) for values in squares]
        for values in (members, future[:, None]):
            rough = neighbour_differences(static, values, weights, 2)
            sums.append(sum((weighted_total(d.square().mean(1), w) for d, w in rough), 0 * sums[0]))
        return torch.stack(sums)


@torch.no_grad()
def calibrate_spread(hindcast: SpreadHindcast, flow: Format1Flow, budget: Budget) -> None:
    """Set shared parameters by regularised least squares, then even out what is left by channel."""

    def attempt(setting: np.ndarray) -> tuple[np.ndarray, Tensor]:
        flow.calibration.copy_(torch.from_numpy(setting))
        ratios, errors = hindcast.log_ratios()
        return np.concatenate(
            [ratios.nanmean(1).nan_to_num().numpy() / errors, setting / PRIOR]
        ), ratios

    if budget.left <= 0:
        return
    setting, before = np.zeros(len(flow.calibration)), budget.spent
    flow.channel_calibration.zero_()
    try:
        residual, ratios = attempt(setting)
        seconds = budget.spent - before
        if budget.left < (len(setting) + 1) * seconds:
            return
        probes = PROBE * np.eye(len(setting))
        slopes = np.stack([attempt(probe)[0] - residual for probe in probes], 1) / PROBE
        reach, (lowest, highest) = 1.0, np.transpose(RANGES)
        for _ in range(ITERATIONS):
            move = reach * lsq_linear(slopes, -residual, (lowest - setting, highest - setting)).x
            if budget.left < seconds or np.abs(move).max() < 0.01:
                break
            outcome, their_ratios = attempt(setting + move)
            if outcome @ outcome < residual @ residual:
                setting, residual, ratios = setting + move, outcome, their_ratios
            else:
                reach /= 2
    finally:
        flow.calibration.copy_(torch.from_numpy(setting))
    # Noise also adds to the error of a small ensemble's mean, which dulls the ratio's response.
    excess = ratios[:-1].nanmean(0) * (1 + 1 / MEMBERS)
    trust = 1 / (1 + (hindcast.precision(1 / len(excess)) / CHANNEL_PRIOR) ** 2)
    flow.channel_calibration.copy_((trust * (excess.nanmean() - excess)).nan_to_num().clamp(-1, 1))


def normal_error(parts: ModelParts, examples: Examples, device: torch.device) -> float:
    """Estimate the error variance of the fitted normal state, as a share of the anomalies' own.

    Each slow term of the fit is as uncertain as a mean of the whole record. That follows from the
    variance of means over long windows.
    """
    record, length = len(examples.training.starts), examples.archive.shape[1]
    frames = max(min(SLOW_FRAMES, length // 8, frames_in_memory(examples) // SLOW_WINDOWS), 1)
    batch = examples.sample(examples.training, min(SLOW_WINDOWS, record), frames).to(device)
    anomalies, weights = _anomalies(parts, batch), batch.weights
    slow = weighted_mean(
        weighted_mean(anomalies, weights, (1,)).square(), weights.mean(1), (0, -2, -1)
    )
    share = float(
        (slow / weighted_mean(anomalies.square(), weights, (0, 1, -2, -1))).nanmean().nan_to_num()
    )
    return min((1 + 2 * parts.layout.clock.yearly) * share * frames / record, LARGEST_NORMAL_ERROR)


def _anomalies(parts: ModelParts, batch: Batch) -> Tensor:
    return batch.future - parts.propagator.static.normal(
        batch.start.clock[:, parts.layout.history :]
    )
