"""Read back what a figure shows."""

import matplotlib.pyplot as plt
import pytest
from cases import ensemble

NAME = "a$b^$"  # bad mathematics, if matplotlib were to read it as that


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


def pair(**sizes):
    return tuple(array.rename(NAME) for array in ensemble(**sizes))


def shaded(panel):
    return panel.collections[0].get_array().data


def ticks(axis):
    """Return the labels of the ticks in view, by position."""
    low, high = sorted(axis.get_view_interval())
    both = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    return {float(x): label.get_text() for x, label in both if low <= x <= high}


def legend(place):
    box = place.legends[0] if hasattr(place, "legends") else place.get_legend()
    return [text.get_text() for text in box.get_texts()]


def assert_nothing_is_clipped(figure):
    figure.draw_without_rendering()
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.01
