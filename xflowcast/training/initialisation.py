"""A new model, with what it learns of the data before any update."""

from __future__ import annotations

from copy import deepcopy
from math import prod

import numpy as np

from xflowcast.methods import BLENDED
from xflowcast.methods.parts.losses import weighted_mean
from xflowcast.model.parts import ModelParts
from xflowcast.model.tensors import build_static_fields
from xflowcast.packing.statistics import Statistics
from xflowcast.training.arguments import FitArguments
from xflowcast.training.data.access import TrainingAccess
from xflowcast.training.model_config import ModelConfig

CHANGE_VALUES, CHANGE_EXAMPLES = 2**21, (8, 4096)
LEAST_CHANGE = 1e-3
DEPARTURE_VALUES, DEPARTURES = 2**19, (2, 128)


def known_statistics(model_config: ModelConfig) -> Statistics | None:
    """Return the statistics that another model has already decided."""
    if model_config.reference is None:
        return model_config.base.statistics if model_config.base else None
    shapes, arrays = (
        Statistics.shapes(model_config.layout),
        model_config.reference.statistics.arrays,
    )
    shared = {name: arrays[name] for name in shapes}
    return Statistics(model_config.layout, shared | {"change": np.ones(shapes["change"])})


def initial_parts(
    arguments: FitArguments, model_config: ModelConfig, training: TrainingAccess
) -> ModelParts:
    if (base := model_config.base) is not None:
        return _copied(base, model_config)
    statistics = training.examples.statistics
    statistics = statistics.adding(change=typical_change(statistics, training))
    config = model_config.method.adapt(
        model_config.config, build_static_fields(statistics), training
    )
    name = BLENDED if model_config.wrapped else arguments.method
    parts = ModelParts.untrained(name, config, statistics, perturber=arguments.perturber)
    if parts.propagator.is_stochastic:
        parts.read_from(statistics.adding(departures=departures_of(parts, training)))
    if other := model_config.reference or model_config.wrapped:
        parts.propagator.lean_on(other.propagator)
    return parts


def _copied(base: ModelParts, model_config: ModelConfig) -> ModelParts:
    """Return a model to fine-tune, in today's format."""
    if (migration := base.propagator.migration()) is None:
        return deepcopy(base)
    has_perturber, config = base.perturber is not None, model_config.config
    parts = ModelParts.untrained(base.method, config, base.statistics, perturber=has_perturber)
    parts.take(migration.weights(base.modules.state_dict(), base.report.frames))
    return parts


def typical_change(statistics: Statistics, training: TrainingAccess) -> np.ndarray:
    """Measure how far the departure from normal moves in 1 to `horizon` steps."""
    layout = statistics.layout
    size = np.clip(CHANGE_VALUES // (layout.horizon * prod(layout.state_shape)), *CHANGE_EXAMPLES)
    batch = training.sample(min(int(size), len(training)), layout.horizon)
    normal = build_static_fields(statistics).normal(batch.start.clock[:, layout.history - 1 :])
    moved = batch.future - normal[:, 1:] - (batch.start.last - normal[:, :1])
    dims = (0, -2, -1) if layout.is_grid else (0,)
    change = weighted_mean(moved.square(), batch.weights, dims).sqrt()
    change = change.clamp(min=LEAST_CHANGE).where(change > 0, 1.0)
    return change.reshape(statistics.arrays["change"].shape).double().numpy()


def departures_of(parts: ModelParts, training: TrainingAccess) -> np.ndarray:
    """Keep some real histories, from which to imagine what lies in a hole."""
    layout, static = parts.layout, parts.propagator.static
    size = np.clip(DEPARTURE_VALUES // (layout.history * prod(layout.state_shape)), *DEPARTURES)
    start = training.sample(min(int(size), len(training)), 0).start
    departures = (start.past - static.normal(start.clock)) * static.active
    departures = departures.where(start.known[:, :, None, None, None] > 0, departures[:, -1:])
    return departures.clamp(-1e4, 1e4).half().numpy()
