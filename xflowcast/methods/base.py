"""What every method provides, and the one rollout that drives them all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from xflowcast.methods.domain import Domain
from xflowcast.methods.situation import Batch, Situation
from xflowcast.methods.solvers import Solver
from xflowcast.networks.blueprint import Blueprint

Loss = Callable[[Batch], Tensor]


@dataclass(frozen=True)
class Stage:
    """One run of the training loop.

    Attributes
    ----------
    share
        Its part of the time, relative to the other stages.
    ahead
        Frames of the future that the loss needs.
    cost
        The work for one example, relative to one pass through the main network.
    finish
        Called once the stage's best weights are in place.
    """

    name: str
    trained: nn.Module
    loss: Loss
    share: float
    ahead: int
    rate: float
    cost: int = 1
    finish: Callable[[], object] = lambda: None


@dataclass(frozen=True)
class Dials:
    """A method's own numbers, neutral at 0, that are turned in place to calibrate its spread.

    `shared` act on all channels, each within its range. `by_channel` are logs of the noise's size.
    """

    shared: Tensor
    ranges: tuple[tuple[float, float], ...]
    by_channel: Tensor


class Learner(nn.Module):
    """Something that is fitted to a domain."""

    def __init__(self, domain: Domain) -> None:
        super().__init__()
        self.domain = domain

    def stages(self) -> list[Stage]:
        return []

    def move(self, device: torch.device) -> Self:
        self.domain = self.domain.to(device)
        return self.to(device)


class Method(Learner):
    """A way to advance a state. It works on scaled tensors, and knows nothing of labels."""

    has_network: ClassVar[bool] = True
    has_solver: ClassVar[bool] = False
    needs_history: ClassVar[bool] = False

    def __init__(self, domain: Domain, blueprint: Blueprint, module: nn.Module | None) -> None:
        super().__init__(domain)

    @classmethod
    def choose_history(cls, asked: int | None, horizon: int) -> int:
        return asked or 1

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """The standard normal values that one step of one member uses. (0,) if deterministic."""
        return (0,)

    @property
    def is_stochastic(self) -> bool:
        return self.noise_shape != (0,)

    @property
    def dials(self) -> Dials | None:
        return None

    def prepare(self, sample: Callable[[int], Batch]) -> None:
        """Learn whatever takes no gradient steps, from evenly spread training examples."""

    def conclude(self, batches: list[Batch]) -> None:
        """Measure whatever depends on the trained weights, on evenly spread training examples."""

    def forget_ode(self) -> None:
        """Drop any weights that only training and a named solver use."""

    def step(
        self, start: Situation, noise: Tensor, solver: Solver | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the next frames, (batch, horizon, *state), and any memory for the next step."""
        raise NotImplementedError


def rollout(
    method: Method,
    start: Situation,
    calls: range,
    noise: Callable[[int], Tensor],
    solver: Solver | None = None,
) -> Iterator[tuple[Tensor, Situation]]:
    """Yield the frames of each numbered step of a method, and the situation after it."""
    for call in calls:
        frames, memory = method.step(start, noise(call), solver)
        frames = method.domain.settle(frames, start.last)
        start = start.after(frames, memory)
        yield frames, start


def trajectories(method: Method, start: Situation, frames: int) -> Tensor:
    """Roll out with torch's own random numbers, and return (batch, frames, *state)."""
    shape, device = (len(start), *method.noise_shape), start.past.device
    calls = range(-(-frames // method.domain.horizon))
    steps = rollout(method, start, calls, lambda _: torch.randn(shape, device=device))
    return torch.cat([new for new, _ in steps], 1)[:, :frames]
