"""Fit a few numbers for each lead to sampled points of held-out forecasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xflowcast.methods.parts.static_fields import StaticFields, Tensors

DEGREES_FRAMES = 256
ITERATIONS = 30  # of a search, unless `max_steps` is less
DRY_STEP, DRY_WIDTH = 1.0, 0.3  # in scaled units
SPREAD_WEIGHT = 0.5  # the log of a normal law's own CRPS has 0.25


@dataclass(frozen=True)
class Points(Tensors):
    """Samples as (..., channel, sample). `lead` counts from 0, and `seen` is 0 in a hole."""

    truth: Tensor
    seen: Tensor
    lead: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def draw(
        cls, static: StaticFields, count: int, lead: int, truth: Tensor, seen: Tensor, *more: Tensor
    ) -> Self:
        """Take `count` points, by area, from each start of fields like (..., start, *state)."""
        starts, area = len(truth), static.area.flatten(1).cpu() + 1e-20
        count = min(count, area.shape[1])
        if count == area.shape[1] and not static.is_grid:
            points = torch.arange(count).repeat(len(area), starts)
        else:
            points = torch.multinomial(area, starts * count, replacement=True)
        index = (
            torch.arange(starts).repeat_interleave(count),
            torch.arange(len(area))[:, None],
            points,
        )

        def take(values: Tensor) -> Tensor:
            return values.flatten(-2)[(..., *index)].cpu()

        bounds = (bound.expand_as(truth) for bound in static.bounds)
        return cls(
            take(truth),
            take(seen).float(),
            torch.full(points.shape, lead),
            *map(take, (*bounds, *more)),
        )

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*(torch.cat([getattr(part, f.name) for part in parts], -1) for f in fields(cls)))

    def physical(self, values: Tensor, static: StaticFields) -> Tensor:
        """Apply bounds and undo square roots, so that errors count as they will for the user."""
        if not static.is_bounded:
            return values
        values, rooted = values.clamp(self.lower, self.upper), static.rooted[..., 0].cpu() > 0
        return values.where(~rooted, (values - self.lower.where(rooted, 0)).square())

    def as_fitted(self, values: Tensor, static: StaticFields) -> Tensor:
        """Return physical values, with a step just above dry.

        A plain CRPS cannot tell drizzle from no rain. This one can, and is still a proper score.
        """
        physical, rooted = self.physical(values, static), static.rooted[..., 0].cpu() > 0
        if not rooted.any():
            return physical
        root = (values - self.lower.where(rooted, 0)).relu()
        return physical - DRY_STEP * rooted * (-root / DRY_WIDTH).exp()

    def mean_by_lead(self, values: Tensor, leads: int, empty: float = torch.nan) -> Tensor:
        """Average (channel, sample) into (channel, lead), with `empty` where nothing was seen."""
        counts = self.count_by_lead(leads)
        totals = torch.zeros_like(counts).scatter_add(1, self.lead, values * self.seen)
        return (totals / counts.clamp(min=1)).where(counts > 0, empty)

    def count_by_lead(self, leads: int) -> Tensor:
        return torch.zeros(len(self.seen), leads).scatter_add(1, self.lead, self.seen)


def spread_and_skill(errors: Tensor, members: int) -> tuple[Tensor, Tensor]:
    """Return a variance and a squared error along an axis. They are equal if it is calibrated."""
    mean, size = errors.mean(members, keepdim=True), errors.shape[members]
    variance = (errors - mean).square().sum(members) / (size - 1)
    return variance * (1 + 1 / size), mean.squeeze(members).square()


def spread_penalty(variance: Tensor, error: Tensor) -> Tensor:
    """Return what to add to the log of a CRPS, which alone cares little for rare large errors."""
    return SPREAD_WEIGHT * ((variance / error).log() / 2).square()


def lead_basis(leads: int, knots: int) -> Tensor:
    """Return (lead, knot) that interpolates between knots spread evenly in the log of the lead."""
    knots = min(knots, leads)
    place = np.log(np.arange(1, leads + 1)) / np.log(max(leads, 2)) * (knots - 1)
    return torch.from_numpy((1 - np.abs(place[:, None] - np.arange(knots))).clip(min=0)).float()


def independent_points(static: StaticFields, anomalies: Tensor) -> Tensor:
    """Return how many independent values a field of each channel is worth, from (frame, value)."""
    frames = anomalies[:: -(-len(anomalies) // DEGREES_FRAMES)].unflatten(1, static.area.shape)
    by_channel = (frames * static.area.sqrt()).flatten(2).transpose(0, 1).cpu().double()
    gram = by_channel @ by_channel.mT
    total = gram.diagonal(0, 1, 2).sum(1)
    return (total.square() / (gram.square().sum((1, 2)) + 1e-30)).clamp(min=1).float()


def minimise(loss: Callable[[], Tensor], values: Sequence[Tensor], iterations: int) -> None:
    """Change `values` in place."""
    optimiser = torch.optim.LBFGS(
        [value.requires_grad_() for value in values],
        max_iter=iterations,
        line_search_fn="strong_wolfe",
    )

    def evaluate() -> Tensor:
        optimiser.zero_grad()
        result = loss()
        result.backward()
        return result.detach()

    with torch.enable_grad():
        optimiser.step(evaluate)
    for value in values:
        value.requires_grad_(False)
