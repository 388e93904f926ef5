"""Simulators that return labelled Datasets, for trying things with no data at hand."""

from xflowcast.systems.basin import shallow_water
from xflowcast.systems.channel import zonal_jet
from xflowcast.systems.digits import moving_digits
from xflowcast.systems.lorenz import lorenz63, lorenz96
from xflowcast.systems.observing import observe
from xflowcast.systems.oscillators import lotka_volterra, pendulum
from xflowcast.systems.tank import density_flow

__all__ = [
    "density_flow",
    "lorenz63",
    "lorenz96",
    "lotka_volterra",
    "moving_digits",
    "observe",
    "pendulum",
    "shallow_water",
    "zonal_jet",
]


def __dir__() -> list[str]:
    return __all__
