"""Blend the flow with the classical forecast on the held-out blocks, and judge the result."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from xflowcast.methods.flow.method import Flow
from xflowcast.methods.parts.losses import fair_crps
from xflowcast.model.parts import Skill
from xflowcast.packing.layout import Fields, channel_slices
from xflowcast.training.budget import Budget
from xflowcast.training.calibration.held_out import HeldOut, forecast_held_out
from xflowcast.training.data.examples import Examples
from xflowcast.training.postprocessing import (
    ITERATIONS,
    lead_basis,
    minimise,
    spread_and_skill,
    spread_penalty,
)

KNOTS = 6
# Of the logit of the trust before any evidence: its mean, its standard deviation, and that of its
# change from one knot to the next. Also that of a channel's own part, as a share.
DISTRUST, TRUST_PRIOR, STEP_PRIOR, CHANNEL_PRIOR = -2.0, 2.5, 1.0, 0.5
CURVATURE = 0.02  # roughly, of the log of a CRPS in the logit of the trust
# Networks that were tuned through two steps lack some variance later. The same priors serve it.
USUALLY_LACKING, WIDENING = 0.1, 0.2


@torch.no_grad()
def blend(
    flow: Flow, examples: Examples, steps: float, budget: Budget, iterations: int
) -> tuple[Skill, ...]:
    """Set the blend from about `steps` steps of one member, and return its held-out skill."""
    held_out, evidence = forecast_held_out(flow, examples, steps, budget)
    trust, error_share = _best_blend(flow, held_out, evidence, iterations)
    flow.trust.copy_(trust.T[..., None, None])
    flow.error_share.copy_(error_share.T[..., None, None])
    return _verdict(flow, held_out, held_out.blend(trust, error_share), examples.layout.state)


def _crps(errors: Tensor) -> Tensor:
    return fair_crps(errors[None])[0]


def _best_blend(
    flow: Flow, held_out: HeldOut, evidence: Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    """Return (channel, lead) of the most probable blend. The log of a CRPS acts as a likelihood."""
    channels, leads = evidence.shape
    basis, truth = lead_basis(leads, KNOTS).T, held_out.as_fitted(held_out.truth, flow.static)
    learned, classical = (
        held_out.mean_by_lead(x.var(0), leads, 1) for x in (held_out.learned, held_out.error)
    )
    sharpness = (learned / (classical + 1e-12)).clamp(1e-4, 1)
    # The first leads have far more evidence, so each knot is searched in units of its own doubt.
    strides = [(1 + CURVATURE * x @ basis.T).rsqrt() for x in (evidence.sum(0), evidence)]
    moves = [torch.zeros(2, count, len(basis)) for count in (1, channels)]
    # From no trust, a large gain is too far off to be felt. But a short search cannot come back.
    first = torch.tensor([-DISTRUST * iterations / ITERATIONS, 0]).view(2, 1, 1)

    def knots() -> tuple[Tensor, Tensor]:
        return first + moves[0] * strides[0], moves[1] * strides[1]

    def shares() -> tuple[Tensor, Tensor]:
        shared, own = knots()
        logit, widening = (shared + CHANNEL_PRIOR * own) @ basis
        trust = (logit + DISTRUST).sigmoid()
        return trust, _error_share(trust, sharpness, widening)

    def loss() -> Tensor:
        members = held_out.blend(*shares())
        misses = held_out.as_fitted(members, flow.static) - truth
        terms = (_crps(misses), *spread_and_skill(held_out.errors_of(members, flow), 0))
        crps, variance, error = (held_out.mean_by_lead(x, leads, empty=1) + 1e-9 for x in terms)
        doubt = sum(
            (x.diff() / STEP_PRIOR).square().sum() + (x / TRUST_PRIOR).square().mean(2).sum()
            for x in knots()
        )
        return (evidence * (crps.log() + spread_penalty(variance, error))).sum() + doubt / 2

    minimise(loss, moves, iterations)
    return shares()


def _error_share(trust: Tensor, sharpness: Tensor, widening: Tensor) -> Tensor:
    """`sharpness` is the variance of the networks' members over that of the classical ones."""
    # What two calibrated forecasts lack when blended, in units of the sharper one's variance.
    lacking = (1 - trust).square() / sharpness + 2 * trust * (1 - trust)
    narrow = USUALLY_LACKING + WIDENING * widening
    lacking = functional.softplus(lacking + trust.square() * narrow, beta=10)
    return (sharpness * lacking + 1e-12).sqrt()


def _verdict(
    flow: Flow, held_out: HeldOut, members: Tensor, variables: Fields
) -> tuple[Skill, ...]:
    leads = int(held_out.lead.max()) + 1
    ours, *rivals = (
        held_out.errors_of(values, flow)
        for values in (members, held_out.climatology, held_out.centre + held_out.error)
    )
    terms = (*map(_crps, (ours, *rivals)), *spread_and_skill(ours, 0))
    crps, climatology, classical, variance, error = (held_out.mean_by_lead(x, leads) for x in terms)
    ratios = torch.stack([crps / climatology, crps / classical, (variance / error).sqrt()])
    ratios = ratios.where(ratios.isfinite(), torch.nan)
    skills = []
    for field, channels in channel_slices(variables):
        means = ratios[:, channels].nanmean(1)
        known = int(means.isfinite().all(0).cumprod(0).sum())
        skills.append(
            Skill(field.name, *(tuple(np.round(row[:known].tolist(), 4).tolist()) for row in means))
        )
    return tuple(skills)
