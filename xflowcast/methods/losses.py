"""Weighted means and scores on tensors, for training and calibration."""

from __future__ import annotations

import torch
from torch import Tensor

from xflowcast.methods.domain import Domain

LEAST_SCORE = 1e-4  # in typical changes; keeps the log of a perfect score finite


def weighted_mean(values: Tensor, weights: Tensor, dims: tuple[int, ...] | None = None) -> Tensor:
    weights = weights.expand_as(values)
    return (values * weights).sum(dims) / weights.sum(dims).clamp(min=1e-12)


def mean_log(scores: Tensor, weights: Tensor) -> Tensor:
    """Average (batch, lead, *state) so that a 1% gain counts alike at every lead and channel."""
    means = weighted_mean(scores, weights, (0, -2, -1))
    return weighted_mean((means + LEAST_SCORE).log(), (weights.sum((0, -2, -1)) > 0).float())


def gaussian_crps(errors: Tensor) -> Tensor:
    """Return the CRPS of a standard normal forecast."""
    density = (-0.5 * errors.square()).exp() * (2 / torch.pi) ** 0.5
    return errors * (errors * 0.5**0.5).erf() + density - torch.pi**-0.5


def fair_crps(errors: Tensor) -> Tensor:
    """Score (batch, member, ...) of members minus the truth, without bias at any ensemble size."""
    members = errors.shape[1]
    gaps = (errors[:, k:] - errors[:, :-k] for k in range(1, members))
    return errors.abs().mean(1) - sum(gap.abs().sum(1) for gap in gaps) / (members * (members - 1))


def neighbour_differences(
    domain: Domain, values: Tensor, weights: Tensor, order: int
) -> list[tuple[Tensor, Tensor]]:
    """Return differences along each axis of a grid, each with the least weight of its points."""
    axes = [axis for axis in (-2, -1) if domain.is_grid and values.shape[axis] > order]
    return [
        (torch.diff(values, order, axis), weights.unfold(axis, order + 1, 1).amin(-1))
        for axis in axes
    ]
