"""Integration over flow time, through torchdiffeq."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torchdiffeq
from torch import Tensor

from xflowcast import limits
from xflowcast.errors import InputError

FIXED_STEP = ("euler", "midpoint", "heun2", "heun3", "rk4")
ADAPTIVE = ("dopri5", "dopri8", "bosh3", "adaptive_heun")
TOLERANCE = 1e-4
DEFAULT_STEPS = 8

Velocity = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Solver:
    name: str = "euler"
    steps: int = DEFAULT_STEPS

    @classmethod
    def parse(cls, name: str | None, steps: int | None) -> Solver | None:
        """Return the user's choice, or None to leave it to the method."""
        if name is None and steps is None:
            return None
        name = limits.check_choice("solver", name or "euler", FIXED_STEP + ADAPTIVE)
        if steps is None:
            return cls(name)
        if name in ADAPTIVE:
            raise InputError(
                f"{name!r} chooses its own steps, but got solver_steps={steps!r}. Leave that out, "
                f"or use one of {list(FIXED_STEP)}."
            )
        return cls(name, limits.check_count("solver_steps", steps, limits.SOLVER_STEPS))

    def integrate(self, velocity: Velocity, start: Tensor) -> Tensor:
        """Follow ``velocity(flow_time, x)`` from flow time 0 to 1. It gets one time per example."""
        grid = torch.linspace(0, 1, self.steps + 1, dtype=start.dtype, device=start.device)
        options: dict[str, object] = {"grid_constructor": lambda *_: grid}
        if self.name in ADAPTIVE:
            options = {"norm": _worst_example, "dtype": start.dtype, "step_t": grid[-1:]}
        path: Tensor = torchdiffeq.odeint(
            lambda flow_time, x: velocity(flow_time.clamp(0, 1).expand(len(x)), x),
            start,
            grid[[0, -1]],
            method=self.name,
            rtol=TOLERANCE,
            atol=TOLERANCE,
            options=options,
        )
        return path[-1]


def _worst_example(errors: Tensor) -> Tensor:
    """Hold each example to the tolerance, whatever else is in its batch."""
    return errors.flatten(1).square().mean(1).max().sqrt()
