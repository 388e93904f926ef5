"""The network that corrects a step's regression, and says how large the error will be."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.losses import softly_within
from xflowcast.methods.parts.static_fields import StaticFields, Tensors

LOCAL_RANGE = 3.0  # of the log of the error's size at a point, about that of its channel
LOG_SCALE_GAIN = 4.0  # lets the error's size, which falls a hundredfold, keep up with training
NOISE_GAIN = 0.3  # shown at full size, noise would swamp the guess when distilling begins


@dataclass(frozen=True)
class Guess(Tensors):
    """The expected next frames, the size of their error, and what the flow is conditioned on.

    `correction` is what a distilled network adds to the noise that it was shown.
    """

    frames: Tensor
    anomaly: Tensor
    scale: Tensor
    given: Tensor
    context: Tensor
    correction: Tensor


class FirstGuess(nn.Module):
    """Most of the work goes into the guess, which needs no noise and is learned faster for it.

    If it is to be distilled, it has spare inputs and outputs for the noise. A copy of it can then
    take over the flow's job without first having to learn its own again.
    """

    def __init__(self, static: StaticFields, config: MethodConfig, extra_inputs: int) -> None:
        super().__init__()
        made = static.horizon * static.channels
        self.spare = made * config.options.distil
        self.network = config.build(
            features.inputs_shape(static, 2 * made + self.spare, inputs=extra_inputs + self.spare)
        )
        # One size for starts that lack some history, and one for those that have it all.
        self.log_scale = nn.Parameter(torch.zeros(2, *static.change.shape))

    def resize(self, factor: Tensor) -> None:
        """Scale the error of starts that have all their history."""
        self.log_scale.data[1] += factor.log() / LOG_SCALE_GAIN

    def forward(
        self, static: StaticFields, seen: NetworkInputs, known: Tensor, noise: Tensor | None
    ) -> Guess:
        """Correct `seen.anomaly`. Untrained, the guess is just that."""
        fields = seen.fields
        if self.spare:
            shown = torch.zeros_like(seen.coming) if noise is None else NOISE_GAIN * noise
            fields = torch.cat([fields, features.stack(shown)], 1)
        output = self.network(fields, seen.context).float().unflatten(1, (-1, *static.block[:2]))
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
