"""What to build for a request: its layout and its recipe. This reads labels only."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from math import prod

import torch

from xflowcast import device as hardware
from xflowcast import limits
from xflowcast.core import Core
from xflowcast.data.layout import Layout
from xflowcast.data.series import Series
from xflowcast.errors import InputError
from xflowcast.methods import METHODS
from xflowcast.methods.base import Method
from xflowcast.methods.recipe import Outline, Recipe, Reference
from xflowcast.model import core_of
from xflowcast.networks.blueprint import choose_blueprint
from xflowcast.options import choose_model
from xflowcast.training.budget import Budget
from xflowcast.training.request import Request

NOMINAL_THREAD_SECONDS = 1200.0


@dataclass(frozen=True)
class Design:
    """`base` is a model to fine-tune, and `reference` a direct model to lean on."""

    method: type[Method]
    layout: Layout
    recipe: Recipe
    base: Core | None = None
    reference: Core | None = None

    @classmethod
    def of(cls, request: Request, series: Series, budget: Budget, device: torch.device) -> Design:
        if request.start_from is not None:
            base = core_of(choose_model(request.start_from))
            if base.simulator is not None:
                raise InputError(
                    "A model from a function has no weights to fine-tune. Leave start_from= out."
                )
            return cls(METHODS[base.method], base.layout, base.recipe, base)
        method = METHODS[limits.check_choice("method", request.method, METHODS)]
        options = method.takes.parse(request.method, request.options)
        reference = _reference(request)
        if request.network is not None and not method.has_network:
            raise InputError(f"{request.method!r} has no network, but got one. Leave network= out.")
        history = request.history or (reference.layout.history if reference else None)
        layout = request.layout(series, method.choose_history(history, request.horizon, options))
        frames = len(series.times) * prod(series.sizes_of(layout.sample_dims).values())
        grid, values = tuple(axis.size for axis in layout.grid), frames * prod(layout.state_shape)
        recipe = Recipe(
            choose_blueprint(
                request.network,
                grid,
                values,
                _operations(budget, device),
                layout.history,
                method.vector_network,
            ),
            options,
            Reference(reference.layout.horizon, reference.blueprint) if reference else None,
            request.network if isinstance(request.network, torch.nn.Module) else None,
            request.observe,
        )
        outline = Outline(
            layout.horizon, layout.is_grid, bool(layout.inputs), bool(request.transforms)
        )
        method.check(recipe, outline)
        return cls(
            method,
            _like(layout, reference.layout) if reference else layout,
            recipe,
            None,
            reference,
        )


def _operations(budget: Budget, device: torch.device) -> float:
    if budget.seconds == math.inf or budget.updates < math.inf:
        # With max_steps, the size must not depend on the cores, or the weights would.
        return NOMINAL_THREAD_SECONDS * hardware.NOMINAL_SPEED[device.type]
    return budget.seconds * hardware.nominal_speed(device)


def _reference(request: Request) -> Core | None:
    if request.reference is None:
        return None
    core = core_of(choose_model(request.reference))
    if core.method != "direct" or core.blueprint.own:
        raise InputError(
            "Expected reference to come from fit(method='direct') with a built-in network, but got "
            f"{request.reference.method!r} with {core.blueprint}."
        )
    return core


def _like(layout: Layout, reference: Layout) -> Layout:
    """Take a reference's clock, having checked that the two read the same data."""
    shared = [
        field.name
        for field in fields(Layout)
        if field.name not in ("horizon", "clock", "sample_dims")
    ]
    if differing := [name for name in shared if getattr(layout, name) != getattr(reference, name)]:
        raise InputError(
            f"Expected the reference to read the same data as this model, but they differ in "
            f"{differing}. Fit both with the same variables, grid, step and history."
        )
    return replace(layout, clock=reference.clock)
