"""The unknown values of a record, given the known ones and an autoregression.

Each value's regression is one equation, and each noisy observation is another. Their least-squares
solution is the mean that a Kalman smoother gives. With standard noise added to each equation, it is
an exact draw (Papandreou and Yuille 2010). Time and memory grow in proportion to the record.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from xflowcast.statistical import least_squares
from xflowcast.statistical.autoregression import Autoregression
from xflowcast.statistical.least_squares import Rows

TOLERANCE = 0.01
ROUGHLY = 0.05  # the tolerance of a draw that is only learned from
# How much a later frame's equation counts in the preconditioner. It says mostly what the value's
# own equation says, so counting it whole would make smooth patterns too stiff.
LATER = 0.15
FLOOR = 1e-6  # keeps a mean that fades in a long gap from denormal numbers, which are slow


def smooth(
    law: Autoregression,
    values: np.ndarray,
    age: np.ndarray,
    noise: np.ndarray | None = None,
    error: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
) -> np.ndarray:
    """Return (unknown, draw), in the order of the NaN in (frame, value).

    `values` may have a last axis of draws too, if all of them lack the same values.
    `noise` is (frame, value, draw), and is overwritten. A draw with no noise is the mean. Given
    (frame, value) of the observations' `error`, every value is unknown, and `noise` is twice as
    long: the second half is for the observations.
    """
    records = values.reshape(values.shape[0] * values.shape[1], -1).T
    is_missing = np.isnan(records[0])
    is_unknown = is_missing | (error is not None)
    own = np.flatnonzero(is_unknown)
    number = np.where(is_unknown, np.cumsum(is_unknown) - 1, -1).astype("i4")
    weight = np.empty(0) if error is None else np.where(is_missing, 0, 1 / error.ravel())
    parents, ages = law.parents, age.clip(max=law.lags).astype("i8")
    shared, wanted = (parents.index, parents.lag, law.weights, law.size, ages), []
    for record in records:
        known = np.where(is_missing, 0, record).astype("f4")
        matrix, sums, diagonal = _equations(*shared, known, number, weight.astype("f4"))
        wanted.append(sums + FLOOR)
    targets = np.stack(wanted, 1)
    if noise is not None:
        noise = noise.reshape(len(targets), -1)
        targets = np.add(noise, targets, out=noise)
    return least_squares.solve(matrix, targets, own, diagonal[: len(own)], tolerance)


def relearned(
    law: Autoregression,
    values: np.ndarray,
    age: np.ndarray,
    rng: np.random.Generator,
    error: np.ndarray | None = None,
) -> tuple[Autoregression, np.ndarray]:
    """Draw the unknown values, and fit the law to the whole: one round of stochastic EM.

    Also return the values with that draw in place.
    """
    whole, seen = values.copy(), ~np.isnan(values)
    if error is not None or not seen.all():
        noise = rng.standard_normal((values.size * (1 + (error is not None)), 1), "f4")
        whole[~seen | (error is not None)] = smooth(law, values, age, noise, error, ROUGHLY)[:, 0]
    return law.fitted(whole, seen, age), whole


@njit(nogil=True, error_model="numpy")
def _equations(
    index: np.ndarray,
    lag: np.ndarray,
    weights: np.ndarray,
    size: np.ndarray,
    ages: np.ndarray,
    values: np.ndarray,
    number: np.ndarray,
    observed: np.ndarray,
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Return the terms in the unknowns, what they should add up to, and a diagonal for `solve`."""
    (width, parents), rows = index.shape, len(values) + len(observed)
    ends, wanted = np.zeros(rows + 1, np.uintp), np.zeros(rows, np.float32)
    columns = np.empty(len(values) * (parents + 2), np.uint32)
    entries, diagonal, count = np.empty(len(columns), np.float32), np.zeros_like(values), 0
    for row in range(len(values)):
        value, age = row % width, ages[row // width]
        for parent in range(parents + 1):
            place, entry, share = row, 1 / size[age, value], 1.0
            if parent < parents:
                place += index[value, parent] - value - lag[parent] * width
                entry *= -weights[age, value, parent]
                share = (number[row] < 0) * (LATER if lag[parent] else 1.0)
            if entry != 0 and number[place] < 0:
                wanted[row] -= entry * values[place]
            elif entry != 0:
                columns[count], entries[count] = number[place], entry
                diagonal[number[place]] += share * entry * entry
                count += 1
        ends[row + 1] = count
    for place in range(len(observed)):
        row, entry = len(values) + place, observed[place]
        columns[count], entries[count], wanted[row] = place, entry, entry * values[place]
        diagonal[place] += entry * entry
        count += 1
        ends[row + 1] = count
    return Rows(ends, columns[:count], entries[:count]), wanted, diagonal
