"""A vision transformer, conditioned through adaptive layer norm (Peebles and Xie, 2023)."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from xflowcast.networks.layers import (
    EMBEDDING,
    PointwisePath,
    context_embedding,
    self_attention,
    zeroed,
)
from xflowcast.networks.shape import NetworkShape

NARROW = 128  # up to this width there are 4 heads on patches of 2, and above it 8 on patches of 4


class Block(nn.Module):
    """Attention, then an MLP. The context scales, shifts and gates each, from no effect."""

    def __init__(self, width: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.heads, self.rate = heads, dropout
        self.adapt = zeroed(nn.Linear(EMBEDDING, 6 * width))
        self.project, self.merge = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.Linear(width, 4 * width), nn.GELU(), nn.Dropout(dropout), nn.Linear(4 * width, width)
        )

    def forward(self, tokens: Tensor, embedded: Tensor) -> Tensor:
        settings = self.adapt(embedded)[:, None].chunk(2, -1)
        branches: list[Callable[[Tensor], Tensor]] = [self._attend, self.mlp]
        for branch, setting in zip(branches, settings, strict=True):
            scale, shift, gate = setting.chunk(3, -1)
            normed = functional.layer_norm(tokens, tokens.shape[-1:]) * (1 + scale) + shift
            kept = functional.dropout(torch.ones_like(gate[..., :1]), self.rate, self.training)
            tokens = tokens + kept * gate * branch(normed)
        return tokens

    def _attend(self, tokens: Tensor) -> Tensor:
        return self.merge(
            self_attention(self.project(tokens), self.heads, self.rate * self.training)
        )


class ViT(nn.Module):
    def __init__(self, sizes: NetworkShape, *, width: int, depth: int, dropout: float) -> None:
        super().__init__()
        self.patch, heads = (2, 4) if width <= NARROW else (4, 8)
        self.padding = tuple(side for size in sizes.plane[::-1] for side in (0, -size % self.patch))
        patches = [-(-size // self.patch) for size in sizes.plane]
        self.embed = context_embedding(sizes.context)
        self.stem = nn.Conv2d(sizes.inputs, width, self.patch, self.patch)
        self.maps = nn.Parameter(0.02 * torch.randn(width, *patches))
        heads = 1 if width % heads else heads
        self.blocks = nn.ModuleList(Block(width, heads, dropout) for _ in range(depth))
        self.head = zeroed(nn.Conv2d(width, sizes.outputs * self.patch**2, 1))
        self.pointwise = PointwisePath(sizes.inputs, sizes.outputs)

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        embedded = self.embed(context)
        patches = self.stem(functional.pad(fields, self.padding)) + self.maps
        tokens = patches.flatten(2).mT
        for block in self.blocks:
            tokens = block(tokens, embedded)
        output = functional.pixel_shuffle(self.head(tokens.mT.reshape(patches.shape)), self.patch)
        rows, columns = fields.shape[-2:]
        return output[..., :rows, :columns] + self.pointwise(fields, embedded)
