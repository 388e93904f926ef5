"""A vector autoregression, on the leading EOFs when the state is large."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xflowcast import limits
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig, NormalOptions
from xflowcast.methods.parts.method import Advance, Method, Noise
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs
from xflowcast.methods.parts.training import Training
from xflowcast.statistical import ridge
from xflowcast.statistical.covariance import eofs, exact_factor
from xflowcast.statistical.folds import FOLDS, blocked_folds

SAMPLE_VALUES, LEAST_EXAMPLES = 2**26, 64
MOST_MODES = 4096


@dataclass
class VarOptions(NormalOptions):
    modes: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        self.modes = limits.check_count("modes", self.modes, MOST_MODES)


class VectorAutoregression(Method):
    """Ridge regression of each next frame's modes on the past ones, with correlated noise.

    What the modes leave out decays at each point on its own, with white noise. Frames of a block
    are made one after the other.
    """

    takes = VarOptions
    has_network = False
    default_history = 2
    patterns: Tensor
    coefficients: Tensor
    noise_factor: Tensor
    decay: Tensor
    local_noise: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        values = static.active.numel()
        self.modes = modes = min(config.options.modes, values)
        points = 1 if static.is_grid else static.active[0].numel()
        predictors = static.history * modes + features.drivers_size(static, 1) * points + 1
        self.register_buffer("patterns", torch.zeros(modes, values))
        self.register_buffer("coefficients", torch.zeros(predictors, modes))
        self.register_buffer("noise_factor", torch.zeros(modes, modes))
        self.register_buffer("decay", torch.zeros(static.active.shape))
        self.register_buffer("local_noise", torch.zeros(static.active.shape))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (self.modes + self.static.active.numel(),)

    def prepare(self, training: Training) -> None:
        static = self.static
        room = SAMPLE_VALUES // ((static.history + 1) * static.active.numel())
        parts = [self._pairs(x.batch) for x in training.pieces(max(room, LEAST_EXAMPLES), 1)]
        past, future, drivers, is_whole = map(torch.cat, zip(*parts, strict=True))
        if is_whole.float().mean() >= 0.25:  # holes would count as normal values
            past, future, drivers = past[is_whole], future[is_whole], drivers[is_whole]
        del parts
        fields = self._weighted(past[:, -1]).numpy()
        patterns = np.eye(self.modes) if self.modes == fields.shape[1] else eofs(fields, self.modes)
        self.patterns.copy_(torch.from_numpy(patterns))

        (known, rest), (target, next_rest) = self._split(past), self._split(future)
        predictors = torch.cat([known.flatten(1), drivers], 1).double().numpy()
        coefficients, errors = _regress(predictors, target[:, 0].double().numpy())
        self.coefficients.copy_(torch.from_numpy(coefficients))
        self.noise_factor.copy_(torch.from_numpy(exact_factor(errors)))

        rest, next_rest = rest[:, -1], next_rest[:, 0]
        decay = (rest * next_rest).sum(0) / (rest.square().sum(0) + 1e-6 * len(rest))
        self.decay.copy_(decay.clamp(-0.99, 0.99))
        self.local_noise.copy_((next_rest - self.decay * rest).square().mean(0).sqrt())

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        frames = []
        for n in range(self.static.horizon):
            before, coming = features.normals(self.static, start, 1)
            known, rest = self._split(start.past - before)
            shared, local = noise(n).tensor_split([self.modes], 1)
            modes = self._predictors(known, start) @ self.coefficients + shared @ self.noise_factor
            rest = self.decay * rest[:, -1] + self.local_noise * local.view_as(rest[:, -1])
            frames.append(coming + (self._field(modes) + rest)[:, None])
            start = start.after(frames[-1], ())
        return torch.cat(frames, 1), ()

    def _weighted(self, anomalies: Tensor) -> Tensor:
        return (anomalies * self.static.area.sqrt()).flatten(-3)

    def _field(self, modes: Tensor) -> Tensor:
        area = self.static.area
        return (modes @ self.patterns).unflatten(-1, area.shape) * area.rsqrt().where(area > 0, 0)

    def _split(self, anomalies: Tensor) -> tuple[Tensor, Tensor]:
        """Return the modes of (..., *state), and what they leave out."""
        modes = self._weighted(anomalies) @ self.patterns.T
        return modes, anomalies - self._field(modes)

    def _pairs(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return anomalies before and after a step, its drivers, and whether it has no holes."""
        before, coming = features.normals(self.static, batch.start, 1)
        seen = batch.weights > 0
        is_whole = (seen == (self.static.area > 0)).flatten(1).all(1)
        future = (batch.future - coming) * seen
        return batch.start.past - before, future, self._drivers(batch.start), is_whole

    def _predictors(self, modes: Tensor, start: StepInputs) -> Tensor:
        # An unknown frame counts as equal to the latest.
        modes = torch.where(start.known[..., None] > 0, modes, modes[:, -1:])
        return torch.cat([modes.flatten(1), self._drivers(start)], 1)

    def _drivers(self, start: StepInputs) -> Tensor:
        """The last is the constant."""
        drivers = features.stack(*features.drivers(self.static, start, 1))
        drivers = drivers.mean((-2, -1)) if self.static.is_grid else drivers.flatten(1)
        return torch.cat([drivers, drivers.new_ones(len(drivers), 1)], 1)


def _regress(predictors: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, and the errors out of fold."""
    every, no_clock = np.arange(targets.shape[1]), targets[:, :0]
    sums = ridge.CrossValidation.of(predictors, targets, np.ones_like(targets), no_clock, gap=0)
    (penalty,) = sums.penalties(every, 0 * every, caution=0)
    *without, whole = ridge.solve(sums.rests, penalty)
    folds = [blocked_folds(len(targets)) == fold for fold in range(FOLDS)]
    errors = [
        targets[rows] - predictors[rows] @ fit for rows, fit in zip(folds, without, strict=True)
    ]
    return whole, np.concatenate(errors)
