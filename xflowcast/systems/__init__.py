"""Simulators that return labelled Datasets, for trying things with no data at hand."""

from xflowcast.systems.channel import zonal_jet

__all__ = ["zonal_jet"]
