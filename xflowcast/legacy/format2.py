"""The default method of format 2: a classical forecast, blended with a two-call sampler."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xflowcast.legacy.classical import Classical, Law
from xflowcast.legacy.guards import limit, relax, restrain
from xflowcast.legacy.migration import ModelMigration
from xflowcast.legacy.networks import LearnedStep
from xflowcast.legacy.regression import Origin
from xflowcast.methods.flow.motion import advected
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.method import Advance, Method, Noise
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields, Tensors
from xflowcast.methods.parts.step_inputs import Memory, StepInputs


class Correction(LearnedStep):
    """Untrained, a step is each point's regression on its own past, plus an error of real shape.

    The regression on EOFs is left out here. It fits the training frames better than it will any
    others, so networks that learned beside it would trust it too far.
    """

    ceilings: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        extras = static.is_bounded + config.shape.advects
        # The noise already has the right large scales, so a shallow network can shape it.
        shaper = replace(config.network.lighter(), levels=2, depth=1)
        super().__init__(static, config, shaper, extras * static.channels)
        self.classical = Classical(static, config.shape)
        self.register_buffer("ceilings", torch.full((2, *static.block[:2], 1, 1), torch.inf))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (max(self.classical.shape.frames, self.classical.shape.errors),)

    def origin(self, start: StepInputs) -> Origin:
        static, clock = self.static, start.clock[:, : self.static.history]
        anomalies = (start.past - static.normal(clock)) * static.active
        return Origin.of(anomalies, start.known, clock[:, -1])

    def view(self, start: StepInputs) -> NetworkInputs:
        static, seen = self.static, features.view(self.static, start)
        extras = []
        if static.is_bounded:
            to_lower, to_upper = (
                (start.last - bound) / static.change[0] for bound in static.bounds
            )
            extras.append(
                ((-2 * to_lower.relu()).exp() - (-2 * (-to_upper).relu()).exp()) * static.active
            )
        if self.classical.shape.advects:
            extras.append(advected(static, start)[:, None] / static.change[0])
        anomaly = self.classical.regression.from_own_past(self.origin(start), slice(static.horizon))
        return replace(seen, fields=features.stack(seen.fields, *extras), anomaly=anomaly)

    def source(self, noise: Noise) -> Tensor:
        draws = torch.stack([noise(n) for n in range(self.static.horizon)], 1)
        return self.classical.step_error(draws).float()

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        guess, error = self.sample(start, self.source(noise), solver)
        zero = torch.zeros_like(start.last)
        strain, power = start.memory or (torch.cat([zero, zero], 1), zero)
        error, power = restrain(error, power)
        pull, strain = relax(self.static, guess.anomaly, strain)
        # The first step starts from a real state, however rare.
        scale = limit(self.static, guess.scale, self.ceilings) if start.memory else guess.scale
        return guess.frames + scale * error - pull, (strain, power)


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


class Format2Flow(Method):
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
    trust: Tensor
    error_share: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        self.learned = Correction(static, config)
        by_lead = (self.classical.shape.leads, static.channels, 1, 1)
        self.register_buffer("trust", torch.zeros(by_lead))
        self.register_buffer("error_share", torch.ones(by_lead))

    @property
    def classical(self) -> Classical:
        return self.learned.classical

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.learned.noise_shape

    def choose_solver(self, name: str | None, steps: int | None) -> Solver | None:
        return self.learned.choose_solver(name, steps)

    def keep_only(self, solver: Solver | None) -> None:
        self.learned.keep_only(solver)

    def migration(self) -> ModelMigration:
        return ModelMigration(self.classical.shape, self.static.horizon)

    def summary(self) -> dict[str, str]:
        return {"advection": "yes" if self.classical.shape.advects else "no"}

    def first_error(self) -> Tensor:
        return self.classical.error_law.size[0]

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
