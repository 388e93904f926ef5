"""What is seen of a hidden state."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from xflowcast.errors import InputError
from xflowcast.hardware.devices import precision
from xflowcast.methods.parts.config import Operator
from xflowcast.methods.parts.static_fields import StaticFields


@dataclass(frozen=True)
class Observation:
    """A state's first channels, or the user's function of it.

    That function works in physical units, on (batch, channel, *grid). The state's first `named`
    channels are the model's inputs.
    """

    operator: Operator | None
    named: int

    def __call__(self, static: StaticFields, state: Tensor, clock: Tensor) -> Tensor:
        if self.operator is None:
            return static.normal(clock) + state[:, : static.channels]
        return static.units.scaled(
            self._apply(static, state).reshape(len(state), *static.active.shape)
        )

    def check(self, static: StaticFields, channels: int) -> None:
        """Try the function once, so that a mistake in it shows before any training."""
        if self.operator is None:
            return
        expected = (2, static.channels, *static.grid)
        problem = (
            f"Expected observe to map a tensor of shape {(2, channels, *static.grid)} to "
            f"{expected} with torch operations, but it"
        )
        state = torch.ones(2, channels, *static.active.shape[1:], device="cpu", requires_grad=True)
        try:
            with torch.device("cpu"), torch.enable_grad():
                seen = self._apply(static, state)
        except Exception as error:  # it is the user's code, and may raise anything
            raise InputError(f"{problem} raised: {error}") from error
        if not isinstance(seen, Tensor) or not seen.requires_grad:
            raise InputError(f"{problem} gave something that has no gradient.")
        if seen.shape != expected:
            raise InputError(f"{problem} gave {tuple(seen.shape)}.")

    def _apply(self, static: StaticFields, state: Tensor) -> Tensor:
        assert self.operator is not None
        if self.named:
            inputs = static.input_units.physical(state[:, : self.named])
            state = torch.cat([inputs, state[:, self.named :]], 1)
        with precision(state.device, torch.float32):
            return self.operator(state.reshape(*state.shape[:2], *static.grid))
