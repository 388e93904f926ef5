"""One step of a user's trained module, which is given frames as it was trained on them."""

from __future__ import annotations

from copy import deepcopy
from math import prod

import torch
from torch import Tensor

from xflowcast.errors import InputError
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.method import Advance, Method, Noise
from xflowcast.methods.parts.solvers import Solver, Solvers
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import StepInputs

CALLS = {"step": "module(frames)", "transport": "module(x, t)", "flow": "module(x, t, frames)"}


class ModuleStep(Method):
    """The buffers are in the module's own layout, (channel, *grid), with the forcings last.

    Attributes
    ----------
    order
        Where each value lies among those of a state and its forcings, laid end to end.
    mean, scale
        The module reads and writes physical values less `mean` and over `scale`.
    present
        0 where the data never has a value. The module is given 0 there.
    """

    has_network, needs_history = False, True
    solvers = Solvers()
    order: Tensor
    mean: Tensor
    scale: Tensor
    present: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        assert config.wrapping is not None
        self.kind, shape = config.wrapping.kind, config.wrapping.shape
        self.module = config.module and deepcopy(config.module)
        self.solver = self.solvers.default
        self.register_buffer("order", torch.arange(prod(shape)).view(shape))
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("scale", torch.ones(shape))
        self.register_buffer("present", torch.ones(shape))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (self.static.active.numel() if self.kind == "flow" else 0,)

    def summary(self) -> dict[str, str]:
        weights = sum(weight.numel() for weight in self.parameters())
        return {"module": f"your own, with {weights:,} weights, called as {CALLS[self.kind]}"}

    def choose_solver(self, name: str | None, steps: int | None) -> Solver | None:
        return (Solvers(()) if self.kind == "step" else self.solvers).parse(name, steps)

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        static, solver = self.static, solver or self.solver
        state, driven = slice(static.channels), slice(static.channels, None)
        values = static.active.numel()
        past = self._shown(static.physical(start.past).flatten(2), state, 0)
        frames, last = past.flatten(1, 2), past[:, -1]
        if static.forcings:
            forcings = static.forcing_units.physical(start.forcings[:, 1]).flatten(1)
            frames = torch.cat([frames, self._shown(forcings, driven, values)], 1)
        if self.kind == "step":
            made = self._call(last, frames)
        elif self.kind == "transport":
            made = solver.integrate(lambda time, x: self._call(last, x, time), last)
        else:
            source = noise(0)[:, :values].reshape(last.shape)
            made = solver.integrate(lambda time, x: self._call(last, x, time, frames), source)
        physical = (made * self.scale[state] + self.mean[state]).flatten(1)
        packed = physical[:, self.order[state].flatten().argsort()]
        return static.scaled(packed.view(start.last.shape)), ()

    def _shown(self, physical: Tensor, channels: slice, first: int) -> Tensor:
        values = physical[..., self.order[channels] - first]
        return (values - self.mean[channels]) / self.scale[channels] * self.present[channels]

    def _call(self, like: Tensor, *arguments: Tensor) -> Tensor:
        assert self.module is not None
        made = self.module(*arguments)
        if not (isinstance(made, Tensor) and made.shape == like.shape and made.is_floating_point()):
            found = type(made).__name__
            if isinstance(made, Tensor):
                found = f"{made.dtype} of shape {tuple(made.shape)}"
            raise InputError(
                f"Expected {CALLS[self.kind]} to return floats of shape {tuple(like.shape)}, which "
                f"is (batch, channel, *grid), but got {found}. Wrap it in a module that does."
            )
        return made.to(like.dtype)
