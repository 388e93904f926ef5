"""Integration from 0 to 1, through torchdiffeq."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import torch
import torchdiffeq
from torch import Tensor

from xflowcast import limits
from xflowcast.errors import InputError

FIXED_STEP = ("euler", "midpoint", "heun2", "heun3", "rk4")
ADAPTIVE = ("dopri5", "dopri8", "bosh3", "adaptive_heun")
TOLERANCE = 1e-4
DEFAULT_STEPS = 8
MOST_STAGES = 4

Velocity = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Solver:
    """A named sampler and its steps. Those that torchdiffeq knows can `integrate`.

    Fixed steps end at even fractions to the power `crowding`, so above 1 the first are shortest.
    """

    name: str = "euler"
    steps: int = DEFAULT_STEPS
    crowding: float = 1.0

    def integrate(self, velocity: Velocity, start: Tensor) -> Tensor:
        """Follow ``velocity(flow_time, x)`` from flow time 0 to 1. It gets one time per example."""
        return self._solve(velocity, start, [0, -1], None)[-1]

    def path(
        self, velocity: Velocity, start: Tensor, adjoint: Sequence[Tensor] | None = None
    ) -> Tensor:
        """Return the start and the end of every step, as (1 + steps, batch, ...).

        Gradients of the weights in `adjoint` come from solving backward, not from stored steps.
        """
        return self._solve(velocity, start, slice(None), adjoint)

    def _solve(
        self,
        velocity: Velocity,
        start: Tensor,
        kept: list[int] | slice,
        adjoint: Sequence[Tensor] | None,
    ) -> Tensor:
        if self.name in FIXED_STEP and adjoint is None and not start.is_cpu:
            states = self._without_waiting(velocity, start)
            return torch.stack([start, *deque(states, 1)] if kept == [0, -1] else [start, *states])
        grid = torch.linspace(0, 1, self.steps + 1, dtype=start.dtype, device=start.device)
        grid = grid**self.crowding
        options: dict[str, Any] = {}
        if self.name in ADAPTIVE:
            options = {"norm": _worst_example, "dtype": start.dtype, "step_t": grid[-1:]}
        elif isinstance(kept, list):
            options = {"grid_constructor": lambda *_: grid}
        solve = torchdiffeq.odeint
        if adjoint is not None:
            solve = partial(torchdiffeq.odeint_adjoint, adjoint_params=adjoint)
        return solve(
            lambda flow_time, x: velocity(flow_time.clamp(0, 1).expand(len(x)), x),
            start,
            grid[kept],
            method=self.name,
            rtol=TOLERANCE,
            atol=TOLERANCE,
            options=options,
        )

    def _without_waiting(self, velocity: Velocity, x: Tensor) -> Iterator[Tensor]:
        """Take torchdiffeq's steps. Its own loop reads the time back from the device in each."""
        *stages, last = _tableau(self.name)
        for first, end in pairwise(
            (n / self.steps) ** self.crowding for n in range(self.steps + 1)
        ):
            slopes: list[Tensor] = []
            for weights in stages:
                flow_time = x.new_full((len(x),), min(first + (end - first) * sum(weights), 1))
                slopes.append(velocity(flow_time, _along(x, slopes, weights, end - first)))
            x = _along(x, slopes, last, end - first)
            yield x


def _along(x: Tensor, slopes: list[Tensor], weights: list[float], length: float) -> Tensor:
    for slope, weight in zip(slopes, weights, strict=False):
        x = x.add(slope, alpha=weight * length) if weight else x
    return x


@cache
def _tableau(method: str) -> list[list[float]]:
    """Return the weights of the slopes at each stage of a step, and at its end.

    They are read off one step of torchdiffeq's in which the nth slope is the nth unit vector.
    """
    units, stages = torch.eye(MOST_STAGES, dtype=torch.float64, device="cpu"), []

    def slope(_: Tensor, x: Tensor) -> Tensor:
        stages.append(x.tolist())
        return units[len(stages) - 1]

    end = torchdiffeq.odeint(slope, 0 * units[0], units[1, :2], method=method)[-1]
    return [*stages, end.tolist()]


@dataclass(frozen=True)
class Solvers:
    """The samplers that a method offers. The first is used when only steps are given."""

    names: tuple[str, ...] = FIXED_STEP + ADAPTIVE
    steps: int = DEFAULT_STEPS

    @property
    def default(self) -> Solver:
        return Solver(self.names[0], self.steps)

    def parse(self, name: str | None, steps: int | None) -> Solver | None:
        if name is None and steps is None:
            return None
        if not self.names:
            raise InputError(
                "This model's method solves no ODE, but got a solver. Leave solver= and "
                "solver_steps= out."
            )
        name = limits.check_choice("solver", name or self.names[0], self.names)
        if steps is None:
            return Solver(name, self.steps)
        if name in ADAPTIVE:
            raise InputError(
                f"{name!r} chooses its own steps, but got solver_steps={steps!r}. Leave that out, "
                f"or use one of {list(FIXED_STEP)}."
            )
        return Solver(name, limits.check_count("solver_steps", steps, limits.SOLVER_STEPS))


def _worst_example(errors: Tensor) -> Tensor:
    """Hold each example to the tolerance, whatever else is in its batch."""
    return errors.flatten(1).square().mean(1).max().sqrt()
