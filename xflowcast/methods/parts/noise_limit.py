"""A limit on a model's noise.

A rough state is given more noise, which makes it rougher. With no limit, some members of a long
rollout run away.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from xflowcast.methods.parts.step_inputs import Batch, StepInputs, per_example

DEVIATIONS = 2.0


def set_noise_limit(
    ceiling: Tensor, size: Callable[[StepInputs], Tensor], batches: Iterable[Batch]
) -> None:
    """Put in `ceiling` the most that the noise's size usually is at each point, in training."""
    ceiling.fill_(torch.inf)
    starts = (batch.start.to(ceiling.device) for batch in batches)
    logs = torch.cat([size(start)[start.known.all(1)] for start in starts]).log()
    if len(logs) > 1:
        ceiling.copy_((logs.mean(0) + DEVIATIONS * logs.std(0)).exp())


def capped(size: Tensor, ceiling: Tensor, start: StepInputs) -> Tensor:
    """A start that lacks history has larger errors, but only once, so it is let be."""
    return size.minimum(ceiling).where(per_example(start.known.all(1), size), size)
