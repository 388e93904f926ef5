"""A conditional denoising diffusion model (Ho et al., 2020), on a cosine schedule."""

from __future__ import annotations

import math
from itertools import pairwise

import torch
from torch import Tensor

from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.generator import CHEAP_STEPS, PUBLISHED_STEPS, Generator
from xflowcast.methods.parts.method import Noise
from xflowcast.methods.parts.solvers import Solver, Solvers


class DDPM(Generator):
    """A noisy state is ``sin(angle) * data + cos(angle) * noise``, for angles up to a right one.

    The network gives its derivative by the angle. Unlike a prediction of the noise, that stays
    usable in long strides (Salimans and Ho, 2022).
    """

    solvers = Solvers(("ancestral", "ddim"), PUBLISHED_STEPS)
    cheap_solver = Solver("ddim", CHEAP_STEPS)

    def lesson(self, data: Tensor, noise: Tensor, flow_time: Tensor) -> tuple[Tensor, Tensor]:
        signal, rest = (torch.pi / 2 * flow_time).sin(), (torch.pi / 2 * flow_time).cos()
        return signal * data + rest * noise, rest * data - signal * noise

    def sample(self, seen: NetworkInputs, noise: Noise, solver: Solver) -> Tensor:
        angles = [math.pi / 2 * n / solver.steps for n in range(solver.steps + 1)]
        x = noise(0)
        for n, (now, then) in enumerate(pairwise(angles)):
            slope = self.answer(seen, x, n / solver.steps)
            data = math.sin(now) * x + math.cos(now) * slope
            left = math.cos(now) * x - math.sin(now) * slope
            if solver.name == "ancestral" and n + 1 < solver.steps:
                kept = math.tan(now) / math.tan(then)  # as the forward process's posterior has it
                left = kept * left + math.sqrt(1 - kept**2) * noise(n + 1)
            x = math.sin(then) * data + math.cos(then) * left
        return x
