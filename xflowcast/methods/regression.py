"""A network that gives the next frames outright: the deterministic baseline."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from xflowcast import limits
from xflowcast.methods import features
from xflowcast.methods.base import Advance, Method, Noise, Stage, trajectories
from xflowcast.methods.domain import Domain
from xflowcast.methods.losses import rollout_error
from xflowcast.methods.recipe import Options, Recipe
from xflowcast.methods.situation import Batch, Situation
from xflowcast.methods.solvers import Solver


@dataclass
class RolloutOptions(Options):
    rollout: int = 1

    def __post_init__(self) -> None:
        self.rollout = limits.check_count("rollout", self.rollout, limits.FRAMES)


class Regression(Method):
    """Trained on squared error, through `rollout` of its own steps."""

    takes = RolloutOptions
    default_history = 2

    def __init__(self, domain: Domain, recipe: Recipe) -> None:
        super().__init__(domain, recipe)
        self.rollout = recipe.options.rollout
        self.network = recipe.build(features.view_ports(domain, self.outputs))

    @property
    def outputs(self) -> int:
        return self.domain.horizon * self.domain.channels

    def stages(self) -> list[Stage]:
        ahead = self.rollout * self.domain.horizon
        return [Stage("regression", self, self._loss, 0.85, ahead, cost=self.rollout)]

    def step(self, start: Situation, noise: Noise, solver: Solver | None) -> Advance:
        seen = features.view(self.domain, start)
        change = self.network(seen.fields, seen.context).float().reshape(seen.coming.shape)
        return seen.persisted + self.domain.change * change, ()

    def _loss(self, batch: Batch) -> Tensor:
        batch = batch.hide_history()
        frames = trajectories(self, batch.start, batch.future.shape[1])
        return rollout_error(self.domain, frames, batch)
