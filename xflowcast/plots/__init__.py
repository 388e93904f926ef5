"""Figures, with matplotlib."""

from xflowcast.plots.scorecard import plot

__all__ = ["plot"]
