"""After training: match the spread to the error, and choose sigma, on the validation data."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import lsq_linear
from torch import Tensor

from xflowcast.methods.parts.method import SpreadParameters
from xflowcast.model.parts import LEAST_SIGMA
from xflowcast.training.budget import Budget
from xflowcast.training.hindcast import MEMBERS, Hindcast

SIGMAS = (LEAST_SIGMA, 0.03, 0.1, 0.2, 0.35, 0.5, 0.8, 1.2)
WORTHWHILE_GAIN, WIDEST = 0.03, 1.05
PROBE = 0.25
ITERATIONS = 3
PRIOR, CHANNEL_PRIOR = 0.5, 0.2  # standard deviations of a parameter before any evidence


@torch.no_grad()
def calibrate_spread(
    hindcast: Hindcast, spread_parameters: SpreadParameters, budget: Budget
) -> None:
    """Set shared parameters by regularised least squares, then even out what is left by channel."""

    def attempt(setting: np.ndarray) -> tuple[np.ndarray, Tensor]:
        spread_parameters.shared.copy_(torch.from_numpy(setting))
        ratios, errors = hindcast.log_ratios()
        return np.concatenate(
            [ratios.nanmean(1).nan_to_num().numpy() / errors, setting / PRIOR]
        ), ratios

    if budget.left <= 0:
        return
    setting, before = np.zeros(len(spread_parameters.shared)), budget.spent
    spread_parameters.by_channel.zero_()
    try:
        residual, ratios = attempt(setting)
        seconds = budget.spent - before
        if budget.left < (len(setting) + 1) * seconds:
            return
        probes = PROBE * np.eye(len(setting))
        slopes = np.stack([attempt(probe)[0] - residual for probe in probes], 1) / PROBE
        reach, (lowest, highest) = 1.0, np.transpose(spread_parameters.ranges)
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
        spread_parameters.shared.copy_(torch.from_numpy(setting))
    # Noise also adds to the error of a small ensemble's mean, which dulls the ratio's response.
    excess = ratios[:-1].nanmean(0) * (1 + 1 / MEMBERS)
    trust = 1 / (1 + (hindcast.precision(1 / len(excess)) / CHANNEL_PRIOR) ** 2)
    spread_parameters.by_channel.copy_(
        (trust * (excess.nanmean() - excess)).nan_to_num().clamp(-1, 1)
    )


@torch.no_grad()
def choose_sigma(hindcast: Hindcast, budget: Budget) -> float:
    """Raise sigma until the CRPS, with every lead and channel counting alike, stops falling.

    Perturbing a method that is already calibrated widens its first lead too much, which a CRPS of
    few starts barely notices. So there sigma must keep that lead calibrated, and gain clearly.
    """
    if hindcast.parts.perturber is None or budget.left <= 0:
        return LEAST_SIGMA
    before, is_calibrated = budget.spent, hindcast.parts.propagator.spread_parameters is not None
    reference, _ = hindcast.perturbed(LEAST_SIGMA)
    seconds, scored = budget.spent - before, reference > 0
    best, lowest = LEAST_SIGMA, 1.0
    for sigma in SIGMAS[1:]:
        if budget.left < seconds or not scored.any():
            break
        crps, spread_skill = hindcast.perturbed(sigma)
        relative = float(np.mean(crps[scored] / reference[scored]))
        if not relative < lowest or (is_calibrated and spread_skill > WIDEST):
            break
        best, lowest = sigma, relative
    return LEAST_SIGMA if is_calibrated and lowest > 1 - WORTHWHILE_GAIN else best
