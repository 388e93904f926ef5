"""Figures, with matplotlib."""

from xflowcast.plots.fields import plot_maps, plot_spaghetti, plot_stamps
from xflowcast.plots.plume import plot_plume
from xflowcast.plots.results import plot

__all__ = ["plot", "plot_maps", "plot_plume", "plot_spaghetti", "plot_stamps"]
