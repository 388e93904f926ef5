"""A residual multilayer perceptron, for vectors and stations."""

from __future__ import annotations

from math import prod

from torch import Tensor, nn
from torch.nn import functional

from xflowcast.networks.layers import EMBEDDING, Modulation, context_embedding, zeroed
from xflowcast.networks.shape import NetworkShape


class Block(nn.Module):
    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.first = nn.Linear(width, width)
        self.modulation = Modulation(EMBEDDING, width)
        self.dropout = nn.Dropout(dropout)
        self.second = zeroed(nn.Linear(width, width))

    def forward(self, hidden: Tensor, embedded: Tensor) -> Tensor:
        branch = functional.silu(self.modulation(self.first(hidden), embedded))
        change: Tensor = self.second(self.dropout(branch))
        return hidden + change


class MLP(nn.Module):
    """Blocks that see all points at once, beside a gated linear path within each point."""

    def __init__(self, sizes: NetworkShape, *, width: int, depth: int, dropout: float) -> None:
        super().__init__()
        self.shape = (sizes.outputs, *sizes.plane)
        self.embed = context_embedding(sizes.context)
        self.stem = nn.Linear(sizes.inputs * prod(sizes.plane), width)
        self.blocks = nn.ModuleList(Block(width, dropout) for _ in range(depth))
        self.head = zeroed(nn.Linear(width, prod(self.shape)))
        self.linear = zeroed(nn.Linear(sizes.inputs, sizes.outputs))
        self.gate = Modulation(EMBEDDING, sizes.outputs)

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        embedded = self.embed(context)
        hidden = self.stem(fields.flatten(1))
        for block in self.blocks:
            hidden = block(hidden, embedded)
        linear = self.linear(fields.movedim(1, -1)).movedim(-1, 1)
        return self.head(hidden).unflatten(1, self.shape) + self.gate(linear, embedded)
