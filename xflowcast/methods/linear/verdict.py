"""Score held-out forecasts, and say how sure the scores are."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from xflowcast.methods.linear.hindcast import Forecasts
from xflowcast.methods.parts.losses import fair_crps, spread_and_skill
from xflowcast.methods.parts.training import Skill
from xflowcast.packing.layout import Fields, channel_slices
from xflowcast.statistical.folds import jackknife_variance, leaving_out


def skill_of(forecasts: Forecasts, members: Tensor, variables: Fields) -> tuple[Skill, ...]:
    """Judge (member, channel, sample). Margins come from leaving out each block."""
    leads, support = int(forecasts.lead.max()) + 1, forecasts.support
    ours, *rivals = (
        support.physical(values) - support.physical(forecasts.truth)
        for values in (members, forecasts.climatology, forecasts.centre + forecasts.error)
    )
    terms = [fair_crps(errors[None])[0] for errors in (ours, *rivals)]
    terms += spread_and_skill(ours, 0)
    by_block = [
        torch.stack([forecasts.total_by_lead(x * (forecasts.block == block), leads) for x in terms])
        for block in forecasts.block.unique()
    ]
    totals = torch.from_numpy(leaving_out(torch.stack(by_block).double().numpy()))
    crps, climatology, linear, variance, error = totals.unbind(1)
    ratios = torch.stack([crps / climatology, crps / linear, (variance / error).sqrt()])
    ratios = ratios.where(ratios.isfinite(), torch.nan)
    skills = []
    for field, channels in channel_slices(variables):
        means = ratios[:, :, channels].nanmean(2).numpy()
        # A lead that only one block reaches has no margin, and is not reported.
        blocks = (crps[:-1, channels] != crps[-1, channels]).any(1).sum(0).numpy()
        margin = stdtrit(blocks - 1, 0.975) * np.sqrt(jackknife_variance(means[0, :-1]))
        rows = np.vstack([means[:, -1], margin])
        known = np.isfinite(rows).all(0).cumprod().sum()
        skills.append(Skill(field.name, *(tuple(row[:known].round(4).tolist()) for row in rows)))
    return tuple(skills)
