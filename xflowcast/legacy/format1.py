"""The default method of format 1. It corrects persistence, and starts from white noise."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from xflowcast.legacy.guards import relax, restrain
from xflowcast.legacy.migration import ModelMigration
from xflowcast.legacy.networks import DISTILLED, Guess, LearnedStep, Networks
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.method import Advance, Noise
from xflowcast.methods.parts.noise_limit import capped
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Memory, StepInputs

DAMPING_GAIN = 0.3  # so that this parameter moves the spread about as much as the others


class Format1Flow(LearnedStep):
    """`calibration` acts on all channels, and `channel_calibration` holds logs of noise sizes."""

    sampler_gain = 0.5**0.5
    calibration: Tensor
    channel_calibration: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config, config.network.lighter())
        for networks in self._networks():
            networks.register_buffer("ceiling", torch.full(static.block, torch.inf))
        self.register_buffer("calibration", torch.zeros(4))
        self.register_buffer("channel_calibration", torch.zeros(static.channels))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.static.block

    def migration(self) -> ModelMigration:
        return ModelMigration(None, self.static.horizon)

    def view(self, start: StepInputs) -> NetworkInputs:
        return features.view(self.static, start)

    def source(self, noise: Noise) -> Tensor:
        return noise(0) * self.static.active

    def first_guess(
        self, networks: Networks, start: StepInputs, noise: Tensor | None = None
    ) -> Guess:
        guess = super().first_guess(networks, start, noise)
        return replace(guess, scale=capped(guess.scale, networks.get_buffer("ceiling"), start))

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        guess, error = self.sample(start, self.source(noise), solver)
        memory: Memory = ()
        if solver in (None, DISTILLED):
            error, memory = self._calibrate(error, start.memory, guess)
        return guess.frames + guess.scale * error, memory

    def _networks(self) -> list[Networks]:
        return [child for child in self.children() if isinstance(child, Networks)]

    def _calibrate(self, error: Tensor, memory: Memory, guess: Guess) -> tuple[Tensor, Memory]:
        """Resize the broad and the fine part of the error, and let the broad part persist.

        A model's real errors repeat from step to step. Fresh noise at every step would match
        them at the first lead only. Lasting noise adds variance, which a pull toward the normal
        state takes away again.
        """
        size, persistence, texture, damping = self.calibration
        zero = torch.zeros_like(error[:, :1])
        earlier, strain, power = memory or (zero, torch.cat([zero, zero], 1), zero)
        error, power = restrain(error, power)
        broad = self.static.smooth(error)
        fine, pull = error - broad, torch.zeros_like(error)
        if memory:
            correlation = persistence.tanh()
            broad = correlation * earlier + (1 - correlation**2).sqrt() * broad
            held, strain = relax(self.static, guess.anomaly, strain)
            pull = DAMPING_GAIN * damping * guess.anomaly + held / guess.scale
        size = size + self.channel_calibration[:, None, None]
        return size.exp() * (broad + texture.exp() * fine) - pull, (broad, strain, power)
