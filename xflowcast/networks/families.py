"""The built-in networks. A new one is one file, and one entry here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import nn

from xflowcast.networks.feedforward import Feedforward
from xflowcast.networks.graph import Graph
from xflowcast.networks.lstm import LSTM, ConvLSTM
from xflowcast.networks.mlp import MLP
from xflowcast.networks.resnet import ResNet
from xflowcast.networks.tcn import TCN
from xflowcast.networks.unet import UNet
from xflowcast.networks.vit import ViT

NARROW, WIDE = (16, 24, 32, 48, 64, 96, 128, 192), (64, 128, 256, 512)


@dataclass(frozen=True)
class Family:
    """A network at every size.

    `weights`, and the `operations` to train on one example, are per squared width at the default
    `depth`. On a grid, or `by_point`, operations are also per point.
    """

    build: Callable[..., nn.Module]
    on_grid: bool
    widths: tuple[int, ...]
    depth: int
    weights: int
    operations: int
    by_point: bool = False


FAMILIES = {
    "unet": Family(UNet, True, NARROW, 1, 330, 600),
    "resnet": Family(ResNet, True, NARROW, 6, 1900, 1100),
    "resnet_no_skip": Family(partial(ResNet, skips=False), True, NARROW, 6, 1900, 1100),
    "convlstm": Family(ConvLSTM, True, NARROW, 2, 150, 3000),
    "vit": Family(ViT, True, (32, *WIDE), 4, 50, 100),
    "graph": Family(Graph, False, (16, 24, 32, 48, 64, 96, 128), 3, 10, 200, by_point=True),
    "mlp": Family(MLP, False, WIDE, 3, 6, 40),
    "feedforward": Family(Feedforward, False, (32, *WIDE), 3, 3, 20),
    "tcn": Family(TCN, False, (32, *WIDE), 3, 12, 400),
    "lstm": Family(LSTM, False, (32, *WIDE), 2, 16, 400),
}
PRESETS: dict[str, dict[str, Any]] = {
    "attention_unet": {"name": "unet", "attention": True, "depth": 2, "dropout": 0.1}
}


def compile_networks(owner: nn.Module) -> None:
    """Compile the built-in networks inside a module, in place. A copy of it is not compiled."""
    built_in = tuple(getattr(family.build, "func", family.build) for family in FAMILIES.values())
    for module in owner.modules():
        if isinstance(module, built_in):  # type: ignore[arg-type]
            module.compile()
