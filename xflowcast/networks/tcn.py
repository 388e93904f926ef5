"""A residual temporal convolutional network, for stations with a long history."""

from __future__ import annotations

from math import prod

from torch import Tensor, nn
from torch.nn import functional

from xflowcast.networks.layers import (
    EMBEDDING,
    Modulation,
    PointwisePath,
    context_embedding,
    zeroed,
)
from xflowcast.networks.shape import NetworkShape

KERNEL = 3


class Block(nn.Module):
    """A causal, dilated convolution in time, on a residual branch."""

    def __init__(self, width: int, dilation: int, dropout: float) -> None:
        super().__init__()
        self.reach = (KERNEL - 1) * dilation
        self.first = nn.Conv1d(width, width, KERNEL, dilation=dilation)
        self.modulation = Modulation(EMBEDDING, width)
        self.dropout = nn.Dropout(dropout)
        self.second = zeroed(nn.Conv1d(width, width, 1))

    def forward(self, hidden: Tensor, embedded: Tensor) -> Tensor:
        branch = self.first(functional.pad(hidden, (self.reach, 0)))
        branch = functional.silu(self.modulation(branch, embedded))
        return hidden + self.second(self.dropout(branch))


class TCN(nn.Module):
    """All stations are channels. There are at least enough blocks to reach the first frame."""

    def __init__(self, sizes: NetworkShape, *, width: int, depth: int, dropout: float) -> None:
        super().__init__()
        self.sizes, points = sizes, prod(sizes.plane)
        doublings = max((len(sizes.order) // 2).bit_length(), 1)
        self.embed = context_embedding(sizes.context)
        self.stem = nn.Linear(sizes.inputs_per_frame * points, width)
        self.blocks = nn.ModuleList(
            Block(width, 2 ** (n % doublings), dropout) for n in range(max(depth, doublings))
        )
        self.head = zeroed(nn.Linear(width, sizes.outputs * points))
        self.pointwise = PointwisePath(sizes.inputs, sizes.outputs)

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        embedded = self.embed(context)
        hidden = self.stem(self.sizes.as_sequence(fields).flatten(2)).mT
        for block in self.blocks:
            hidden = block(hidden, embedded)
        linear = self.pointwise(fields, embedded)
        return linear + self.head(hidden[..., -1]).view(linear.shape)
