"""The Muon optimiser, for the hidden layers of a network.

``torch.optim.Muon`` takes no convolution kernels and always works in bfloat16, which is many
times slower on a CPU that lacks it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM = 0.9
# Jordan et al. (2024): a quintic that drives singular values to about 1 in few iterations.
QUINTIC = (3.4445, -4.7750, 2.0315)
ITERATIONS = 5


def orthogonalise(matrices: Tensor) -> Tensor:
    """Keep the singular vectors of a stack of matrices, and bring their singular values near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    a, b, c = QUINTIC
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(ITERATIONS):
        gram = matrices @ matrices.mT
        matrices = matrices.baddbmm(gram.baddbmm(gram, gram, beta=b, alpha=c), matrices, beta=a)
    return matrices


class Muon(torch.optim.Optimizer):
    """Nesterov momentum whose updates are orthogonalised, and sized like AdamW's."""

    def __init__(
        self, weights: Iterable[Tensor], *, lr: float, weight_decay: float, dtype: torch.dtype
    ) -> None:
        super().__init__([{"params": list(weights)}], {"lr": lr, "weight_decay": weight_decay})
        self.dtype = dtype

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        by_shape = defaultdict(list)  # small matrices cost little more in a stack than alone
        for weight in group["params"]:
            if weight.grad is not None:
                by_shape[weight.shape].append(weight)
        for weights in by_shape.values():
            directions = torch.stack([self._direction(weight) for weight in weights])
            size = 0.2 * group["lr"] * max(directions.shape[1:]) ** 0.5
            for weight, update in zip(
                weights, orthogonalise(directions.to(self.dtype)), strict=True
            ):
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                _channels_last(weight).sub_(
                    update.reshape(_channels_last(weight).shape), alpha=size
                )

    def _direction(self, weight: Tensor) -> Tensor:
        state, gradient = self.state[weight], weight.grad
        assert gradient is not None
        if not state:
            state["momentum"] = torch.zeros_like(weight)
        state["momentum"].lerp_(gradient, 1 - MOMENTUM)
        return _channels_last(gradient.lerp(state["momentum"], MOMENTUM)).flatten(1)


def _channels_last(weight: Tensor) -> Tensor:
    """View a kernel in the order it is stored. The order of a matrix's columns does not matter."""
    return weight.movedim(1, -1)
