"""Weighted means and scores on tensors, for training and calibration."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from xflowcast.methods.parts.static_fields import StaticFields, Tensors
from xflowcast.methods.parts.step_inputs import Batch

LEAST_SCORE = 1e-4  # in typical changes; keeps the log of a perfect score finite
KERNEL_WIDTH = 0.3


def weighted_mean(values: Tensor, weights: Tensor, dims: tuple[int, ...] | None = None) -> Tensor:
    weights = weights.expand_as(values)
    return (values * weights).sum(dims) / weights.sum(dims).clamp(min=1e-12)


def mean_log(scores: Tensor, weights: Tensor) -> Tensor:
    """Average (batch, lead, *state) so that a 1% gain counts alike at every lead and channel."""
    means = weighted_mean(scores, weights, (0, -2, -1))
    return weighted_mean((means + LEAST_SCORE).log(), (weights.sum((0, -2, -1)) > 0).float())


def rollout_error(static: StaticFields, frames: Tensor, batch: Batch) -> Tensor:
    """Return the loss of a deterministic forecast of a batch.

    Leads share one log, or a perfect first lead would be worth losing all the others. Starts that
    lack history are averaged apart, since their large errors would drown the rest.
    """
    leads = torch.arange(1, frames.shape[1] + 1, device=frames.device).view(-1, 1, 1, 1)
    errors = (((frames - batch.future) / static.change[0]).square() / leads).flatten(0, 1)
    whole = batch.start.known.amin(1).view(-1, 1, 1, 1, 1)
    losses = [
        group.mean() * mean_log(errors[:, None], (batch.weights * group).flatten(0, 1)[:, None])
        for group in (whole, 1 - whole)
    ]
    return losses[0] + losses[1]


def gaussian_crps(errors: Tensor) -> Tensor:
    """Return the CRPS of a standard normal forecast."""
    density = (-0.5 * errors.square()).exp() * (2 / torch.pi) ** 0.5
    return errors * (errors * 0.5**0.5).erf() + density - torch.pi**-0.5


def mass_beyond(bound: Tensor) -> Tensor:
    """Return what a standard normal's CRPS loses when its values below a bound are moved to it."""
    bound = bound.clamp(min=-8.0)
    below, density = (
        torch.special.ndtr(bound),
        (-0.5 * bound.square()).exp() / (2 * torch.pi) ** 0.5,
    )
    return (
        below * (bound * below + 2 * density) - torch.special.ndtr(2**0.5 * bound) / torch.pi**0.5
    )


@dataclass(frozen=True)
class Normal(Tensors):
    """Independent normal distributions, one for each value."""

    mean: Tensor
    log_deviation: Tensor

    @property
    def deviation(self) -> Tensor:
        return self.log_deviation.exp()

    @classmethod
    def of_mixture(cls, means: Tensor, variances: Tensor | float) -> Normal:
        """Match the moments of (batch, member, ...), each member being a normal distribution."""
        variance = means.var(1) + (
            variances.mean(1) if isinstance(variances, Tensor) else variances
        )
        return cls(means.mean(1), 0.5 * variance.log())

    def surprise(self, values: Tensor) -> Tensor:
        """Return minus the log density, less a constant."""
        return self.log_deviation + 0.5 * ((values - self.mean) / self.deviation).square()

    def divergence(self, other: Normal) -> Tensor:
        """Return KL(self || other)."""
        log_ratio = self.log_deviation - other.log_deviation
        distance = (self.mean - other.mean) / other.deviation
        return 0.5 * ((2 * log_ratio).exp() + distance.square() - 1) - log_ratio


def softly_within(values: Tensor, limit: float) -> Tensor:
    """Return ``limit * tanh(values / limit)``. On a CPU, a sigmoid is three times as fast."""
    return (values * (2 / limit)).sigmoid() * (2 * limit) - limit


def fair_crps(errors: Tensor) -> Tensor:
    """Score (batch, member, ...) of members minus the truth, without bias at any ensemble size."""
    members = errors.shape[1]
    gaps = (errors[:, k:] - errors[:, :-k] for k in range(1, members))
    return errors.abs().mean(1) - sum(gap.abs().sum(1) for gap in gaps) / (members * (members - 1))


def shape_score(errors: Tensor) -> Tensor:
    """Score (member, ...) of errors of about unit size with a narrow Gaussian kernel.

    It is a proper score, as the CRPS is, but it minds far more where the peaks and the gaps lie.
    """
    near_truth, near_another = (
        (-0.5 * (gaps / KERNEL_WIDTH).square()).exp().mean(0)
        for gaps in (errors, errors - errors.roll(1, 0))
    )
    return 0.5 - near_truth + near_another / 2


def spread_and_skill(errors: Tensor, members: int) -> tuple[Tensor, Tensor]:
    """Return a variance and a squared error along an axis. They are equal if it is calibrated."""
    mean, size = errors.mean(members, keepdim=True), errors.shape[members]
    variance = (errors - mean).square().sum(members) / (size - 1)
    return variance * (1 + 1 / size), mean.squeeze(members).square()


def neighbour_differences(
    static: StaticFields, values: Tensor, weights: Tensor, order: int
) -> list[tuple[Tensor, Tensor]]:
    """Return differences along each axis of a grid, each with the least weight of its points."""
    axes = [axis for axis in (-2, -1) if static.is_grid and values.shape[axis] > order]
    return [
        (torch.diff(values, order, axis), weights.unfold(axis, order + 1, 1).amin(-1))
        for axis in axes
    ]
