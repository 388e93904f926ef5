"""Sparse least squares by conjugate gradients, for many right-hand sides at once.

Each right-hand side is a lane of the processor's vectors. Lanes never mix, so a solution does not
depend on those beside it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

MOST_ITERATIONS = 500
LANES = 32

Lanes = tuple[int, ...]  # the compiler knows a tuple's length


class Rows(NamedTuple):
    """A sparse matrix. Row n has the terms from ``ends[n]`` to ``ends[n + 1]``."""

    ends: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


def solve(
    matrix: Rows, targets: np.ndarray, own: np.ndarray, diagonal: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return (unknown, side) that brings the rows nearest to (row, side) of targets.

    Each unknown has its `own` row, which it ends. Those rows are a triangular matrix. With the
    given `diagonal` of the normal equations it preconditions them. The `tolerance` is for the root
    mean square error of the answer, in its own standard deviations.
    """
    sides, answers = targets.shape[1], []
    lanes = (0,) * (1 if sides == 1 else LANES)
    for first in range(0, sides, LANES):
        some = targets[:, first : first + LANES]
        if some.shape[1] < len(lanes):
            some = np.pad(some, ((0, 0), (0, len(lanes) - some.shape[1])))
        some = np.ascontiguousarray(some, "f4")
        answers.append(_iterate(matrix, some, own, diagonal, tolerance, lanes))
    return np.asarray(answers[0] if len(answers) == 1 else np.concatenate(answers, 1))[:, :sides]


def _iterate(
    matrix: Rows,
    targets: np.ndarray,
    own: np.ndarray,
    diagonal: np.ndarray,
    tolerance: float,
    lanes: Lanes,
) -> np.ndarray:
    answer = np.zeros((len(own), len(lanes)), "f4")
    residual, direction, spare = np.zeros((3, *answer.shape), "f4")
    _transposed(matrix, targets, residual, lanes)
    before = np.ones(len(lanes), "f4")
    for _ in range(MOST_ITERATIONS):
        np.copyto(spare, residual)
        _precondition(matrix, own, diagonal, spare, lanes)
        left = _dot(residual, spare)
        going = left > tolerance**2 * len(own)
        if not going.any():
            break
        _turn(direction, spare, going * left / before)
        _normal(matrix, direction, spare, lanes)
        step = going * left / (_dot(direction, spare) + np.float32(1e-30))
        _advance(answer, residual, direction, spare, step)
        before = np.where(going, left, np.float32(1))
    return answer


@intrinsic
def _add(_: Any, out: Any, row: Any, factor: Any, x: Any, source: Any, lanes: Any) -> Any:
    """``out[row] += factor * x[source]``, which the compiler would not vectorise by itself."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), len(lanes))

        def address(n: int) -> Any:
            data = context.make_array(signature.args[n])(context, builder, arguments[n]).data
            return builder.gep(
                builder.bitcast(data, vector.as_pointer()), [arguments[n + 1]], source_etype=vector
            )

        zeros = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), None)
        one = builder.insert_element(vector(None), arguments[2], ir.IntType(32)(0))
        held, given = (builder.load(address(n), align=4, typ=vector) for n in (0, 3))
        scaled = builder.fmul(builder.shuffle_vector(one, one, zeros), given)
        builder.store(builder.fadd(held, scaled), address(0), align=4)

    return types.void(out, types.intp, types.float32, x, types.intp, lanes), build


@njit(nogil=True)
def _transposed(matrix: Rows, x: np.ndarray, out: np.ndarray, lanes: Lanes) -> None:
    ends, columns, entries = matrix
    for row in range(len(x)):
        for term in range(ends[row], ends[row + 1]):
            _add(out, columns[term], entries[term], x, row, lanes)


@njit(nogil=True)
def _normal(matrix: Rows, x: np.ndarray, out: np.ndarray, lanes: Lanes) -> None:
    """Add the product with the matrix of the normal equations."""
    ends, columns, entries = matrix
    total = np.zeros(len(lanes), np.float32)
    for row in range(len(ends) - 1):
        for term in range(ends[row], ends[row + 1]):
            _add(total, 0, entries[term], x, columns[term], lanes)
        for term in range(ends[row], ends[row + 1]):
            _add(out, columns[term], entries[term], total, 0, lanes)
        _add(total, 0, -1, total, 0, lanes)


@njit(nogil=True, error_model="numpy")
def _precondition(
    matrix: Rows, own: np.ndarray, diagonal: np.ndarray, x: np.ndarray, lanes: Lanes
) -> None:
    """Solve two triangular systems in place."""
    ends, columns, entries = matrix
    for unknown in range(len(x) - 1, -1, -1):
        first, last = ends[own[unknown]], ends[own[unknown] + 1] - np.uintp(1)
        share = -entries[last] / diagonal[unknown]
        for term in range(first, last):
            _add(x, columns[term], share * entries[term], x, unknown, lanes)
    for unknown in range(len(x)):
        first, last = ends[own[unknown]], ends[own[unknown] + 1] - np.uintp(1)
        share = -entries[last] / diagonal[unknown]
        for lane in range(len(lanes)):
            x[unknown, lane] *= np.float32(1) / diagonal[unknown]
        for term in range(first, last):
            _add(x, unknown, share * entries[term], x, columns[term], lanes)


@njit(nogil=True)
def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    total = np.zeros(a.shape[1])
    for unknown in range(len(a)):
        for lane in range(a.shape[1]):
            total[lane] += a[unknown, lane] * b[unknown, lane]
    return total.astype(np.float32)


def _turn(direction: np.ndarray, toward: np.ndarray, kept: np.ndarray) -> None:
    """Also clear `toward`."""
    direction *= kept
    direction += toward
    toward.fill(0)


def _advance(
    answer: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    product: np.ndarray,
    step: np.ndarray,
) -> None:
    product *= step
    residual -= product
    answer += np.multiply(direction, step, out=product)
