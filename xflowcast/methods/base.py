"""What every method provides, and the one rollout that drives them all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import torch
from torch import Tensor, nn

from xflowcast.errors import InputError
from xflowcast.methods.domain import Domain
from xflowcast.methods.recipe import Options, Outline, Recipe
from xflowcast.methods.situation import Batch, Memory, Situation
from xflowcast.methods.solvers import Solver, Solvers

if TYPE_CHECKING:
    from xflowcast.methods.direct import LeadGaussian

USUAL_RATE = 5e-3

Loss = Callable[[Batch], Tensor]
Noise = Callable[[int], Tensor]  # a step's numbered draws, each (batch, *noise_shape)
Advance = tuple[Tensor, Memory]  # the next frames, as (batch, horizon, *state), and what to keep


class Sampler(Protocol):
    """Training examples, spread evenly through the record."""

    def __len__(self) -> int: ...

    def __call__(self, size: int, ahead: int) -> Batch: ...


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
    rate: float = USUAL_RATE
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
    """A way to advance a state. It works on scaled tensors, and knows nothing of labels.

    Attributes
    ----------
    takes
        The options that `fit` passes on.
    solvers
        What ``forecast(solver=)`` may name.
    trial_solver
        A cheap sampler for the trials that choose sigma, if the default one is dear.
    vector_network
        The default network for data that is not on a grid, if not the usual one.
    needs_history
        Whether a start that lacks an earlier frame is of no use.
    is_continuous
        Whether it has a state between its steps. It then gives `between`.
    is_gaussian
        Whether each value of a step is its mean plus its own noise times a deviation.
    carries_inputs
        Whether the variables that are read at the start live on in its memory.
    """

    takes: ClassVar[type[Options]] = Options
    solvers: ClassVar[Solvers] = Solvers(())
    trial_solver: ClassVar[Solver | None] = None
    default_history: ClassVar[int] = 1
    vector_network: ClassVar[str | None] = None
    has_network: ClassVar[bool] = True
    needs_history: ClassVar[bool] = False
    is_continuous: ClassVar[bool] = False
    is_gaussian: ClassVar[bool] = False
    carries_inputs: ClassVar[bool] = False

    reads_inputs = True
    hidden_channels = 0  # those that `reveal` gives after any inputs
    reference: LeadGaussian | None

    def __init__(self, domain: Domain, recipe: Recipe) -> None:
        super().__init__(domain)
        self.reference = None

    @classmethod
    def choose_history(cls, asked: int | None, horizon: int, options: Any) -> int:
        return asked or cls.default_history

    @classmethod
    def check(cls, recipe: Recipe, outline: Outline) -> None:
        """Refuse a request that the method cannot meet, before any data is read."""
        if recipe.reference is not None:
            raise InputError("Only 'gaussian' and 'flow' use reference=. Leave it out.")
        if recipe.operator is not None:
            raise InputError("Only 'hidden_ode' uses observe=. Leave it out.")

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """The standard normal values in one draw for one member. (0,) if deterministic."""
        return (0,)

    @property
    def is_stochastic(self) -> bool:
        return self.noise_shape != (0,)

    @property
    def dials(self) -> Dials | None:
        return None

    @property
    def trial_cost(self) -> int:
        """Network calls in one step of a trial, if that is far more than in training."""
        return self.trial_solver.steps if self.trial_solver else 1

    def choose_solver(self, name: str | None, steps: int | None) -> Solver | None:
        """Return the user's choice, or None to leave it to the method."""
        return self.solvers.parse(name, steps)

    def prepare(self, sample: Sampler) -> None:
        """Learn whatever takes no gradient steps."""

    def conclude(self, batches: list[Batch]) -> None:
        """Measure whatever depends on the trained weights, on evenly spread training examples."""

    def keep_only(self, solver: Solver | None) -> None:
        """Drop any weights that a forecast with this solver does not use."""

    def step(self, start: Situation, noise: Noise, solver: Solver | None) -> Advance:
        raise NotImplementedError

    def between(self, end: Situation, fraction: float, clock: Tensor) -> Tensor:
        """Return (batch, *state) part of the way through the step that led to `end`."""
        raise NotImplementedError

    def reveal(self, end: Situation, fraction: float) -> Tensor:
        """Return the hidden fields there, as (batch, channel, row, column)."""
        raise NotImplementedError


def require_single_frames(method: str, outline: Outline) -> None:
    if outline.horizon > 1:
        raise InputError(
            f"{method} advances one frame at a time, but got horizon={outline.horizon}. Leave "
            "horizon out."
        )


def rollout(
    method: Method,
    start: Situation,
    calls: range,
    noise: Callable[[int], Noise],
    solver: Solver | None = None,
) -> Iterator[tuple[Tensor, Situation]]:
    """Yield the frames of each numbered step of a method, and the situation after it."""
    for call in calls:
        frames, memory = method.step(start, noise(call), solver)
        frames = method.domain.settle(frames, start.last)
        start = start.after(frames, memory)
        yield frames, start


def fresh_noise(method: Method, start: Situation) -> Noise:
    """Return draws from torch's own random numbers."""
    return lambda _: torch.randn(len(start), *method.noise_shape, device=start.past.device)


def trajectories(
    method: Method, start: Situation, frames: int, solver: Solver | None = None
) -> Tensor:
    """Roll out with fresh noise, and return (batch, frames, *state)."""
    calls, noise = range(-(-frames // method.domain.horizon)), fresh_noise(method, start)
    steps = rollout(method, start, calls, lambda _: noise, solver)
    return torch.cat([new for new, _ in steps], 1)[:, :frames]
