"""Sums over square neighbourhoods of two fields, from their summed-area tables."""

from __future__ import annotations

import numpy as np
from numba import njit

OUTSIDE = -1
# Whole numbers add up exactly, so a neighbourhood with no event has none, whatever lies around it.
QUANTA = 2.0**26


@njit(nogil=True)
def compare_neighbourhoods(
    ours: np.ndarray,
    theirs: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    boxes: np.ndarray,
) -> np.ndarray:
    """Return (box, 2, field, row, column): the product of two fractions, and their sum of squares.

    The fields are (field, row, column). `rows` and `columns` list those in order, with an equal
    margin at each end that goes round or is OUTSIDE. The result is in that order, without it.
    """
    fields, height, width = ours.shape
    out = np.empty((len(boxes), 2, fields, height, width))
    first = np.zeros((len(rows) + 1, len(columns) + 1))
    second = np.zeros_like(first)
    for field in range(fields):
        for i, row in enumerate(rows):
            a = b = 0.0
            for j in range(len(columns)):
                if row != OUTSIDE and columns[j] != OUTSIDE:
                    place = np.uintp(field), np.uintp(row), np.uintp(columns[j])
                    a, b = a + np.rint(ours[place] * QUANTA), b + np.rint(theirs[place] * QUANTA)
                here, above = (np.uintp(i + 1), np.uintp(j + 1)), (np.uintp(i), np.uintp(j + 1))
                first[here], second[here] = first[above] + a, second[above] + b
        for box in range(len(boxes)):
            tall, wide = boxes[box, 0], boxes[box, 1]
            top = (len(rows) - height) // 2 - tall // 2
            left = (len(columns) - width) // 2 - wide // 2
            scale = 1 / (QUANTA * tall * wide)
            for i in range(height):
                products, squares = out[box, 0, field, i], out[box, 1, field, i]
                _box_means(first[top + i], first[top + i + tall], left, wide, scale, products)
                _box_means(second[top + i], second[top + i + tall], left, wide, scale, squares)
                for j in range(width):
                    a, b = products[j], squares[j]
                    products[j], squares[j] = a * b, a * a + b * b
    return out


@njit(nogil=True)
def _box_means(
    upper: np.ndarray, lower: np.ndarray, left: int, wide: int, scale: float, out: np.ndarray
) -> None:
    for j in range(len(out)):
        west, east = np.uintp(left + j), np.uintp(left + j + wide)
        out[j] = ((lower[east] - lower[west]) - (upper[east] - upper[west])) * scale
