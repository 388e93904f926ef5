"""What a method is built from: its network, its own options, and any of the user's code."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from torch import Tensor, nn

from xflowcast.errors import InputError
from xflowcast.networks.config import NetworkConfig
from xflowcast.networks.shape import NetworkShape

Operator = Callable[[Tensor], Tensor]


@dataclass
class MethodOptions:
    """A method's keyword arguments to `fit`. Subclasses check them in ``__post_init__``."""

    def __post_init__(self) -> None:
        pass

    @classmethod
    def parse(cls, method: str, given: Mapping[str, Any]) -> Self:
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(
                f"fit has no argument {unknown[0]!r} for method={method!r}, whose own options are "
                f"{known}. Check the spelling, or the method."
            )
        return cls(**given)

    def changed(self) -> dict[str, Any]:
        """Return the options that differ from their defaults."""
        defaults = vars(type(self)())
        return {name: value for name, value in vars(self).items() if value != defaults[name]}


@dataclass(frozen=True)
class Reference:
    """The shape of the direct model that a method leans on."""

    leads: int
    network: NetworkConfig


@dataclass(frozen=True)
class MethodConfig:
    network: NetworkConfig
    options: Any
    reference: Reference | None = None
    module: nn.Module | None = None
    operator: Operator | None = None

    def build(self, sizes: NetworkShape) -> nn.Module:
        """Return the main network."""
        return self.network.build(sizes, self.module)
