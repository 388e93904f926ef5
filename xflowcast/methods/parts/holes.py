"""Quick stand-ins for missing values: in training, in drivers, and in formats 1 and 2."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from xflowcast.methods.parts.static_fields import StaticFields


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


def imagine_holes(static: StaticFields, past: Tensor, clock: Tensor, likeness: Tensor) -> Tensor:
    """Fill the NaN of (batch, history, *state) so that they are as uncertain as they should be.

    `likeness` is a random but realistic departure from normal. Interpolating it across the same
    holes makes an error like the unknown one, and that error is added: conditional simulation.
    """
    normal = static.normal(clock[:, : static.history])
    filled = _fill_in_time(past - normal - likeness, static.is_grid)
    return past.where(~past.isnan(), normal + likeness + filled)


def _fill_in_time(windows: Tensor, is_grid: bool) -> Tensor:
    """Carry a point from a frame that has it, by the change around it, before looking sideways."""
    changes = fill_holes(windows.diff(dim=1), is_grid).unbind(1) if windows.shape[1] > 1 else ()
    frames = list(windows.unbind(1))
    for n, change in enumerate(changes):
        frames[n + 1] = frames[n + 1].where(~frames[n + 1].isnan(), frames[n] + change)
    frames[-1] = fill_holes(frames[-1], is_grid)
    for n, change in reversed(list(enumerate(changes))):
        frames[n] = windows[:, n].where(~windows[:, n].isnan(), frames[n + 1] - change)
    return torch.stack(frames, 1)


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
