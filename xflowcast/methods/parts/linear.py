"""Empirical orthogonal functions."""

from __future__ import annotations

import torch
from torch import Tensor


def leading_patterns(values: Tensor, count: int, *, rotate: bool = False) -> Tensor:
    """Return EOFs of (example, value) as rows. Those past half the number of examples are 0.

    If all are wanted, any basis will do, unless `rotate` asks for them in order of variance.
    """
    if count == values.shape[1] and not rotate:
        return torch.eye(count)
    kept = min(count, max(len(values) // 2, 1))
    found = torch.svd_lowrank(values, q=min(kept + 16, *values.shape), niter=3)[2].T[:kept]
    return torch.cat([found, found.new_zeros(count - kept, values.shape[1])])
