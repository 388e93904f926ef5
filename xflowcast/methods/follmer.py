"""Forecasting with a stochastic interpolant and its Föllmer process (Chen et al., 2024)."""

from __future__ import annotations

from typing import TypeVar

import torch
from torch import Tensor

from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.generator import CHEAP_STEPS, PUBLISHED_STEPS, Generator
from xflowcast.methods.parts.method import Noise
from xflowcast.methods.parts.solvers import Solver, Solvers

Time = TypeVar("Time", float, Tensor)


class Follmer(Generator):
    """An SDE from no change to the next change, along ``s**2 * data + (1 - s) * W(s)``.

    The drift is the one that is exact for unit Gaussian data, plus a learned correction.
    "follmer" samples with the diffusion that is least sensitive to errors in that drift, and
    "interpolant" with the path's own.
    """

    solvers = Solvers(("follmer", "interpolant"), PUBLISHED_STEPS)
    cheap_solver = Solver("interpolant", CHEAP_STEPS)

    def lesson(self, data: Tensor, noise: Tensor, flow_time: Tensor) -> tuple[Tensor, Tensor]:
        s, size = flow_time, _variance_over_time(flow_time).sqrt()
        along, across = s**1.5 / size, (1 - s) / size
        return along * data + across * noise, across * data - along * noise

    def sample(self, seen: NetworkInputs, noise: Noise, solver: Solver) -> Tensor:
        stride, x = 1 / solver.steps, torch.zeros_like(seen.coming)
        for n in range(solver.steps):
            s, middle = n * stride, (n + 0.5) * stride
            # At 0 the drift vanishes, so the first step takes it from its own middle.
            drift = self._drift(seen, x, s or middle)
            spread = (1 - middle) ** 2
            if solver.name == "follmer" and n:
                drift = drift + (s * drift - 2 * x) / (s * (2 - s))
                spread = (1 - middle) * (3 - middle)
            x = x + stride * drift + (stride * spread) ** 0.5 * noise(n)
        return x

    def _drift(self, seen: NetworkInputs, x: Tensor, s: float) -> Tensor:
        variance = _variance_over_time(s)
        correction = self.answer(seen, x / (s * variance) ** 0.5, s)
        return (2 * s**2 + s - 1) / variance * x + s * (2 - s) / variance**0.5 * correction


def _variance_over_time(s: Time) -> Time:
    return s**3 + (1 - s) ** 2
