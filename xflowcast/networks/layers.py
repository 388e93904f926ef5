"""Layers that more than one network uses."""

from __future__ import annotations

from typing import TypeVar

from torch import Tensor, nn

Layer = TypeVar("Layer", nn.Linear, nn.Conv2d)

EMBEDDING = 32


def zeroed(layer: Layer) -> Layer:
    """Start a layer at zero, so that the branch it ends starts as no change."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def context_embedding(context: int) -> nn.Module:
    return nn.Sequential(nn.Linear(context, EMBEDDING), nn.SiLU())


class Modulation(nn.Module):
    """Scale and shift each channel by the embedded context."""

    def __init__(self, embedding: int, channels: int) -> None:
        super().__init__()
        self.project = zeroed(nn.Linear(embedding, 2 * channels))

    def forward(self, hidden: Tensor, embedded: Tensor) -> Tensor:
        across_points = (..., *[None] * (hidden.ndim - 2))
        scale, shift = self.project(embedded)[across_points].chunk(2, dim=1)
        return hidden * (1 + scale) + shift
