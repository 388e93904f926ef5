"""The tensors that a method starts from, and those it is trained against."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xflowcast.methods.domain import Tensors

HIDDEN_SHARE = 0.05


@dataclass(frozen=True)
class Situation(Tensors):
    """Everything known at the start of a step. No value is NaN.

    Attributes
    ----------
    past
        (batch, history, *state), the latest frame last.
    known
        (batch, history): 1 for a frame that exists, and 0 for a stand-in.
    clock
        (batch, history + frames ahead, feature).
    forcings
        (batch, 1 + frames ahead, channel, row, column), from the latest frame on.
    conditions
        (batch, channel, row, column): static fields, and inputs read at the start.
    memory
        Whatever the method handed on from its previous step.
    """

    past: Tensor
    known: Tensor
    clock: Tensor
    forcings: Tensor
    conditions: Tensor
    memory: Tensor | None = None

    def __len__(self) -> int:
        return len(self.past)

    @property
    def last(self) -> Tensor:
        return self.past[:, -1:]

    def after(self, frames: Tensor, memory: Tensor | None) -> Situation:
        """Move on to the end of some new frames."""
        count = frames.shape[1]
        return Situation(
            torch.cat([self.past, frames], 1)[:, count:],
            torch.cat([self.known, self.known.new_ones(frames.shape[:2])], 1)[:, count:],
            self.clock[:, count:],
            self.forcings[:, count:],
            self.conditions,
            memory,
        )

    def repeat(self, members: int) -> Situation:
        """Give each start several members, next to each other along the batch."""
        tensors = (self.past, self.known, self.clock, self.forcings, self.conditions)
        return Situation(*(tensor.repeat_interleave(members, 0) for tensor in tensors))

    def hide_history(self) -> Situation:
        """Forget earlier frames now and then, so that a model learns to start from a snapshot."""
        history = self.known.shape[1]
        hide = torch.rand_like(self.known[:, :1]) < HIDDEN_SHARE
        first = 1 + (torch.rand_like(self.known[:, :1]) * (history - 1)).floor()
        position = torch.arange(history, device=self.known.device)
        hidden = hide & (position < first.clamp(max=history - 1))
        return replace(self, known=self.known * ~hidden)


@dataclass(frozen=True)
class Batch(Tensors):
    """Starts and what followed. `future` and `weights` are (batch, frames ahead, *state).

    A weight is a point's share of the area, or 0 where there is nothing to learn from.
    """

    start: Situation
    future: Tensor
    weights: Tensor

    def split(self, size: int) -> list[Batch]:
        """Return the examples in smaller batches."""
        start = self.start
        tensors = (start.past, start.known, start.clock, start.forcings, start.conditions)
        pieces = zip(*(x.split(size) for x in (*tensors, self.future, self.weights)), strict=True)
        return [Batch(Situation(*given), future, weights) for *given, future, weights in pieces]
