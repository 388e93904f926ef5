"""Recurrent networks that read the frames in turn: one for vectors, and one for grids."""

from __future__ import annotations

from math import prod

import torch
from torch import Tensor, nn

from xflowcast.networks.layers import (
    EMBEDDING,
    GridConvolution,
    Modulation,
    PointwisePath,
    context_embedding,
    zeroed,
)
from xflowcast.networks.shape import NetworkShape


class LSTM(nn.Module):
    def __init__(self, sizes: NetworkShape, *, width: int, depth: int, dropout: float) -> None:
        super().__init__()
        self.sizes, points = sizes, prod(sizes.plane)
        self.embed = context_embedding(sizes.context)
        self.stem = nn.Linear(sizes.inputs_per_frame * points, width)
        self.modulation = Modulation(EMBEDDING, width)
        self.layers = nn.LSTM(width, width, depth, batch_first=True, dropout=dropout * (depth > 1))
        self.head = zeroed(nn.Linear(width, sizes.outputs * points))
        self.pointwise = PointwisePath(sizes.inputs, sizes.outputs)

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        embedded = self.embed(context)
        frames = self.modulation(self.stem(self.sizes.as_sequence(fields).flatten(2)).mT, embedded)
        linear = self.pointwise(fields, embedded)
        return linear + self.head(self.layers(frames.mT)[0][:, -1]).view(linear.shape)


class ConvLSTM(nn.Module):
    """An LSTM whose gates are convolutions (Shi et al., 2015)."""

    def __init__(self, sizes: NetworkShape, *, width: int, depth: int, dropout: float) -> None:
        super().__init__()
        self.sizes = sizes
        self.embed = context_embedding(sizes.context)
        self.stem = GridConvolution(sizes.inputs_per_frame, width, sizes.periodic)
        self.modulation = Modulation(EMBEDDING, width)
        self.gates = nn.ModuleList(
            GridConvolution(2 * width, 4 * width, sizes.periodic) for _ in range(depth)
        )
        self.dropout = nn.Dropout2d(dropout)
        self.head = zeroed(nn.Conv2d(width, sizes.outputs, 1))
        self.pointwise = PointwisePath(sizes.inputs, sizes.outputs)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        embedded = self.embed(context)
        sequence = self.sizes.as_sequence(fields).unbind(1)
        frames = [self.modulation(self.stem(frame), embedded) for frame in sequence]
        for gates in self.gates:
            hidden = cell = torch.zeros_like(frames[0])
            for n, frame in enumerate(frames):
                both = torch.cat([self.dropout(frame), hidden], 1)
                keep, write, read, new = gates(both).chunk(4, 1)
                cell = keep.sigmoid() * cell + write.sigmoid() * new.tanh()
                frames[n] = hidden = read.sigmoid() * cell.tanh()
        return self.head(frames[-1]) + self.pointwise(fields, embedded)
