"""Advection and diffusion, by a velocity that a network estimates (de Bézenac et al., 2018)."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from xflowcast.errors import InputError
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.method import Advance, Noise, require_single_frames
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import StepInputs
from xflowcast.methods.parts.warp import carry
from xflowcast.methods.regression import Regression
from xflowcast.packing.layout import Layout


class Advection(Regression):
    """Carries the departure from normal. Hidden fields are rows, then columns, moved in a step."""

    default_history = 4
    hidden_channels = 2

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        self.log_scale = nn.Parameter(torch.full((static.channels, 1, 1), -4.0))  # of diffusion

    @classmethod
    def check(cls, config: MethodConfig, layout: Layout) -> None:
        super().check(config, layout)
        require_single_frames("'advection'", layout)
        if not layout.is_grid:
            raise InputError("'advection' needs two horizontal dimensions. Choose another method.")

    @property
    def outputs(self) -> int:
        return self.hidden_channels

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        static, seen = self.static, features.view(self.static, start)
        velocity = self.network(seen.fields, seen.context).float()
        carried = carry(seen.anomaly[:, 0] * static.active, velocity, static.periodic)
        diffused = torch.lerp(carried, static.smooth(carried), self.log_scale.sigmoid())
        return seen.coming + diffused[:, None], (velocity,)

    def reveal(self, end: StepInputs, fraction: float) -> Tensor:
        return end.memory[0]
