"""A network for stations and meshes. All points share its weights, and near ones talk."""

from __future__ import annotations

from math import prod

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn
from torch.nn import functional

from xflowcast.networks.layers import (
    EMBEDDING,
    Modulation,
    PointwisePath,
    context_embedding,
    zeroed,
)
from xflowcast.networks.shape import NetworkShape

NEIGHBOURS = 12
STENCILS = 4  # the close mean, the wide mean, and the slopes to the east and north
LEARNED_MAPS = 4


def stencils(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (point, neighbour) and (point, stencil, neighbour), given (2, point) in degrees."""
    north, east = np.deg2rad(np.nan_to_num(places.astype("f8")))
    up = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)
    eastward = np.stack([-np.sin(east), np.cos(east), 0 * east], 1)
    count = min(NEIGHBOURS, len(up))
    distances, neighbours = KDTree(up).query(up, list(range(1, count + 1)))
    reach = distances.mean(1, keepdims=True) + 1e-9
    offsets = (up[neighbours] - up[:, None]) / reach[..., None]
    close = np.exp(-3 * (distances / reach) ** 2) * (neighbours != np.arange(len(up))[:, None])
    slopes = [np.einsum("pnx,px->pn", offsets, way) for way in (eastward, np.cross(up, eastward))]
    weights = [close / (close.sum(1, keepdims=True) + 1e-9), np.full(close.shape, 1 / count)]
    weights += [2 * (slope - slope.mean(1, keepdims=True)) / count for slope in slopes]
    return neighbours, np.stack(weights, 1)


class Block(nn.Module):
    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        message = max(width // STENCILS, 1)
        self.send = nn.Linear(width, message)
        self.first = nn.Linear(width + (STENCILS + 1) * message, width)
        self.modulation = Modulation(EMBEDDING, width)
        self.dropout = nn.Dropout(dropout)
        self.second = zeroed(nn.Linear(width, width))

    def forward(
        self, hidden: Tensor, embedded: Tensor, neighbours: Tensor, weights: Tensor
    ) -> Tensor:
        """`hidden` is (point, batch, width), so that a point's message is one row to look up."""
        sent = self.send(hidden)
        near = weights @ functional.embedding(neighbours, sent.flatten(1))
        near = near.unflatten(2, sent.shape[1:]).movedim(1, 2).flatten(2)
        branch = self.first(torch.cat([hidden, near, sent.mean(0).expand_as(sent)], 2))
        branch = self.modulation(branch.permute(1, 2, 0), embedded).permute(2, 0, 1)
        return hidden + self.second(self.dropout(functional.silu(branch)))


class Graph(nn.Module):
    """Residual blocks that read a point, its neighbours and the mean of all, and a linear path.

    Without positions, points count as near if they are next to each other in the data.
    """

    neighbours: Tensor
    stencils: Tensor

    def __init__(self, sizes: NetworkShape, *, width: int, depth: int, dropout: float) -> None:
        super().__init__()
        points = prod(sizes.plane)
        in_a_ring = np.stack([np.zeros(points), np.arange(points) * 360 / points])
        places = in_a_ring if sizes.places is None else sizes.places.flatten(1).numpy()
        neighbours, weights = stencils(places)
        self.register_buffer("neighbours", torch.tensor(neighbours))
        self.register_buffer("stencils", torch.tensor(weights, dtype=torch.float32))
        self.embed = context_embedding(sizes.context)
        self.maps = nn.Parameter(torch.zeros(points, 1, LEARNED_MAPS))
        self.stem = nn.Linear(sizes.inputs + LEARNED_MAPS, width)
        self.blocks = nn.ModuleList(Block(width, dropout) for _ in range(depth))
        self.head = zeroed(nn.Linear(width, sizes.outputs))
        self.linear = PointwisePath(sizes.inputs, sizes.outputs)

    def forward(self, fields: Tensor, context: Tensor) -> Tensor:
        embedded, by_point = self.embed(context), fields.flatten(2).permute(2, 0, 1)
        hidden = self.stem(torch.cat([by_point, self.maps.expand(-1, len(fields), -1)], 2))
        for block in self.blocks:
            hidden = block(hidden, embedded, self.neighbours, self.stencils)
        made = self.head(hidden).permute(1, 2, 0).unflatten(2, fields.shape[2:])
        return made + self.linear(fields, embedded)
