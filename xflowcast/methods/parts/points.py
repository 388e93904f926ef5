"""Samples of the points of fields, for fits and scores that need no whole field."""

from __future__ import annotations

import torch
from torch import Tensor

from xflowcast.methods.parts.static_fields import StaticFields


class Points:
    """Up to `count` points, drawn by area, for each channel of each of some fields."""

    def __init__(self, static: StaticFields, fields: int, count: int) -> None:
        area = static.area.flatten(1).cpu() + 1e-20
        count, self.shape = min(count, area.shape[1]), (fields, *static.area.shape)
        if count == area.shape[1] and not static.is_grid:
            points = torch.arange(count).repeat(len(area), fields)
        else:
            points = torch.multinomial(area, fields * count, replacement=True)
        self.fields = torch.arange(fields).repeat_interleave(count)
        self.index = (self.fields, torch.arange(len(area))[:, None], points)

    def __call__(self, values: Tensor) -> Tensor:
        """Turn (..., field, *state), or what broadcasts to it, into (..., channel, sample)."""
        whole = values.expand(*values.shape[:-4], *self.shape).flatten(-2)
        return whole[(..., *self.index)].cpu()

    def support(self, static: StaticFields) -> Tensor:
        """Return the fields of a `Support`, as (3, channel, sample)."""
        return torch.stack([self(values) for values in (*static.bounds, static.rooted)])
