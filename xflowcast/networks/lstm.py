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
from xflowcast.networks.ports import Ports


class LSTM(nn.Module):
    def __init__(self, ports: Ports, *, width: int, depth: int, dropout: float) -> None:
        super().__init__()
        self.ports, points = ports, prod(ports.plane)
        self.embed = context_embedding(ports.context)
        self.stem = nn.Linear(ports.inputs_per_frame * points, width)
        self.modulation = Modulation(EMBEDDING, width)
        self.layers = nn.LSTM(width, width, depth, batch_first=True, dropout=dropout * (depth > 1))
        self.head = zeroed(nn.Linear(width, ports.outputs * points))
        self.pointwise = PointwisePath(ports.inputs, ports.outputs)

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        embedded = self.embed(context)
        frames = self.modulation(self.stem(self.ports.as_sequence(fields).flatten(2)).mT, embedded)
        linear = self.pointwise(fields, embedded)
        return linear + self.head(self.layers(frames.mT)[0][:, -1]).view(linear.shape)


class ConvLSTM(nn.Module):
    """An LSTM whose gates are convolutions (Shi et al., 2015)."""

    def __init__(self, ports: Ports, *, width: int, depth: int, dropout: float) -> None:
        super().__init__()
        self.ports = ports
        self.embed = context_embedding(ports.context)
        self.stem = GridConvolution(ports.inputs_per_frame, width, ports.periodic)
        self.modulation = Modulation(EMBEDDING, width)
        self.gates = nn.ModuleList(
            GridConvolution(2 * width, 4 * width, ports.periodic) for _ in range(depth)
        )
        self.dropout = nn.Dropout2d(dropout)
        self.head = zeroed(nn.Conv2d(width, ports.outputs, 1))
        self.pointwise = PointwisePath(ports.inputs, ports.outputs)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        embedded = self.embed(context)
        sequence = self.ports.as_sequence(fields).unbind(1)
        frames = [self.modulation(self.stem(frame), embedded) for frame in sequence]
        for gates in self.gates:
            hidden = cell = torch.zeros_like(frames[0])
            for n, frame in enumerate(frames):
                both = torch.cat([self.dropout(frame), hidden], 1)
                keep, write, read, new = gates(both).chunk(4, 1)
                cell = keep.sigmoid() * cell + write.sigmoid() * new.tanh()
                frames[n] = hidden = read.sigmoid() * cell.tanh()
        return self.head(frames[-1]) + self.pointwise(fields, embedded)
