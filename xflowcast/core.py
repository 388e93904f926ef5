"""The parts of a fitted model. Users see them through `Model`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import nn

from xflowcast.data.climate import Climate
from xflowcast.data.layout import Layout
from xflowcast.data.simulator import Simulator
from xflowcast.methods import METHODS
from xflowcast.methods.base import Learner, Method, Stage
from xflowcast.methods.perturber import Perturber
from xflowcast.methods.recipe import Recipe
from xflowcast.networks.blueprint import Blueprint
from xflowcast.records import OPTIONAL
from xflowcast.tensors import build_domain

LEAST_SIGMA = 0.01


@dataclass(frozen=True)
class LogEntry:
    stage: str
    step: int
    seconds: float
    training_loss: float
    validation_loss: float | None

    def summary(self) -> str:
        held_out = (
            "" if self.validation_loss is None else f", validation {self.validation_loss:.4g}"
        )
        return f"step {self.step}, loss {self.training_loss:.4g}{held_out}"


@dataclass(frozen=True)
class Report:
    """What happened in a fit. A direct model also has its validation scores at each lead."""

    frames: int = 0
    dropped_frames: int = 0
    seconds: float = 0.0
    device: str = "cpu"
    interrupted: bool = False
    log: tuple[LogEntry, ...] = ()
    spread_skill: tuple[float, ...] = field(default=(), metadata=OPTIONAL)
    coverage: tuple[float, ...] = field(default=(), metadata=OPTIONAL)


@dataclass
class Core:
    """With a `simulator`, that takes the propagator's place."""

    method: str
    recipe: Recipe
    climate: Climate
    propagator: Method
    perturber: Perturber | None
    sigma: float = LEAST_SIGMA
    report: Report = field(default_factory=Report)
    simulator: Simulator | None = None

    def __post_init__(self) -> None:
        self.modules = nn.ModuleDict({"propagator": self.propagator})
        if self.perturber is not None:
            self.modules["perturber"] = self.perturber
        self.modules.float().eval()

    @classmethod
    def untrained(cls, method: str, recipe: Recipe, climate: Climate, *, perturber: bool) -> Core:
        domain = build_domain(climate)
        propagator = METHODS[method](domain, recipe)
        shaper = Perturber(domain, recipe.network) if perturber else None
        return cls(method, replace(recipe, module=None), climate, propagator, shaper)

    @property
    def blueprint(self) -> Blueprint:
        return self.recipe.network

    @property
    def layout(self) -> Layout:
        return self.climate.layout

    @property
    def parts(self) -> list[Learner]:
        # The perturber is quick. Going first, it exists when a long fit is stopped early.
        return [part for part in (self.perturber, self.propagator) if part is not None]

    def stages(self) -> list[Stage]:
        return [stage for part in self.parts for stage in part.stages()]

    def move(self, device: torch.device) -> Self:
        for part in self.parts:
            part.move(device)
        return self
