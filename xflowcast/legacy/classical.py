"""Format 2's classical forecast: its regressions, and the law and the patterns of their errors."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from xflowcast.legacy.regression import ClassicalShape, Origin, Regression
from xflowcast.methods.parts.losses import softly_within
from xflowcast.methods.parts.method import Learner
from xflowcast.methods.parts.static_fields import StaticFields, Tensors

PLAIN_CUES, BOUND_CUES = 6, 6
MEAN_RADIUS = 1.3545  # of sqrt(1 + z * z), for a standard normal z
LEAST_SEASON = 0.15  # the quietest season's size of errors, over the whole year's


@dataclass(frozen=True)
class Law(Tensors):
    """A skewed, heavy-tailed normal. Values past a bound stand for the bound itself."""

    centre: Tensor
    scale: Tensor
    skew: Tensor
    tail: Tensor

    @classmethod
    def adjusting(cls, mean: Tensor, size: Tensor, adjustments: Tensor) -> Law:
        """With all four `adjustments` at 0, it is the normal of that mean and size."""
        shift, log_scale, skew, tail = adjustments
        return cls(
            mean + size * shift,
            size * softly_within(log_scale, 3.0).exp(),
            softly_within(skew, 0.9),
            0.6 * (tail - 1.6).sigmoid() - 0.1,
        )

    def departure(self, standard: Tensor) -> Tensor:
        """Turn standard normal values into departures from `centre`."""
        radius = (1 + standard.square()).sqrt() - MEAN_RADIUS
        return self.scale * (standard + radius * (self.skew + self.tail * standard))


class ErrorLaw(Learner):
    """Model output statistics: the `Law` is linear in a few cues that all points share.

    Attributes
    ----------
    size
        (lead, *state) of root mean square errors.
    variability
        A state of the root mean square anomaly.
    seasons
        (2, clock feature, *state): how the sizes of one step's error, and of an anomaly, go with
        hour and season. Their mean is 1.
    weights
        (lead, adjustment, cue, channel).
    """

    size: Tensor
    variability: Tensor
    seasons: Tensor
    weights: Tensor

    def __init__(self, static: StaticFields, leads: int) -> None:
        super().__init__(static)
        cues = PLAIN_CUES + BOUND_CUES * static.is_bounded
        self.register_buffer("size", torch.ones(leads, *static.active.shape))
        self.register_buffer("variability", torch.ones(static.active.shape))
        self.register_buffer("seasons", torch.zeros(2, *static.cycle.shape))
        self.register_buffer("weights", torch.zeros(leads, 4, cues, static.channels))

    def forward(self, origin: Origin, anomaly: Tensor, clock: Tensor, leads: slice) -> Law:
        """Return the law about expected anomalies, (batch, lead, *state), valid at `clock`."""
        normal = self.static.normal(clock)
        cues = self.cues(origin, anomaly, normal, clock, self.size[leads])
        adjustments = torch.einsum("lauc,ublcyx->ablcyx", self.weights[leads], cues)
        return Law.adjusting(normal + anomaly, self.size[leads], adjustments)

    def cues(
        self, origin: Origin, anomaly: Tensor, normal: Tensor, clock: Tensor, size: Tensor
    ) -> Tensor:
        """Return (cue, batch, lead, *state). Those of a bound are 0 where there is none."""
        static = self.static
        seasons = (clock.flatten(0, 1) @ self.seasons.flatten(2)).view(2, *anomaly.shape)
        unusual = softly_within(anomaly / self.variability, 3.0)
        change = origin.tendencies[:, :1].sum(1, keepdim=True) / self.size[0]
        cues = [
            torch.ones_like(anomaly),
            *seasons.clamp(min=LEAST_SEASON).log(),
            unusual,
            (1 + unusual.square()).log() - 0.5,
            0.5 * (0.5 + static.smooth(change.square().clamp(max=100))).log().expand_as(anomaly),
        ]
        if static.is_bounded:
            lower, upper = static.bounds
            start = (static.normal(origin.clock) + origin.anomaly)[:, None].expand_as(anomaly)
            for side, bound in ((1, lower), (-1, upper)):
                room, room_before = (
                    (side * (level - bound) / size).relu() for level in (normal + anomaly, start)
                )
                cues += [(-1.5 * room).exp(), (-0.25 * room).exp(), (-4 * room_before).exp()]
        return torch.stack(cues)


class Classical(Learner):
    """A member's error has the pattern of an error made on a surrogate of the record.

    A surrogate is a sum of real stretches with random weights. It is Gaussian, with the record's
    covariance in space and time, so the error has the right scales at each lead and moves as the
    weather does. The regression on EOFs has seen those stretches, and would leave too little of
    their large scales, so it is left out there.

    Attributes
    ----------
    anomalies
        (frame, value) of real anomalies.
    stretches
        (stretch, history + lead) of rows of `anomalies` that follow each other.
    surrogate_size
        (lead, *state) of the standard deviation of a surrogate's error.
    errors
        (example, value) of real errors of one step, whose squares sum to 1 at each point.
    """

    anomalies: Tensor
    stretches: Tensor
    surrogate_size: Tensor
    errors: Tensor

    def __init__(self, static: StaticFields, shape: ClassicalShape) -> None:
        super().__init__(static)
        values, length = static.active.numel(), static.history + shape.leads
        self.shape = shape
        self.regression = Regression(static, shape)
        self.error_law = ErrorLaw(static, shape.leads)
        self.register_buffer("anomalies", torch.zeros(shape.frames, values))
        self.register_buffer("stretches", torch.zeros(shape.frames, length, dtype=torch.int64))
        self.register_buffer("surrogate_size", torch.ones(shape.leads, *static.active.shape))
        self.register_buffer("errors", torch.zeros(shape.errors, values))

    def law(self, origin: Origin, clock: Tensor, leads: slice) -> Law:
        """Return the distribution of (batch, lead, *state), which are valid at `clock`."""
        return self.error_law(origin, self.regression(origin, leads), clock, leads)

    def step_error(self, noise: Tensor) -> Tensor:
        """Turn (..., example) of noise into (..., *state) with the pattern of one step's error."""
        return (noise[..., : self.shape.errors] @ self.errors).unflatten(
            -1, self.static.active.shape
        )

    def surrogate_origin(self, noise: Tensor, known: Tensor, clock: Tensor) -> Origin:
        """It lacks the frames that the real start lacks, which makes its error the larger too."""
        past = self._surrogate(noise, slice(self.static.history))
        return Origin.of(past, known, torch.zeros_like(clock))

    def standard_error(self, noise: Tensor, origin: Origin, leads: slice) -> Tensor:
        """Return (batch, lead, *state) of standard normal values, given a surrogate's origin."""
        history = self.static.history
        truth = self._surrogate(noise, slice(history + leads.start, history + leads.stop))
        return (truth - self.regression.from_own_past(origin, leads)) / self.surrogate_size[leads]

    def _surrogate(self, noise: Tensor, frames: slice) -> Tensor:
        rows, count = self.stretches[:, frames].T, self.shape.frames
        weights = noise[:, None, :count].expand(-1, len(rows), -1)
        by_frame = torch.zeros_like(weights).scatter_add(2, rows.expand_as(weights), weights)
        return (by_frame @ self.anomalies).unflatten(-1, self.static.active.shape)
