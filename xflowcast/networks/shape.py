"""What a method asks of a network."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class NetworkShape:
    """The sizes of a network's input and output.

    Every network maps ``fields`` of shape (batch, inputs, rows, columns) and ``context`` of
    shape (batch, context) to (batch, outputs, rows, columns). Stations have one row, and a
    single series has one row and one column.

    The first inputs are frames of `channels` each. `order` lists them from earliest to latest.
    `places` is (2, rows, columns) of latitude and longitude in degrees, if they are known.
    """

    inputs: int
    outputs: int
    context: int
    grid: tuple[int, ...]
    periodic: bool
    channels: int = 0
    order: tuple[int, ...] = (0,)
    places: Tensor | None = None

    @property
    def plane(self) -> tuple[int, int]:
        rows, columns = (1, 1, *self.grid)[-2:]
        return rows, columns

    @property
    def inputs_per_frame(self) -> int:
        return self.inputs - (len(self.order) - 1) * self.channels

    def as_sequence(self, fields: Tensor) -> Tensor:
        """Return (batch, frame, input, row, column), with the other inputs beside each frame."""
        size, rest = self.channels, fields[:, len(self.order) * self.channels :]
        frames = [torch.cat([fields[:, n * size : (n + 1) * size], rest], 1) for n in self.order]
        return torch.stack(frames, 1)
