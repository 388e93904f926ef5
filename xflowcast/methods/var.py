"""A vector autoregression, on the leading EOFs when the state is large."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from xflowcast import limits
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig, NormalOptions
from xflowcast.methods.parts.linear import leading_patterns
from xflowcast.methods.parts.method import Advance, Method, Noise, Sampler
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs

SAMPLE_VALUES, LEAST_EXAMPLES = 2**26, 64
MOST_MODES = 4096
RIDGES = torch.logspace(-8, 0, 17, dtype=torch.float64, device="cpu")  # of the largest variance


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

    def prepare(self, sample: Sampler) -> None:
        static = self.static
        room = SAMPLE_VALUES // ((static.history + 1) * static.active.numel())
        batch = _most_complete(static, sample(min(max(room, LEAST_EXAMPLES), len(sample)), 1))
        before, coming = features.normals(static, batch.start, 1)
        past = batch.start.past - before
        future = (batch.future - coming) * (batch.weights > 0)
        self.patterns.copy_(leading_patterns(self._weighted(past[:, -1]), self.modes))

        (known, rest), (target, next_rest) = self._split(past), self._split(future)
        coefficients, covariance = _ridge(
            self._predictors(known, batch.start).double(), target[:, 0].double()
        )
        variances, directions = torch.linalg.eigh(covariance)
        self.coefficients.copy_(coefficients)
        self.noise_factor.copy_((directions * variances.clamp(min=0).sqrt()).T)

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

    def _predictors(self, modes: Tensor, start: StepInputs) -> Tensor:
        # An unknown frame counts as equal to the latest.
        modes = torch.where(start.known[..., None] > 0, modes, modes[:, -1:])
        drivers = features.stack(*features.drivers(self.static, start, 1))
        drivers = drivers.mean((-2, -1)) if self.static.is_grid else drivers.flatten(1)
        return torch.cat([modes.flatten(1), drivers, modes.new_ones(len(modes), 1)], 1)


def _most_complete(static: StaticFields, batch: Batch) -> Batch:
    """Holes would count as normal values, so do without them if a quarter of the examples can."""
    whole = ((batch.weights > 0) == (static.area > 0)).flatten(1).all(1) & batch.start.known.all(1)
    return batch.apply(lambda tensor: tensor[whole]) if whole.float().mean() >= 0.25 else batch


def _ridge(predictors: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Return coefficients, and the covariance of errors on examples left out one at a time.

    That error also chooses the strength of the ridge.
    """
    left, sizes, right = torch.linalg.svd(predictors, full_matrices=False)
    projected = left.T @ targets

    def errors(ridge: Tensor) -> Tensor:
        kept = sizes**2 / (sizes**2 + ridge)
        return (targets - (left * kept) @ projected) / (1 - left**2 @ kept)[:, None]

    ridge = min(RIDGES * sizes[0] ** 2, key=lambda ridge: float(errors(ridge).square().sum()))
    left_out = errors(ridge)
    coefficients = (right.T * (sizes / (sizes**2 + ridge))) @ projected
    return coefficients, left_out.T @ left_out / len(targets)
