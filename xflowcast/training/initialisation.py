"""A new model, with what it learns of the data before any update."""

from __future__ import annotations

from dataclasses import replace
from math import prod

import numpy as np
import torch

from xflowcast.methods.direct import Direct
from xflowcast.methods.flow.correction import advected
from xflowcast.methods.flow.method import Flow, can_advect
from xflowcast.methods.parts import features
from xflowcast.methods.parts.losses import weighted_mean
from xflowcast.model.parts import ModelParts
from xflowcast.model.tensors import build_static_fields
from xflowcast.packing.statistics import Statistics
from xflowcast.training.arguments import FitArguments
from xflowcast.training.data.examples import Examples, TrainingSampler
from xflowcast.training.model_config import ModelConfig

CHANGE_VALUES, CHANGE_EXAMPLES = 2**21, (8, 4096)
LEAST_CHANGE = 1e-3
MOTION_VALUES, MOTION_EXAMPLES = 2**19, (1, 256)
WORTHWHILE_MOTION = 0.05  # of the variance of the error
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


def untrained(arguments: FitArguments, model_config: ModelConfig, examples: Examples) -> ModelParts:
    sample = TrainingSampler(examples)
    statistics = examples.statistics.adding(change=_typical_change(examples.statistics, sample))
    config = model_config.config
    if config.classical is not None:
        advects = config.options.advect
        advects = _moves(statistics, sample) if advects is None else advects
        config = replace(config, classical=replace(config.classical, advects=advects))
    parts = ModelParts.untrained(
        arguments.method, config, statistics, perturber=arguments.perturber
    )
    if parts.propagator.is_stochastic:
        parts.statistics = statistics.adding(departures=_departures(parts, sample))
        static = build_static_fields(parts.statistics)
        for learner in parts.learners:
            learner.read_from(static)
    if model_config.reference is not None:
        direct, method = model_config.reference.propagator, parts.propagator
        copy = (method.learned if isinstance(method, Flow) else method).reference
        assert isinstance(direct, Direct)
        assert copy is not None
        copy.load_state_dict(direct.leads.state_dict())
    return parts


def _typical_change(statistics: Statistics, sample: TrainingSampler) -> np.ndarray:
    """Measure how far the departure from normal moves in 1 to `horizon` steps."""
    layout = statistics.layout
    size = np.clip(CHANGE_VALUES // (layout.horizon * prod(layout.state_shape)), *CHANGE_EXAMPLES)
    batch = sample(min(int(size), len(sample)), layout.horizon)
    normal = build_static_fields(statistics).normal(batch.start.clock[:, layout.history - 1 :])
    moved = batch.future - normal[:, 1:] - (batch.start.last - normal[:, :1])
    dims = (0, -2, -1) if layout.is_grid else (0,)
    change = weighted_mean(moved.square(), batch.weights, dims).sqrt()
    change = change.clamp(min=LEAST_CHANGE).where(change > 0, 1.0)
    return change.reshape(statistics.arrays["change"].shape).double().numpy()


def _moves(statistics: Statistics, sample: TrainingSampler) -> bool:
    """Say whether, in any channel, motion explains some of what the last two frames cannot."""
    if not can_advect(statistics.layout):
        return False
    static = build_static_fields(statistics)
    size = np.clip(MOTION_VALUES // static.active.numel(), *MOTION_EXAMPLES)
    batch = sample(min(int(size), len(sample)), 1)
    before, coming = features.normals(static, batch.start, 1)
    earlier, latest = (batch.start.past - before)[:, -2:].unbind(1)
    fields = [latest, latest - earlier, static.smooth(latest), advected(static, batch.start)]
    columns = torch.stack([*fields, (batch.future - coming)[:, 0]]) * batch.weights[:, 0].sqrt()
    columns = columns.movedim(2, 0).flatten(2).double()
    gram = columns @ columns.mT
    ridge = 1e-6 * gram.diagonal(0, 1, 2) + 1e-9
    # The last row of a Cholesky factor is what each predictor adds to those before it.
    gain, left = torch.linalg.cholesky(gram + ridge.diag_embed())[:, -1, -2:].square().T
    return bool((gain > WORTHWHILE_MOTION * (gain + left)).any())


def _departures(parts: ModelParts, sample: TrainingSampler) -> np.ndarray:
    """Keep some real histories, from which to imagine what lies in a hole."""
    layout, static = parts.layout, parts.propagator.static
    size = np.clip(DEPARTURE_VALUES // (layout.history * prod(layout.state_shape)), *DEPARTURES)
    start = sample(min(int(size), len(sample)), 0).start
    departures = (start.past - static.normal(start.clock)) * static.active
    departures = departures.where(start.known[:, :, None, None, None] > 0, departures[:, -1:])
    return departures.clamp(-1e4, 1e4).half().numpy()
