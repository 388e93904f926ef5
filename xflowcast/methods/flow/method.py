"""The default method: the classical forecast, and as much of a flow's correction as helps."""

from __future__ import annotations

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
from xflowcast.methods.parts.step_inputs import Memory, StepInputs
from xflowcast.packing.layout import Layout


@dataclass(frozen=True)
class Ingredients(Tensors):
    """What a member is made of, each before any bound is applied.

    The classical member is the `law` at `standard` normal values. `learned` is the flow's own.
    """

    law: Law
    standard: Tensor
    learned: Tensor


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
    is_calibrated = True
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
        path, weights, *rest = start.memory if leads.start else self._begin(start, noise)
        origin, surrogate, strain = Origin(*rest[:3]), Origin(*rest[3:6]), tuple(rest[6:])

        law = classical.law(origin, start.clock[:, static.history :][:, : static.horizon], leads)
        standard = classical.standard_error(weights, surrogate, leads)
        learned, strain = self.learned.step(replace(start, past=path, memory=strain), noise, solver)
        path = torch.cat([path, static.settle(learned, start.last)], 1)[:, static.horizon :]
        ingredients = Ingredients(law, standard, self._beside(law.centre, learned))
        return ingredients, (self._unwound(path), weights, *rest[:6], *strain)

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

    def _begin(self, start: StepInputs, noise: Noise) -> Memory:
        """Return the flow's path, the surrogate's weights, both origins, and any strain so far."""
        start = replace(start, past=self._unwound(start.past))
        origin, weights = self.learned.origin(start), noise(self.static.horizon)
        surrogate = self.classical.surrogate_origin(weights, start.known, origin.clock)
        origins = (*vars(origin).values(), *vars(surrogate).values())
        return start.past, weights, *origins, *start.memory[8:]

    def _unwound(self, frames: Tensor) -> Tensor:
        """Take whole circles off directions, which training only ever saw near their normal."""
        if self.static.turns is None:
            return frames
        latest = self.static.near(frames[:, -1:], torch.zeros_like(frames[:, -1:]))
        return self.static.near(frames, latest)


def can_advect(layout: Layout) -> bool:
    return layout.is_grid and min(layout.plane) >= 8 and layout.history > 1
