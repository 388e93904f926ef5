"""The default method's own arguments to `fit`."""

from __future__ import annotations

from dataclasses import dataclass

from xflowcast import limits
from xflowcast.methods.linear.method import LinearOptions
from xflowcast.methods.parts.regulariser import Regularisation


@dataclass
class FlowOptions(Regularisation, LinearOptions):
    distil: bool = False
    advect: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.distil = limits.check_flag("distil", self.distil)
        if self.advect is not None:
            self.advect = limits.check_flag("advect", self.advect)
