"""The residual network of Ayed et al.: two halvings, residual blocks, two bilinear doublings."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from xflowcast.networks.layers import (
    EMBEDDING,
    GridConvolution,
    Modulation,
    context_embedding,
    zeroed,
)
from xflowcast.networks.shape import NetworkShape


class Block(nn.Module):
    def __init__(self, width: int, periodic: bool, dropout: float, skips: bool) -> None:
        super().__init__()
        self.skips = skips
        self.first = GridConvolution(width, width, periodic)
        self.dropout = nn.Dropout2d(dropout)
        self.second = GridConvolution(width, width, periodic)

    def forward(self, hidden: Tensor) -> Tensor:
        branch = self.second(self.dropout(functional.silu(self.first(hidden))))
        # With no normalisation, halving each branch keeps a deep stack's output near unit size.
        return hidden.add(branch, alpha=0.5) if self.skips else branch


class ResNet(nn.Module):
    """Nothing passes the coarse grid by. Without `skips`, nothing passes a block by either."""

    def __init__(
        self, sizes: NetworkShape, *, width: int, depth: int, dropout: float, skips: bool = True
    ) -> None:
        super().__init__()
        widths, periodic = [width, 2 * width, 4 * width], sizes.periodic
        self.embed = context_embedding(sizes.context)
        self.stem = GridConvolution(sizes.inputs, width, periodic)
        self.shrink = nn.ModuleList(GridConvolution(a, b, periodic, 2) for a, b in pairwise(widths))
        self.modulation = Modulation(EMBEDDING, widths[-1])
        self.blocks = nn.Sequential(
            *(Block(widths[-1], periodic, dropout, skips) for _ in range(depth))
        )
        self.grow = nn.ModuleList(
            GridConvolution(a, b, periodic) for a, b in pairwise(widths[::-1])
        )
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.orthogonal_(layer.weight, gain=2**0.5)
        self.head = zeroed(GridConvolution(width, sizes.outputs, periodic))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        hidden, sizes = self.stem(fields.contiguous(memory_format=torch.channels_last)), []
        for shrink in self.shrink:
            sizes.append(hidden.shape[-2:])
            hidden = shrink(functional.silu(hidden))
        hidden = self.blocks(self.modulation(hidden, self.embed(context)))
        for grow, size in zip(self.grow, reversed(sizes), strict=True):
            hidden = functional.silu(grow(functional.interpolate(hidden, size, mode="bilinear")))
        return self.head(hidden)
