"""The motion of a field between two frames, after Lucas and Kanade (1981)."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.warp import carry

BLOCK = 8  # points across the blocks, three by three of which share a motion
REFINEMENTS = 3
FASTEST = 3.0  # points, in one refinement
AS_THE_WHOLE = 0.05  # the pull toward the whole field's motion, which fills featureless parts


def motion_change(static: StaticFields, before: Tensor, now: Tensor) -> Tensor:
    """Return what one more step of their motion does to (batch, *state). It has no gradient."""
    before, now = (
        (frame.detach() * static.active).flatten(0, 1)[:, None] for frame in (before, now)
    )
    motion = now.new_zeros(len(now), 2, *now.shape[-2:])
    earlier, later = _blurred(before), _blurred(now)
    for refinement in range(REFINEMENTS):
        moved = carry(earlier, motion, static.periodic, "bilinear") if refinement else earlier
        motion = motion + _remaining_motion(moved, later)
    change = carry(now, motion, static.periodic) - now
    return change.view(-1, *static.active.shape) * static.active


def _blurred(fields: Tensor) -> Tensor:
    return functional.avg_pool2d(fields, 3, 1, 1, count_include_pad=False)


def _remaining_motion(earlier: Tensor, later: Tensor) -> Tensor:
    """Return (batch, 2, row, column) that best explains the change by the slopes, locally."""
    down, across = torch.gradient((earlier + later) / 2, dim=(-2, -1))
    change = earlier - later
    products = [down * down, across * across, down * across, down * change, across * change]
    sums = functional.avg_pool2d(torch.cat(products, 1), BLOCK, ceil_mode=True)
    sums = functional.avg_pool2d(functional.pad(sums, (1, 1, 1, 1)), 3, 1)
    a, b, both, first, second = (sums + AS_THE_WHOLE * sums.mean((-2, -1), True)).unbind(1)
    ridge = 1e-3 * (a + b) + 1e-8
    a, b = a + ridge, b + ridge
    motion = torch.stack([b * first - both * second, a * second - both * first], 1)
    motion = (motion / (a * b - both * both)[:, None]).clamp(-FASTEST, FASTEST)
    return functional.interpolate(motion, later.shape[-2:], mode="bilinear")
