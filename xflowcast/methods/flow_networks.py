"""The networks of the default method."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from xflowcast.methods import features
from xflowcast.methods.ceiling import capped, set_ceiling
from xflowcast.methods.domain import Domain, Tensors
from xflowcast.methods.losses import softly_within
from xflowcast.methods.noise_flow import TIME_FEATURES, NoiseFlow
from xflowcast.methods.recipe import Recipe
from xflowcast.methods.situation import Batch, Situation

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

    ceiling: Tensor

    def __init__(self, domain: Domain, recipe: Recipe) -> None:
        super().__init__()
        made = domain.horizon * domain.channels
        self.spare = made * recipe.options.distil
        self.guess = recipe.build(
            features.view_ports(domain, 2 * made + self.spare, inputs=self.spare)
        )
        ports = features.view_ports(domain, made, inputs=2 * made, context=TIME_FEATURES)
        ports = replace(ports, order=tuple(range(domain.horizon)))  # the noise comes first
        self.flow = NoiseFlow(recipe.network.lighter().build(ports))
        # One size for starts that lack some history, and one for those that have it all.
        self.log_scale = nn.Parameter(torch.zeros(2, *domain.change.shape))
        self.register_buffer("ceiling", torch.full(domain.block, torch.inf))

    def conclude(self, domain: Domain, batches: list[Batch]) -> None:
        set_ceiling(self.ceiling, lambda start: self.first_guess(domain, start).scale, batches)

    def first_guess(self, domain: Domain, start: Situation, noise: Tensor | None = None) -> Guess:
        seen = features.view(domain, start)
        fields = seen.fields
        if self.spare:
            shown = torch.zeros_like(seen.coming) if noise is None else NOISE_GAIN * noise
            fields = torch.cat([fields, features.stack(shown)], 1)
        output = self.guess(fields, seen.context).float().unflatten(1, (-1, *domain.block[:2]))
        change, local = output[:, 0], output[:, 1]
        log_scale = LOG_SCALE_GAIN * self.log_scale[start.known.amin(1).long()]
        scale = (log_scale + softly_within(local, LOCAL_RANGE)).exp() * domain.change
        if not self.training:
            scale = capped(scale, self.ceiling, start)
        anomaly = seen.anomaly + change * domain.change
        return Guess(
            frames=seen.coming + anomaly,
            anomaly=anomaly,
            scale=scale,
            given=torch.cat([seen.fields, features.stack(change.detach() * domain.active)], 1),
            context=seen.context,
            correction=output[:, 2:].sum(1),
        )

    def in_two_calls(self, domain: Domain, start: Situation, noise: Tensor) -> tuple[Guess, Tensor]:
        """Return a guess and its error. Half the flow is in closed form, and half is one step."""
        guess = start.shared(lambda distinct: self.first_guess(domain, distinct))
        halfway = noise.new_full((len(noise),), 0.5)
        correction = self.flow.correction(noise, halfway, guess.given, guess.context)
        return guess, 0.5**0.5 * (noise + correction)

    def in_one_call(self, domain: Domain, start: Situation, noise: Tensor) -> tuple[Guess, Tensor]:
        guess = self.first_guess(domain, start, noise)
        return guess, 0.5**0.5 * noise + guess.correction
