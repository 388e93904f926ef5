"""The flow perturber: a flow between windows of frames and standard noise."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from xflowcast.methods.parts import features
from xflowcast.methods.parts.losses import weighted_mean
from xflowcast.methods.parts.method import Learner, Stage
from xflowcast.methods.parts.noise_flow import (
    TIME_FEATURES,
    NoiseFlow,
    gaussian_velocity,
    spread_times,
)
from xflowcast.methods.parts.solvers import Solver, Velocity
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs, per_example
from xflowcast.networks.config import NetworkConfig
from xflowcast.networks.priming import primed

ACCURATE = Solver("midpoint", 8)
# Anchoring cancels a decoder's error, so a cheap one will do. Euler steps also damp the finest
# scales, where a coarse midpoint rule leaves noise.
ANCHORED = Solver("euler", 6)
LEAST_DEPARTURE = 0.01  # of the deviation in time, for a record that is all cycle


@dataclass(frozen=True)
class Window:
    """Frames as the flow sees them: tendencies, then the latest departure from normal.

    Frames a step apart are nearly equal. Their differences, scaled up, are what the flow must
    get right for a perturbed history to be a plausible one.
    """

    values: Tensor
    free: Tensor  # 1 where a value may be perturbed
    given: Tensor
    context: Tensor

    def take(self, rows: Tensor) -> Window:
        return Window(self.values[rows], self.free[rows], self.given[rows], self.context[rows])


@dataclass(frozen=True)
class Encoded:
    """Starts, their latents, and what those decode to with no noise added."""

    past: Tensor
    window: Window
    latent: Tensor
    decoded: Tensor


class Perturber(Learner):
    """With `standardises`, departures from normal are brought to unit size for the flow.

    However little it has learned, it then moves a state by sigma times a usual departure. Models
    of format 1 were trained without that.
    """

    def __init__(
        self, static: StaticFields, network_config: NetworkConfig, standardises: bool = False
    ) -> None:
        super().__init__(static)
        self.standardises = standardises
        size = static.history * static.channels
        context = features.context_size(static) + TIME_FEATURES
        sizes = static.sizes(
            size + features.place_and_season_size(static), size, context, range(static.history)
        )
        self.flow = NoiseFlow(
            primed(network_config.lighter().build(sizes), sizes.inputs, slice(size))
        )

    def stages(self) -> list[Stage]:
        return [Stage("perturber", self, self._loss, 0.06, 0, is_flow=True)]

    def encode(self, start: StepInputs) -> Encoded:
        window = self._window(start)
        latent = self._follow(window, window.values, ACCURATE, to_noise=True)
        return Encoded(
            start.past, window, latent, self._follow(window, latent, ANCHORED, to_noise=False)
        )

    def perturb(self, encoded: Encoded, rows: Tensor, offsets: Tensor, anchored: bool) -> Tensor:
        """Add offsets to the latents of the starts in `rows`, and return their frames."""
        window, past = encoded.window.take(rows), encoded.past[rows]
        latent = encoded.latent[rows] + offsets * window.free
        decoded = self._follow(window, latent, ANCHORED if anchored else ACCURATE, to_noise=False)
        shift = (
            (decoded - encoded.decoded[rows]) / ANCHORED_GAIN
            if anchored
            else decoded - window.values
        )
        latest = shift[:, -1:] * self._usual_departure()
        earlier = latest - shift[:, :-1] * features.tendency_scale(self.static)
        return self.static.settle(past + torch.cat([earlier, latest], 1), past)

    def _window(self, start: StepInputs) -> Window:
        static = self.static
        normal = static.normal(start.clock[:, : static.history])
        anomalies = start.past - normal
        latest = anomalies[:, -1:] / self._usual_departure()
        values = torch.cat([features.tendencies(static, anomalies, start.known), latest], 1)
        free = start.known[:, :, None, None, None] * static.active
        given = features.stack(*features.place_and_season(static, normal[:, -1]))
        return Window(values * free, free, given, features.context(static, start))

    def _usual_departure(self) -> Tensor | float:
        static = self.static
        if not (self.standardises and len(static.departures)):
            return 1.0
        power = weighted_mean(static.departures.square().mean(0), static.area, (-2, -1))
        return power.sqrt().clamp(min=LEAST_DEPARTURE)[:, None, None]

    def _follow(self, window: Window, values: Tensor, solver: Solver, *, to_noise: bool) -> Tensor:
        def velocity(flow_time: Tensor, x: Tensor) -> Tensor:
            return window.free * self.flow.velocity(x, flow_time, window.given, window.context)

        return solver.integrate(_paced(velocity, to_noise), values)

    def _loss(self, batch: Batch) -> Tensor:
        window = self._window(batch.start.hide_history())
        flow_time = _flow_time(spread_times(len(window.values), window.values.device))
        noise = torch.randn_like(window.values) * window.free
        errors = self.flow.errors(window.values, noise, flow_time, window.given, window.context)
        return weighted_mean(errors, window.free * self.static.area)


def _flow_time(distance: Tensor) -> Tensor:
    """Crowd steps near the data, where the fine scales of a smooth field change fastest."""
    return 1 - distance**2


def _paced(velocity: Velocity, to_noise: bool) -> Velocity:
    """Turn a velocity in flow time into one in the solver's progress, toward noise or from it."""

    def paced(progress: Tensor, x: Tensor) -> Tensor:
        distance = progress if to_noise else 1 - progress
        return per_example((-2 if to_noise else 2) * distance, x) * velocity(
            _flow_time(distance), x
        )

    return paced


# Euler steps shrink even a unit Gaussian. Undoing that keeps the meaning of sigma.
ANCHORED_GAIN = ANCHORED.integrate(
    _paced(lambda t, x: gaussian_velocity(x, t), False), torch.ones(1)
).item()
