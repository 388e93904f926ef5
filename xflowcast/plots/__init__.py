"""Figures, with matplotlib, and tables, with pandas."""

from xflowcast.plots.fields import plot_maps, plot_spaghetti, plot_stamps
from xflowcast.plots.meteogram import plot_meteogram, plot_plume
from xflowcast.plots.results import plot
from xflowcast.plots.tables import table, to_dataframe

__all__ = [
    "plot",
    "plot_maps",
    "plot_meteogram",
    "plot_plume",
    "plot_spaghetti",
    "plot_stamps",
    "table",
    "to_dataframe",
]
