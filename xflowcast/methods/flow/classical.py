"""The classical forecast: regressions to each lead, with errors shaped like the record's own."""

from __future__ import annotations

import torch
from torch import Tensor

from xflowcast.methods.flow.error_law import ErrorLaw, Law
from xflowcast.methods.flow.regression import Origin, Regression
from xflowcast.methods.parts.config import ClassicalShape
from xflowcast.methods.parts.method import Learner
from xflowcast.methods.parts.static_fields import StaticFields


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
