"""One step of a user's function, for breeding, lagging and blending."""

from __future__ import annotations

import numpy as np
import torch

from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.method import Advance, Method, Noise
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import StepInputs


class FunctionStep(Method):
    has_network, needs_history = False, True

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        assert config.simulator is not None
        self.simulator = config.simulator

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        assert start.ticks is not None
        static, step = self.static, self.simulator.layout.step
        windows = static.physical(start.past).cpu().double().numpy()
        windows[..., self.simulator.absent] = np.nan
        ticks = start.ticks.cpu().double().sum(1).numpy() + start.lead * step.size
        made = torch.from_numpy(self.simulator(windows, self.simulator.times_at(ticks))).float()
        return static.scaled(made.to(start.past.device)[:, None]), ()
