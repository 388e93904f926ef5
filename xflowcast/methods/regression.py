"""A network that gives the next frames outright: the deterministic baseline."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from xflowcast import limits
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig, MethodOptions
from xflowcast.methods.parts.losses import rollout_error
from xflowcast.methods.parts.method import Advance, Method, Noise, Stage, trajectories
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs


@dataclass
class RolloutOptions(MethodOptions):
    rollout: int = 1

    def __post_init__(self) -> None:
        self.rollout = limits.check_count("rollout", self.rollout, limits.FRAMES)


class Regression(Method):
    """Trained on squared error, through `rollout` of its own steps."""

    takes = RolloutOptions
    default_history = 2

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        self.rollout = config.options.rollout
        self.network = config.build(features.inputs_shape(static, self.outputs))

    @property
    def outputs(self) -> int:
        return self.static.horizon * self.static.channels

    def stages(self) -> list[Stage]:
        ahead = self.rollout * self.static.horizon
        return [Stage("regression", self, self._loss, 0.85, ahead, cost=self.rollout)]

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        seen = features.view(self.static, start)
        change = self.network(seen.fields, seen.context).float().reshape(seen.coming.shape)
        return seen.persisted + self.static.change * change, ()

    def _loss(self, batch: Batch) -> Tensor:
        batch = batch.hide_history()
        frames = trajectories(self, batch.start, batch.future.shape[1])
        return rollout_error(self.static, frames, batch)
