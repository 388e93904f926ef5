"""A user's model in the flow's place, beside the linear forecast."""

from __future__ import annotations

from xflowcast.methods.flow.blend import Blend
from xflowcast.methods.linear.method import LinearForecast, LinearOptions
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.method import Method
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.training import Training
from xflowcast.methods.wrapped.function import FunctionStep
from xflowcast.methods.wrapped.module import ModuleStep
from xflowcast.packing.archive import Archive


class WrappedBlend(Blend):
    """The model's weights stay as they are. The linear errors supply the spread that it lacks."""

    takes = LinearOptions
    has_network, needs_history = False, True
    knows_its_error = False

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config, FunctionStep if config.simulator else ModuleStep)

    @classmethod
    def plan(cls, config: MethodConfig, archive: Archive) -> MethodConfig:
        return LinearForecast.plan(config, archive)

    def summary(self) -> dict[str, str]:
        first, last = self.mixing[0].sigmoid().mean(0)[[0, -1]]
        weight = f"yours has a weight of {first:.2f} at the first lead and {last:.2f} at the last"
        return self.stepper.summary() | {"blend": weight}

    def prepare(self, training: Training) -> None:
        self.linear.prepare(training)

    def lean_on(self, reference: Method) -> None:
        own = reference.stepper if isinstance(reference, WrappedBlend) else reference
        self.stepper.load_state_dict(own.state_dict())
