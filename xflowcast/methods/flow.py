"""The default method: conditional flow matching, then a two-call sampler tuned on CRPS."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from xflowcast.methods import features
from xflowcast.methods.base import Dials, Method, Stage, trajectories
from xflowcast.methods.domain import Domain
from xflowcast.methods.losses import (
    fair_crps,
    gaussian_crps,
    mean_log,
    neighbour_differences,
    weighted_mean,
)
from xflowcast.methods.noise_flow import TIME_FEATURES, NoiseFlow, per_example, spread_times
from xflowcast.methods.situation import Batch, Situation
from xflowcast.methods.solvers import Solver
from xflowcast.networks.blueprint import Blueprint

TUNED_STEPS = 2
TEXTURE_WEIGHT = 0.5  # pointwise CRPS alone would let members grow grid-scale noise
DIAL_RANGES = ((-1.0, 1.0), (0.0, 1.2), (-1.5, 1.0), (0.0, 1.0))  # see Flow._calibrate
DAMPING_GAIN = 0.3  # so that this dial moves the spread about as much as the others
LOCAL_RANGE = 3.0  # of the log of the error's size at a point, about that of its channel
CEILING_DEVIATIONS = 2.0
LOG_SCALE_GAIN = 4.0  # lets the error's size, which falls a hundredfold, keep up with training


@dataclass(frozen=True)
class Guess:
    """The expected next frames, the size of their error, and what the flow is conditioned on."""

    frames: Tensor
    anomaly: Tensor
    scale: Tensor
    given: Tensor
    context: Tensor


class Networks(nn.Module):
    """A first guess of the next frames, and a flow from noise to that guess's error.

    Most of the work goes into the guess, which needs no noise and is learned much faster for it.
    """

    ceiling: Tensor

    def __init__(self, domain: Domain, blueprint: Blueprint, module: nn.Module | None) -> None:
        super().__init__()
        seen = domain.history * domain.channels
        seen += features.climate_size(domain) + features.drivers_size(domain)
        made, context = domain.horizon * domain.channels, features.context_size(domain)
        self.guess = blueprint.build(domain.ports(seen, 2 * made, context), module)
        ports = domain.ports(seen + 2 * made, made, context + TIME_FEATURES)
        self.flow = NoiseFlow(blueprint.lighter().build(ports))
        # One size for starts that lack some history, and one for those that have it all.
        self.log_scale = nn.Parameter(torch.zeros(2, *domain.change.shape))
        self.register_buffer(
            "ceiling", torch.full((domain.horizon, *domain.active.shape), torch.inf)
        )

    def set_ceiling(self, domain: Domain, batches: list[Batch]) -> None:
        """Limit the error's size at each point to what is usual there in the training data.

        A rough state is given more noise, which makes it rougher. With no limit, some members of
        a long rollout run away.
        """
        self.ceiling.fill_(torch.inf)
        starts = (batch.start.to(self.ceiling.device) for batch in batches)
        sizes = torch.cat(
            [self.first_guess(domain, start).scale[start.known.all(1)] for start in starts]
        ).log()
        if len(sizes) > 1:
            self.ceiling.copy_((sizes.mean(0) + CEILING_DEVIATIONS * sizes.std(0)).exp())

    def first_guess(self, domain: Domain, start: Situation) -> Guess:
        before, coming = features.normals(domain, start)
        anomalies = start.past - before
        fields = features.stack(
            anomalies[:, -1] * domain.active,
            features.tendencies(domain, anomalies, start.known) * domain.active,
            *features.climate(domain, before[:, -1]),
            *features.drivers(domain, start),
        )
        context = features.context(domain, start)
        change, local = (
            self.guess(fields, context).float().unflatten(1, (2, domain.horizon, -1)).unbind(1)
        )
        log_scale = LOG_SCALE_GAIN * self.log_scale[start.known.amin(1).long()]
        log_scale = log_scale + LOCAL_RANGE * (local / LOCAL_RANGE).tanh()
        scale = log_scale.exp() * domain.change
        if not self.training:  # a start that lacks history has larger errors, but only once
            scale = scale.minimum(self.ceiling).where(per_example(start.known.all(1), scale), scale)
        anomaly = anomalies[:, -1:] + change * domain.change
        return Guess(
            frames=coming + anomaly,
            anomaly=anomaly,
            scale=scale,
            given=torch.cat([fields, features.stack(change.detach() * domain.active)], 1),
            context=context,
        )


class Flow(Method):
    has_solver = True
    calibration: Tensor
    channel_calibration: Tensor

    def __init__(self, domain: Domain, blueprint: Blueprint, module: nn.Module | None) -> None:
        super().__init__(domain, blueprint, module)
        self.matched = Networks(domain, blueprint, module)  # a true flow, for any solver
        self.tuned = deepcopy(self.matched)
        self.register_buffer("calibration", torch.zeros(4))
        self.register_buffer("channel_calibration", torch.zeros(domain.channels))

    @classmethod
    def choose_history(cls, asked: int | None, horizon: int) -> int:
        return asked or 2

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.domain.horizon, *self.domain.active.shape

    @property
    def dials(self) -> Dials:
        return Dials(self.calibration, DIAL_RANGES, self.channel_calibration)

    def stages(self) -> list[Stage]:
        horizon = self.domain.horizon
        return [
            Stage(
                "flow matching",
                self.matched,
                self._matching_loss,
                0.6,
                horizon,
                5e-3,
                1,
                self._hand_over,
            ),
            Stage("CRPS tuning", self.tuned, self._crps_loss, 0.25, TUNED_STEPS * horizon, 1e-3, 2),
        ]

    def conclude(self, batches: list[Batch]) -> None:
        for networks in (self.matched, self.tuned):
            networks.set_ceiling(self.domain, batches)

    def forget_ode(self) -> None:
        del self.matched

    def step(
        self, start: Situation, noise: Tensor, solver: Solver | None
    ) -> tuple[Tensor, Tensor | None]:
        active = self.domain.active
        networks = self.tuned if solver is None else self.matched
        guess, flow = networks.first_guess(self.domain, start), networks.flow
        noise = noise * active
        if solver is not None:
            error = solver.integrate(
                lambda flow_time, x: (
                    flow.velocity(x, flow_time, guess.given, guess.context) * active
                ),
                noise,
            )
            return guess.frames + guess.scale * error, None
        # The first half of the path is followed in closed form, and the second in one step.
        halfway = noise.new_full((len(noise),), 0.5)
        error = 0.5**0.5 * (noise + flow.correction(noise, halfway, guess.given, guess.context))
        error, memory = (
            (error, None) if self.training else self._calibrate(error, start.memory, guess)
        )
        return guess.frames + guess.scale * error, memory

    def _calibrate(
        self, error: Tensor, memory: Tensor | None, guess: Guess
    ) -> tuple[Tensor, Tensor]:
        """Resize the broad and the fine part of the error, and let the broad part persist.

        A model's real errors repeat from step to step. Fresh noise at every step would match
        them at the first lead only. Lasting noise adds variance, which a pull toward the normal
        state takes away again.
        """
        size, persistence, texture, damping = self.calibration
        broad = self.domain.smooth(error)
        fine, pull = error - broad, torch.zeros_like(error)
        if memory is not None:
            correlation = persistence.tanh()
            broad = correlation * memory + (1 - correlation**2).sqrt() * broad
            pull = DAMPING_GAIN * damping * guess.anomaly
        size = size + self.channel_calibration[:, None, None]
        return size.exp() * (broad + texture.exp() * fine) - pull, broad

    def _hand_over(self) -> None:
        self.tuned.load_state_dict(self.matched.state_dict())

    def _matching_loss(self, batch: Batch) -> Tensor:
        active = self.domain.active
        guess = self.matched.first_guess(self.domain, batch.start.hide_history())
        error = (batch.future - guess.frames) / guess.scale * (batch.weights > 0)
        crps = gaussian_crps(error) * guess.scale / self.domain.change

        half = slice(-(-len(error) // 2))  # the flow learns fast enough from half the batch
        data = error[half].detach()
        flow_time = spread_times(len(data), data.device)
        mismatch = self.matched.flow.errors(
            data, torch.randn_like(data) * active, flow_time, guess.given[half], guess.context[half]
        )
        return mean_log(crps, batch.weights) + 0.5 * weighted_mean(mismatch, batch.weights[half])

    def _crps_loss(self, batch: Batch) -> Tensor:
        start = batch.start.hide_history()
        members = trajectories(self, start.repeat(2), batch.future.shape[1]).unflatten(0, (-1, 2))
        errors = (members - batch.future[:, None]) / self.domain.change.repeat(TUNED_STEPS, 1, 1, 1)
        loss = mean_log(fair_crps(errors), batch.weights)
        for differences, weights in neighbour_differences(self.domain, errors, batch.weights, 1):
            loss = loss + TEXTURE_WEIGHT / 2 * mean_log(fair_crps(differences), weights)
        return loss
