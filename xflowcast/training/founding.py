"""A new model, with what it learns of the data before any update."""

from __future__ import annotations

from math import prod

import numpy as np

from xflowcast.core import Core
from xflowcast.data.climate import Climate
from xflowcast.methods.direct import Direct
from xflowcast.methods.losses import weighted_mean
from xflowcast.tensors import build_domain
from xflowcast.training.design import Design
from xflowcast.training.examples import Examples, TrainingSampler
from xflowcast.training.request import Request

CHANGE_VALUES, CHANGE_EXAMPLES = 2**21, (8, 4096)
LEAST_CHANGE = 1e-3
DEPARTURE_VALUES, DEPARTURES = 2**19, (2, 128)


def known_climate(design: Design) -> Climate | None:
    """Return the statistics that another model has already decided."""
    if design.reference is None:
        return design.base.climate if design.base else None
    shapes, arrays = Climate.shapes(design.layout), design.reference.climate.arrays
    shared = {name: arrays[name] for name in shapes}
    return Climate(design.layout, shared | {"change": np.ones(shapes["change"])})


def untrained(request: Request, design: Design, examples: Examples) -> Core:
    sample = TrainingSampler(examples)
    climate = examples.climate.adding(change=_typical_change(examples.climate, sample))
    core = Core.untrained(request.method, design.recipe, climate, perturber=request.perturber)
    if core.propagator.is_stochastic:
        core.climate = climate.adding(departures=_departures(core, sample))
        core.propagator.domain = build_domain(core.climate)
    if design.reference is not None:
        direct, copy = design.reference.propagator, core.propagator.reference
        assert isinstance(direct, Direct)
        assert copy is not None
        copy.load_state_dict(direct.leads.state_dict())
    return core


def _typical_change(climate: Climate, sample: TrainingSampler) -> np.ndarray:
    """Measure how far the departure from normal moves in 1 to `horizon` steps."""
    layout = climate.layout
    size = np.clip(CHANGE_VALUES // (layout.horizon * prod(layout.state_shape)), *CHANGE_EXAMPLES)
    batch = sample(min(int(size), len(sample)), layout.horizon)
    normal = build_domain(climate).normal(batch.start.clock[:, layout.history - 1 :])
    moved = batch.future - normal[:, 1:] - (batch.start.last - normal[:, :1])
    dims = (0, -2, -1) if layout.is_grid else (0,)
    change = weighted_mean(moved.square(), batch.weights, dims).sqrt()
    change = change.clamp(min=LEAST_CHANGE).where(change > 0, 1.0)
    return change.reshape(climate.arrays["change"].shape).double().numpy()


def _departures(core: Core, sample: TrainingSampler) -> np.ndarray:
    """Keep some real histories, from which to imagine what lies in a hole."""
    layout, domain = core.layout, core.propagator.domain
    size = np.clip(DEPARTURE_VALUES // (layout.history * prod(layout.state_shape)), *DEPARTURES)
    start = sample(min(int(size), len(sample)), 0).start
    departures = (start.past - domain.normal(start.clock)) * domain.active
    departures = departures.where(start.known[:, :, None, None, None] > 0, departures[:, -1:])
    return departures.clamp(-1e4, 1e4).half().numpy()
