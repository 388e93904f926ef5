"""Fit a user's own module between a method's inputs and outputs."""

from __future__ import annotations

import inspect
from copy import deepcopy
from math import prod

import torch
from torch import Tensor, nn

from xflowcast.errors import InputError
from xflowcast.networks.layers import EMBEDDING, Modulation, context_embedding, zeroed
from xflowcast.networks.shape import NetworkShape


class Adapter(nn.Module):
    """A copy of a module, with a linear map on each side so that its own sizes never matter.

    A module that starts with a convolution gets (batch, channels, *grid) and keeps the grid.
    One that starts with a linear layer gets (batch, features). If its ``forward`` needs a second
    argument, that is the embedded clock and flow time, (batch, 32).
    """

    def __init__(self, sizes: NetworkShape, module: nn.Module) -> None:
        super().__init__()
        self.sizes, self.module = sizes, deepcopy(module).cpu().float()
        self.takes_context = _required_arguments(module) > 1
        self.is_flat, width = _intake(module)
        points = prod(sizes.plane) if self.is_flat else 1
        width = width or sizes.inputs * points
        self.embed = context_embedding(sizes.context)
        self.stem = nn.Linear(sizes.inputs * points, width)
        self.modulation = Modulation(EMBEDDING, width)
        self.head = zeroed(nn.Linear(self._probe(width), sizes.outputs * points))

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        embedded = self.embed(context)
        shape = (-1,) if self.is_flat else (-1, *self.sizes.grid)
        hidden = _mix_channels(self.stem, fields.reshape(len(fields), *shape))
        hidden = self._call(self.modulation(hidden, embedded), embedded)
        return _mix_channels(self.head, hidden).reshape(len(fields), -1, *self.sizes.plane)

    def _call(self, hidden: Tensor, embedded: Tensor) -> Tensor:
        return self.module(*(hidden, embedded)[: 1 + self.takes_context])

    def _probe(self, width: int) -> int:
        """Run the module once: this sizes lazy layers, and shows how many channels come out."""
        grid = () if self.is_flat else self.sizes.grid
        expected = f"Expected the network to map (batch, {width}, *{grid}) to (batch, any, *{grid})"
        self.module.eval()
        try:
            with torch.no_grad():
                shape = tuple(
                    self._call(torch.zeros(2, width, *grid), torch.zeros(2, EMBEDDING)).shape
                )
        except Exception as error:  # it is the user's code, and may raise anything
            raise InputError(f"{expected}, but it raised: {error}") from error
        if len(shape) < 2 or (shape[0], *shape[2:]) != (2, *grid):
            raise InputError(f"{expected}, but it gave {shape}. Pad its layers to keep the grid.")
        return shape[1]


def _mix_channels(layer: nn.Module, hidden: Tensor) -> Tensor:
    mixed: Tensor = layer(hidden.movedim(1, -1))
    return mixed.movedim(-1, 1).contiguous()


def _required_arguments(module: nn.Module) -> int:
    return sum(
        argument.default is argument.empty and argument.kind is argument.POSITIONAL_OR_KEYWORD
        for argument in inspect.signature(module.forward).parameters.values()
    )


def _intake(module: nn.Module) -> tuple[bool, int]:
    """Return whether a module reads vectors, and how many channels; 0 leaves that open."""
    for attribute in ("in_channels", "in_features"):
        for layer in module.modules():
            if isinstance(size := getattr(layer, attribute, None), int):
                return attribute == "in_features", size
    return False, 0
