"""The networks of the default method in formats 1 and 2, and their samplers."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from xflowcast.errors import InputError
from xflowcast.methods.flow.options import FlowOptions
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.losses import softly_within
from xflowcast.methods.parts.method import Noise
from xflowcast.methods.parts.noise_flow import TIME_FEATURES, NoiseFlow
from xflowcast.methods.parts.regulariser import Regularisable
from xflowcast.methods.parts.solvers import Solver, Solvers
from xflowcast.methods.parts.static_fields import StaticFields, Tensors
from xflowcast.methods.parts.step_inputs import StepInputs
from xflowcast.networks.config import NetworkConfig

DISTILLED = Solver("distilled", 1)
LOCAL_RANGE = 3.0  # of the log of the error's size at a point, about that of its channel
LOG_SCALE_GAIN = 4.0  # lets the error's size, which falls a hundredfold, keep up with training
NOISE_GAIN = 0.3  # shown at full size, noise would swamp the guess when distilling begins


@dataclass(frozen=True)
class Guess(Tensors):
    """The expected next frames, the size of their error, and what the flow is conditioned on.

    `correction` is what a single-call network adds to the noise that it was shown.
    """

    frames: Tensor
    anomaly: Tensor
    scale: Tensor
    given: Tensor
    context: Tensor
    correction: Tensor


class Networks(nn.Module):
    """A first guess of the next frames, and a flow from noise to that guess's error.

    Most of the work goes into the guess, which needs no noise and is learned much faster for it.
    If it is to be distilled, the guess has spare inputs and outputs for the noise. A copy of it
    can then take over the flow's job without first having to learn its own again.
    """

    def __init__(
        self, static: StaticFields, config: MethodConfig, shaper: NetworkConfig, extra_inputs: int
    ) -> None:
        super().__init__()
        made = static.horizon * static.channels
        self.spare = made * config.options.distil
        self.guess = config.build(
            features.inputs_shape(static, 2 * made + self.spare, inputs=extra_inputs + self.spare)
        )
        sizes = features.inputs_shape(
            static, made, inputs=extra_inputs + 2 * made, context=TIME_FEATURES
        )
        sizes = replace(sizes, order=tuple(range(static.horizon)))  # the noise comes first
        self.flow = NoiseFlow(shaper.build(sizes))
        # One size for starts that lack some history, and one for those that have it all.
        self.log_scale = nn.Parameter(torch.zeros(2, *static.change.shape))

    def first_guess(
        self, static: StaticFields, seen: NetworkInputs, known: Tensor, noise: Tensor | None = None
    ) -> Guess:
        """Correct `seen.anomaly`. Untrained, the guess is just that."""
        fields = seen.fields
        if self.spare:
            shown = torch.zeros_like(seen.coming) if noise is None else NOISE_GAIN * noise
            fields = torch.cat([fields, features.stack(shown)], 1)
        output = self.guess(fields, seen.context).float().unflatten(1, (-1, *static.block[:2]))
        change, local = output[:, 0], output[:, 1]
        log_scale = LOG_SCALE_GAIN * self.log_scale[known.amin(1).long()]
        anomaly = seen.anomaly + change * static.change
        return Guess(
            frames=seen.coming + anomaly,
            anomaly=anomaly,
            scale=(log_scale + softly_within(local, LOCAL_RANGE)).exp() * static.change,
            given=torch.cat([seen.fields, features.stack(change.detach() * static.active)], 1),
            context=seen.context,
            correction=output[:, 2:].sum(1),
        )

    def error_in_one_step(self, guess: Guess, noise: Tensor) -> Tensor:
        """Follow the whole flow with one call of its network, at the middle of the path."""
        halfway = noise.new_full((len(noise),), 0.5)
        return noise + self.flow.correction(noise, halfway, guess.given, guess.context)


class LearnedStep(Regularisable):
    """The networks and their samplers. A subclass says what they start from."""

    takes = FlowOptions
    options: FlowOptions
    solvers = Solvers()
    default_history = 2
    sampler_gain = 1.0

    def __init__(
        self,
        static: StaticFields,
        config: MethodConfig,
        shaper: NetworkConfig,
        extra_inputs: int = 0,
    ) -> None:
        super().__init__(static, config)
        self.matched = Networks(static, config, shaper, extra_inputs)  # a true flow, for any solver
        self.tuned = deepcopy(self.matched)
        if self.options.distil:
            self.distilled = deepcopy(self.matched)
            del self.distilled.flow

    def view(self, start: StepInputs) -> NetworkInputs:
        """Return what the networks read, with the anomalies that they are to correct."""
        raise NotImplementedError

    def source(self, noise: Noise) -> Tensor:
        """Return (batch, horizon, *state) from the flow's starting law, of variance 1."""
        raise NotImplementedError

    def choose_solver(self, name: str | None, steps: int | None) -> Solver | None:
        if name != DISTILLED.name:
            return super().choose_solver(name, steps)
        if not self.options.distil or steps is not None:
            raise InputError(
                "solver='distilled' needs a model from fit(distil=True), and takes no solver_steps."
            )
        return DISTILLED

    def keep_only(self, solver: Solver | None) -> None:
        used = {None: "tuned", DISTILLED: "distilled"}.get(solver, "matched")
        for name in {"matched", "tuned", "distilled"} - {used}:
            setattr(self, name, None)

    def first_guess(
        self, networks: Networks, start: StepInputs, noise: Tensor | None = None
    ) -> Guess:
        return networks.first_guess(self.static, self.view(start), start.known, noise)

    def sample(
        self, start: StepInputs, source: Tensor, solver: Solver | None
    ) -> tuple[Guess, Tensor]:
        """Return a guess, and its error in units of the guess's scale."""
        if solver == DISTILLED:
            guess = self.first_guess(self.distilled, start, source)
            return guess, self.sampler_gain * source + guess.correction
        networks = self.tuned if solver is None else self.matched
        guess = start.shared(lambda distinct: self.first_guess(networks, distinct))
        if solver is None:
            return guess, self.sampler_gain * networks.error_in_one_step(guess, source)

        def velocity(flow_time: Tensor, x: Tensor) -> Tensor:
            free = networks.flow.velocity(x, flow_time, guess.given, guess.context)
            return free * self.static.active

        return guess, solver.integrate(velocity, source)
