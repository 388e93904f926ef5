"""The default method: the classical forecast, and as much of a flow's correction as helps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xflowcast.errors import InputError
from xflowcast.methods.flow.classical import Classical
from xflowcast.methods.flow.correction import Correction
from xflowcast.methods.flow.error_law import Law
from xflowcast.methods.flow.regression import Origin
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.method import Advance, Method, Noise, Stage
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields, Tensors
from xflowcast.methods.parts.step_inputs import Batch, Memory, StepInputs
from xflowcast.packing.layout import Layout


@dataclass(frozen=True)
class Ingredients(Tensors):
    """What a member is made of, each before any bound is applied.

    The classical member is the `law` at `standard` normal values. `learned` is the flow's own.
    """

    law: Law
    standard: Tensor
    learned: Tensor


@dataclass(frozen=True)
class Paths:
    """What a member carries between steps.

    The flow's path has its `past` and `strain`. The classical one has its `origin`, and the
    `weights` and the origin of the surrogate that gives its error.
    """

    past: Tensor
    weights: Tensor
    origin: Origin
    surrogate: Origin
    strain: Memory

    @classmethod
    def of(cls, memory: Memory) -> Paths:
        past, weights, *rest = memory
        return cls(past, weights, Origin(*rest[:3]), Origin(*rest[3:6]), tuple(rest[6:]))

    @property
    def memory(self) -> Memory:
        origins = (*vars(self.origin).values(), *vars(self.surrogate).values())
        return self.past, self.weights, *origins, *self.strain


def blended(
    centre: Tensor, error: Tensor, learned: Tensor, trust: Tensor, error_share: Tensor
) -> Tensor:
    return centre + trust * (learned - centre) + error_share * error


class Flow(Method):
    """A member has a classical path, made straight from the start, and the flow's, made in steps.

    They are blended as held-out forecasts support. After the last lead that has a regression,
    the blend is the start of both again.

    Attributes
    ----------
    trust, error_share
        (lead, channel, 1, 1). At 0 and 1, as they begin, the forecast is the classical one.
    """

    takes = Correction.takes
    solvers = Correction.solvers
    default_history = Correction.default_history
    is_calibrated = works_untrained = True
    trust: Tensor
    error_share: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        self.learned = Correction(static, config)
        by_lead = (self.classical.shape.leads, static.channels, 1, 1)
        self.register_buffer("trust", torch.zeros(by_lead))
        self.register_buffer("error_share", torch.ones(by_lead))

    @classmethod
    def check(cls, config: MethodConfig, layout: Layout) -> None:
        Correction.check(config, layout)
        if config.options.advect and not can_advect(layout):
            raise InputError(
                "advect=True needs a grid of at least 8 by 8 points, and a history of two frames "
                "or more. Leave it out."
            )

    @property
    def classical(self) -> Classical:
        return self.learned.classical

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.learned.noise_shape

    def choose_solver(self, name: str | None, steps: int | None) -> Solver | None:
        return self.learned.choose_solver(name, steps)

    def stages(self) -> list[Stage]:
        return self.learned.stages()

    def conclude(self, batches: Iterable[Batch]) -> None:
        self.learned.conclude(batches)

    def keep_only(self, solver: Solver | None) -> None:
        self.learned.keep_only(solver)

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        made, memory = self.ingredients(start, noise, solver)
        leads, error = self._leads(start), made.law.departure(made.standard)
        shares = self.trust[leads], self.error_share[leads]
        return blended(made.law.centre, error, made.learned, *shares), memory

    def ingredients(
        self, start: StepInputs, noise: Noise, solver: Solver | None
    ) -> tuple[Ingredients, Memory]:
        static, classical, leads = self.static, self.classical, self._leads(start)
        paths = Paths.of(start.memory) if leads.start else self._begin(start, noise)
        clock = start.clock[:, static.history :][:, : static.horizon]
        law = classical.law(paths.origin, clock, leads)
        standard = classical.standard_error(paths.weights, paths.surrogate, leads)

        own = replace(start, past=paths.past, memory=paths.strain)
        learned, strain = self.learned.step(own, noise, solver)
        past = torch.cat([paths.past, static.settle(learned, start.last)], 1)[:, static.horizon :]
        paths = replace(paths, past=self._unwound(past), strain=strain)
        return Ingredients(law, standard, self._beside(law.centre, learned)), paths.memory

    def _beside(self, centre: Tensor, learned: Tensor) -> Tensor:
        """Of all the values that mean the same as `learned`, return one that suits a blend.

        A dry member that is only just dry would otherwise make a far drier centre wetter.
        """
        if self.static.is_bounded:
            lower, upper = self.static.bounds
            learned = learned.where(learned > lower, learned.minimum(centre))
            learned = learned.where(learned < upper, learned.maximum(centre))
        return self.static.near(learned, centre)

    def _leads(self, start: StepInputs) -> slice:
        first = start.lead % self.classical.shape.leads
        return slice(first, first + self.static.horizon)

    def _begin(self, start: StepInputs, noise: Noise) -> Paths:
        """Start both paths from the same frames. Any strain so far stays."""
        start = replace(start, past=self._unwound(start.past))
        origin, weights = self.learned.origin(start), noise(self.static.horizon)
        surrogate = self.classical.surrogate_origin(weights, start.known, origin.clock)
        strain = Paths.of(start.memory).strain if start.memory else ()
        return Paths(start.past, weights, origin, surrogate, strain)

    def _unwound(self, frames: Tensor) -> Tensor:
        """Take whole circles off directions, which training only ever saw near their normal."""
        if self.static.turns is None:
            return frames
        latest = self.static.near(frames[:, -1:], torch.zeros_like(frames[:, -1:]))
        return self.static.near(frames, latest)


def can_advect(layout: Layout) -> bool:
    return layout.is_grid and min(layout.plane) >= 8 and layout.history > 1
