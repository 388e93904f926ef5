"""Weight updates, and a running average of the weights."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from xflowcast.training.muon import Muon

WARM_UP = 20
DECAY_SHARE = 0.7
AVERAGED_SHARE = 0.08  # of the updates so far
_OUTER_LAYERS = ("head", "maps", "log_scale", "linear")


class Optimiser:
    """Muon for hidden layers and AdamW for the rest, on one schedule."""

    def __init__(self, module: nn.Module, rate: float, decay: float, dtype: torch.dtype) -> None:
        named = {name: p for name, p in module.named_parameters() if p.requires_grad}
        hidden = [p for name, p in named.items() if _is_hidden(name, p)]
        others = [p for name, p in named.items() if not _is_hidden(name, p)]
        self.rate, self.weights = rate, list(named.values())
        self.average = [weight.detach().clone() for weight in self.weights]
        self.parts: list[torch.optim.Optimizer] = [
            Muon(hidden, lr=rate, weight_decay=decay, dtype=dtype),
            torch.optim.AdamW(others, lr=rate, betas=(0.9, 0.99), weight_decay=0.0, fused=True),
        ]

    def update(self, loss: Tensor, number: int, progress: float) -> bool:
        """Make update `number`, counted from 1. Return False, unchanged, if gradients overflow."""
        for part in self.parts:
            part.zero_grad()
        loss.backward()
        if not nn.utils.clip_grad_norm_(self.weights, 1.0).isfinite():
            return False
        for part in self.parts:
            schedule = min(number / WARM_UP, 1.0) * min((1 - progress) / DECAY_SHARE, 1.0)
            part.param_groups[0]["lr"] = self.rate * schedule
            part.step()
        with torch.no_grad():
            torch._foreach_lerp_(self.average, self.weights, 1 / max(AVERAGED_SHARE * number, 1.0))  # type: ignore[arg-type]
        return True

    @torch.no_grad()
    def assign(self, values: list[Tensor]) -> None:
        for weight, value in zip(self.weights, values, strict=True):
            weight.copy_(value)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Put the averaged weights in place for a while."""
        current = [weight.detach().clone() for weight in self.weights]
        self.assign(self.average)
        try:
            yield
        finally:
            self.assign(current)

    def state(self) -> dict[str, Tensor]:
        tensors = {f"average.{n}": value for n, value in enumerate(self.average)}
        for number, part in enumerate(self.parts):
            for index, values in part.state_dict()["state"].items():
                tensors |= {f"part{number}.{index}.{name}": value for name, value in values.items()}
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        for n, value in enumerate(self.average):
            value.copy_(tensors[f"average.{n}"])
        for number, part in enumerate(self.parts):
            weights = part.param_groups[0]["params"]
            state: dict[int, dict[str, Tensor]] = {}
            for key, value in tensors.items():
                if key.startswith(f"part{number}."):
                    _, index, name = key.split(".")
                    weight = weights[int(index)]
                    # Fused updates walk memory in order, so a state needs its weight's strides.
                    laid_out = (
                        torch.empty_like(weight).copy_(value)
                        if value.shape == weight.shape
                        else value
                    )
                    state.setdefault(int(index), {})[name] = laid_out
            part.load_state_dict(part.state_dict() | {"state": state})


def _is_hidden(name: str, weight: Tensor) -> bool:
    return weight.ndim >= 2 and not set(name.split(".")) & set(_OUTER_LAYERS)
