"""Which network to build, and how large."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

from torch import nn

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.networks.adapter import Adapter
from xflowcast.networks.mlp import MLP
from xflowcast.networks.ports import Ports
from xflowcast.networks.unet import UNet

NetworkLike = str | Mapping[str, Any] | nn.Module | None

WIDTHS = {"unet": (16, 24, 32, 48, 64, 96, 128, 192), "mlp": (64, 128, 256, 512)}
# Both per squared width: weights, and operations to train on one point of one example.
WEIGHTS = {"unet": 330, "mlp": 6}
OPERATIONS = {"unet": 600, "mlp": 40}
EXAMPLES_WANTED = 50_000  # a smaller network that sees this many beats a larger one that cannot
VALUES_PER_WEIGHT = 12
SMALLEST_GRID = 16  # points; on fewer, convolutions see mostly padding


@dataclass(frozen=True)
class Blueprint:
    """A built-in network. With `own`, the user's module takes the main network's place."""

    name: str
    width: int
    attention: bool = False
    dropout: float = 0.0
    own: bool = False

    def __post_init__(self) -> None:
        limits.check_choice("the network", self.name, WIDTHS)
        limits.check_count("width", self.width, limits.WIDTH)
        if not isinstance(self.dropout, int | float) or not 0 <= self.dropout < 1:
            raise InputError(f"Expected dropout from 0 to below 1, but got {self.dropout!r}.")
        # NumPy's numbers are welcome here, but not in JSON.
        vars(self).update(
            width=int(self.width), attention=bool(self.attention), dropout=float(self.dropout)
        )
        if self.attention and self.name != "unet":
            raise InputError(f"Only 'unet' has attention, but got {self.name!r}. Leave it out.")

    def __str__(self) -> str:
        extras = ", attention" * self.attention + f", dropout {self.dropout:g}" * (self.dropout > 0)
        return "your own module" if self.own else f"{self.name}, width {self.width}{extras}"

    @property
    def weight_decay(self) -> float:
        """Dropout is the sign of scarce data, where a strong decay also delays overfitting."""
        return 0.5 if self.dropout else 0.05

    @property
    def gains_from_bfloat16(self) -> bool:
        """Small matrices lose more to conversion than they gain, and a user's layers may fail."""
        return self.name == "unet" and not self.own

    def build(self, ports: Ports, module: nn.Module | None = None) -> nn.Module:
        if module is not None:
            return Adapter(ports, module)
        if self.name == "mlp":
            return MLP(ports, width=self.width, dropout=self.dropout)
        if len(ports.grid) != 2:
            raise InputError(
                "Expected two horizontal dimensions for a U-Net, but the data has "
                f"{len(ports.grid)}. Use network='mlp'."
            )
        return UNet(ports, width=self.width, attention=self.attention, dropout=self.dropout)

    def lighter(self) -> Blueprint:
        """Return a network for the easier job of shaping noise."""
        width = min(self.width, max(self.width // 2, WIDTHS[self.name][0]))
        return Blueprint(self.name, width)


def choose_blueprint(
    network: NetworkLike, grid: tuple[int, ...], values: int, operations: float
) -> Blueprint:
    """Complete a user's choice, given the values to learn from and the arithmetic to spend."""
    if network is None or isinstance(network, nn.Module):
        given: dict[str, Any] = {"own": network is not None}
    elif isinstance(network, str):
        given = {"name": network}
    elif isinstance(network, Mapping) and set(network) <= {"name", "width", "attention", "dropout"}:
        given = dict(network)
    else:
        raise InputError(
            "Expected network to be 'unet', 'mlp', a torch.nn.Module, or a dict with some of "
            f"name, width, attention and dropout, but got {network!r}."
        )
    is_grid = len(grid) == 2 and prod(grid) >= SMALLEST_GRID
    name = limits.check_choice(
        "the network", given.get("name", "unet" if is_grid else "mlp"), WIDTHS
    )
    points = prod(grid) if name == "unet" else 1
    affordable = operations / (EXAMPLES_WANTED * OPERATIONS[name] * points)
    supported = values / (VALUES_PER_WEIGHT * WEIGHTS[name])
    fitting = [width for width in WIDTHS[name] if width**2 <= min(affordable, supported)]
    # When data runs out before time does, the network would learn it by heart.
    dropout = 0.1 if supported < affordable else 0.0
    return replace(Blueprint(name, max(fitting, default=WIDTHS[name][0]), dropout=dropout), **given)
