"""Advection and diffusion, by a velocity that a network estimates (de Bézenac et al., 2018)."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from xflowcast.errors import InputError
from xflowcast.methods import features
from xflowcast.methods.base import Advance, Noise, require_single_frames
from xflowcast.methods.domain import Domain
from xflowcast.methods.recipe import Outline, Recipe
from xflowcast.methods.regression import Regression
from xflowcast.methods.situation import Situation
from xflowcast.methods.solvers import Solver
from xflowcast.networks.layers import wrap

STENCIL = 2  # columns that bicubic interpolation reads on each side


class Advection(Regression):
    """Carries the departure from normal. Hidden fields are rows, then columns, moved in a step."""

    default_history = 4
    hidden_channels = 2

    def __init__(self, domain: Domain, recipe: Recipe) -> None:
        super().__init__(domain, recipe)
        self.log_scale = nn.Parameter(torch.full((domain.channels, 1, 1), -4.0))  # of diffusion

    @classmethod
    def check(cls, recipe: Recipe, outline: Outline) -> None:
        super().check(recipe, outline)
        require_single_frames("'advection'", outline)
        if not outline.is_grid:
            raise InputError("'advection' needs two horizontal dimensions. Choose another method.")

    @property
    def outputs(self) -> int:
        return self.hidden_channels

    def step(self, start: Situation, noise: Noise, solver: Solver | None) -> Advance:
        domain, seen = self.domain, features.view(self.domain, start)
        velocity = self.network(seen.fields, seen.context).float()
        carried = carry(seen.anomaly[:, 0] * domain.active, velocity, domain.periodic)
        diffused = torch.lerp(carried, domain.smooth(carried), self.log_scale.sigmoid())
        return seen.coming + diffused[:, None], (velocity,)

    def reveal(self, end: Situation, fraction: float) -> Tensor:
        return end.memory[0]


def carry(fields: Tensor, velocity: Tensor, periodic: bool) -> Tensor:
    """Give each point of (batch, channel, row, column) the value from where the flow came."""
    rows, columns = fields.shape[-2:]
    row = torch.arange(rows, device=fields.device)[:, None] - velocity[:, 0]
    column = torch.arange(columns, device=fields.device) - velocity[:, 1]
    if periodic:
        fields, column = wrap(fields, STENCIL), column % columns + STENCIL
    places = torch.stack([(column + 0.5) / fields.shape[-1], (row + 0.5) / rows], -1)
    return functional.grid_sample(fields, 2 * places - 1, "bicubic", "border", align_corners=False)
