"""A plain stack of ELU layers, as Parthipan et al. use on the Lorenz systems."""

from __future__ import annotations

from itertools import pairwise
from math import prod

import torch
from torch import Tensor, nn

from xflowcast.networks.layers import zeroed
from xflowcast.networks.shape import NetworkShape


class Feedforward(nn.Module):
    def __init__(self, sizes: NetworkShape, *, width: int, depth: int, dropout: float) -> None:
        super().__init__()
        self.shape = (sizes.outputs, *sizes.plane)
        widths = [sizes.inputs * prod(sizes.plane) + sizes.context, *[width] * depth]
        self.layers = nn.Sequential()
        for before, after in pairwise(widths):
            self.layers.extend([nn.Linear(before, after), nn.ELU(), nn.Dropout(dropout)])
            # Torch's own scale shrinks the signal at each layer, until a deep stack sees nothing.
            nn.init.normal_(self.layers[-3].weight, std=before**-0.5)  # type: ignore[arg-type]
        self.head = zeroed(nn.Linear(width, prod(self.shape)))

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        hidden = self.layers(torch.cat([fields.flatten(1), context], 1))
        return self.head(hidden).unflatten(1, self.shape)
