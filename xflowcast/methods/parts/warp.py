"""Move fields along a velocity."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from xflowcast.networks.layers import wrap

STENCIL = 2  # columns that bicubic interpolation reads on each side
LACK_GRID_SAMPLE = {"mps"}  # with these modes, or its gradient


def carry(fields: Tensor, velocity: Tensor, periodic: bool, mode: str = "bicubic") -> Tensor:
    """Give each point of (batch, channel, row, column) the value from where the flow came."""
    rows, columns = fields.shape[-2:]
    row = torch.arange(rows, device=fields.device)[:, None] - velocity[:, 0]
    column = torch.arange(columns, device=fields.device) - velocity[:, 1]
    if periodic:
        fields, column = wrap(fields, STENCIL), column % columns + STENCIL
    places = torch.stack([(column + 0.5) / fields.shape[-1], (row + 0.5) / rows], -1)
    device = fields.device
    if device.type in LACK_GRID_SAMPLE:
        fields, places = fields.cpu(), places.cpu()
    carried = functional.grid_sample(fields, 2 * places - 1, mode, "border", align_corners=False)
    return carried.to(device)
