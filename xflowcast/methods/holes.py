"""What stands in for a missing value."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional


def fill_holes(frames: Tensor, is_grid: bool) -> Tensor:
    """Replace NaN in scaled (..., row, column) by the values around it, or by the mean, 0."""
    if not is_grid:
        return frames.nan_to_num()
    planes = frames.flatten(0, -3)
    holed = planes.isnan().flatten(1).any(1)
    if not holed.any():
        return frames
    planes = planes.clone()
    planes[holed] = _fill_from_coarser(planes[holed, None])[:, 0]
    return planes.view_as(frames)


def _fill_from_coarser(planes: Tensor) -> Tensor:
    known = ~planes.isnan()
    if planes.shape[-2:] == (1, 1) or known.all():
        return planes.nan_to_num()
    total, share = (
        functional.avg_pool2d(x, 3, stride=2, padding=1)
        for x in (planes.nan_to_num(), known.float())
    )
    coarse = _fill_from_coarser(total / share)
    around = functional.interpolate(coarse, planes.shape[-2:], mode="bilinear", align_corners=True)
    return torch.where(known, planes, around)
