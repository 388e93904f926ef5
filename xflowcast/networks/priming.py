"""Start a flow's network where it can learn more than a Gaussian.

With the usual small weights, a SiLU is nearly a parabola, so the network has no feature that is odd
and nonlinear in its noisy input. A ring or two outcomes need one, and give no gradient toward it.
"""

from __future__ import annotations

from math import prod

import torch
from torch import Tensor, nn

from xflowcast.networks.graph import Graph
from xflowcast.networks.mlp import MLP
from xflowcast.networks.unet import UNet

GAIN = 3.0  # takes the inputs of the activations to where they bend


@torch.no_grad()
def primed(network: nn.Module, inputs: int, noisy: slice) -> nn.Module:
    """Enlarge the weights that lead from the `noisy` channels of some `inputs` to activations."""
    if not isinstance(network, MLP | Graph | UNet):
        return network
    stem = network.stem.weight
    by_channel = stem.unflatten(1, (inputs, -1)) if isinstance(network, MLP) else stem
    own = _at_the_point(by_channel[:, noisy])
    own *= (GAIN * prod(stem.shape[1:]) / prod(own.shape[1:])) ** 0.5
    for name, weight in network.named_parameters():
        if name.endswith("first.weight"):
            _at_the_point(weight).mul_(GAIN * prod(weight.shape[2:]) ** 0.5)
    return network


def _at_the_point(weight: Tensor) -> Tensor:
    """Return the middle of a kernel, since the shape of a distribution is learned at a point."""
    return weight[..., 1, 1] if weight.ndim == 4 else weight
