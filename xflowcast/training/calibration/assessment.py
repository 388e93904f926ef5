"""How well a direct model's deviations match its errors on the validation data."""

from __future__ import annotations

import numpy as np
import torch

from xflowcast.methods.direct import Direct
from xflowcast.model.parts import Report
from xflowcast.training.loop import Trainer

SHARE_OF_TRAINING = 0.1  # of its passes through the network
STARTS, BATCH_VALUES = (4, 1024), 2**20
NINETY_FIVE = 1.96


@torch.no_grad()
def assess(trainer: Trainer) -> Report:
    """Return a report with nothing but the scores by lead, averaged over the channels."""
    method, part = trainer.parts.propagator, trainer.examples.validation
    if not isinstance(method, Direct) or part is None:
        return Report()
    horizon, values = method.static.horizon, method.static.active.numel()
    affordable = min(
        SHARE_OF_TRAINING * trainer.position.passes, trainer.examples.memory / (16 * values)
    )
    starts = min(int(np.clip(affordable / horizon, *STARTS)), len(part.starts))
    sums = torch.zeros(())
    sample = trainer.examples.sample(part, starts, horizon)
    for batch in sample.split(max(BATCH_VALUES // (horizon * values), 1)):
        batch = batch.to(trainer.device)
        law = method.all_leads(batch.start)
        errors = (batch.future - law.mean).abs()
        terms = [law.deviation**2, errors**2, errors < NINETY_FIVE * law.deviation, errors**0]
        sums = sums + torch.stack([(x * batch.weights).sum((0, -2, -1)) for x in terms]).cpu()
    variance, error, covered, weight = sums
    return Report(
        spread_skill=tuple((variance / error).sqrt().nanmean(1).tolist()),
        coverage=tuple((covered / weight).nanmean(1).tolist()),
    )
