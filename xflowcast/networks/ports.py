"""What a method asks of a network."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Ports:
    """The sizes of a network's input and output.

    Every network maps ``fields`` of shape (batch, inputs, rows, columns) and ``context`` of
    shape (batch, context) to (batch, outputs, rows, columns). Stations have one row, and a
    single series has one row and one column.
    """

    inputs: int
    outputs: int
    context: int
    grid: tuple[int, ...]
    periodic: bool

    @property
    def plane(self) -> tuple[int, int]:
        rows, columns = (1, 1, *self.grid)[-2:]
        return rows, columns
