"""Format 2's regressions from a start straight to each lead."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from xflowcast.methods.parts.method import Learner
from xflowcast.methods.parts.static_fields import StaticFields, Tensors

MOST_TENDENCIES = 3
SEASONAL_MODES, SEASONAL_GAIN = 16, 0.5  # a gain under 1 makes the ridge doubt them more


@dataclass(frozen=True)
class ClassicalShape:
    """The sizes of the classical forecast that the default method starts from.

    Attributes
    ----------
    leads
        How many frames ahead it has a regression for.
    modes
        EOFs.
    frames, errors
        How many real anomalies, and real errors of one step, it keeps to make noise from.
    by_point
        Whether each point has its own coefficients. Otherwise each channel has.
    advects
        Whether the networks are shown where the motion of a field takes it.
    """

    leads: int
    modes: int
    frames: int
    errors: int
    by_point: bool
    advects: bool = False
    standardises: ClassVar[bool] = True


@dataclass(frozen=True)
class Origin(Tensors):
    """A start as the regressions read it.

    `anomaly` is (batch, *state), and `tendencies` (batch, lag, *state) is its change since each
    earlier frame, latest first and 0 if unknown. `clock` is (batch, feature).
    """

    anomaly: Tensor
    tendencies: Tensor
    clock: Tensor

    @classmethod
    def of(cls, anomalies: Tensor, known: Tensor, clock: Tensor) -> Origin:
        """Read (batch, history, *state), and (batch, history) of which frames are known."""
        earlier = slice(-1 - MOST_TENDENCIES, -1)
        changes = (anomalies[:, -1:] - anomalies[:, earlier]) * known[:, earlier, None, None, None]
        return cls(anomalies[:, -1], changes.flip(1), clock)


class Regression(Learner):
    """Untrained, it is persistence of the anomaly.

    Attributes
    ----------
    own
        (lead, predictor, *state) of coefficients of `local_predictors`. Points may share them.
    patterns, metric
        EOFs as (mode, value), of anomalies times the state `metric`.
    tendency_gain
        Brings the modes of a tendency nearer to the size of those of an anomaly.
    remote
        (lead, predictor, mode) of coefficients of `modal_predictors`.
    """

    own: Tensor
    patterns: Tensor
    metric: Tensor
    tendency_gain: Tensor
    remote: Tensor

    def __init__(self, static: StaticFields, shape: ClassicalShape) -> None:
        super().__init__(static)
        lags, phases = min(static.history - 1, MOST_TENDENCIES), len(static.phases)
        local = 1 + lags + static.is_grid + phases
        modal = shape.modes * (1 + (lags > 0)) + phases * min(shape.modes, SEASONAL_MODES)
        places = static.active.shape if shape.by_point else (static.channels, 1, 1)
        self.register_buffer("own", torch.zeros(shape.leads, local, *places))
        self.register_buffer("patterns", torch.zeros(shape.modes, static.active.numel()))
        self.register_buffer("metric", torch.zeros(static.active.shape))
        self.register_buffer("tendency_gain", torch.ones(()))
        self.register_buffer("remote", torch.zeros(shape.leads, modal, shape.modes))

    def local_predictors(self, origin: Origin) -> Tensor:
        """Return (batch, predictor, *state). Those that vary with hour or season come last."""
        anomaly = origin.anomaly[:, None]
        around = [self.static.smooth(anomaly) - anomaly] if self.static.is_grid else []
        seasonal = self._phases(origin)[..., None, None, None] * anomaly
        return torch.cat([anomaly, origin.tendencies, *around, seasonal], 1)

    def modal_predictors(self, origin: Origin) -> Tensor:
        """Return (batch, predictor)."""
        fields = [origin.anomaly[:, None], self.tendency_gain * origin.tendencies[:, :1]]
        modes = self.modes_of(torch.cat(fields, 1))
        seasonal = SEASONAL_GAIN * self._phases(origin)[..., None] * modes[:, :1, :SEASONAL_MODES]
        return torch.cat([modes.flatten(1), seasonal.flatten(1)], 1)

    def modes_of(self, fields: Tensor) -> Tensor:
        return (fields * self.metric).flatten(-3) @ self.patterns.T

    def field_of(self, modes: Tensor) -> Tensor:
        weighted = (modes @ self.patterns).unflatten(-1, self.metric.shape)
        return weighted / self.metric.where(self.metric > 0, torch.inf)

    def from_own_past(self, origin: Origin, leads: slice) -> Tensor:
        """Return (batch, lead, *state) of anomalies, from each point's own past alone."""
        anomalies = origin.anomaly[:, None]
        for n, predictor in enumerate(self.local_predictors(origin).unbind(1)):
            anomalies = anomalies.addcmul(predictor[:, None], self.own[leads, n])
        return anomalies

    def forward(self, origin: Origin, leads: slice) -> Tensor:
        """Return (batch, lead, *state) of expected anomalies. Index 0 of `leads` is one step."""
        modes = (self.modal_predictors(origin) @ self.remote[leads]).transpose(0, 1)
        return self.from_own_past(origin, leads) + self.field_of(modes)

    def _phases(self, origin: Origin) -> Tensor:
        columns = [origin.clock[:, n : n + 1] for n in self.static.phases]
        return torch.cat([origin.clock[:, :0], *columns], 1)
