"""The variogram score of each of many fields.

Every pair of N points is a point and the one k places on, counted round the end, for some k up to
N / 2. Each such offset is a run through memory, and a spread of offsets is a fair sample of pairs.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numba import njit

from xflowcast.scores.kernels.lanes import WIDTH, absolute, cast, filled, load, root, select, store

LEAST_OFFSETS = 32
RUN = 16 * WIDTH  # points whose members stay in cache while every offset is tried
GOLDEN = 0.6180339887498949


@lru_cache(maxsize=1024)
def offsets(points: int, pairs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return offsets that give about `pairs` pairs or else all, and how many each stands for."""
    half = points // 2
    count = min(max(pairs // points, LEAST_OFFSETS), half)
    # One from each equal share, at places that no length of a grid's rows falls in step with.
    chosen = 1 + (
        (np.arange(count) + np.arange(count) * GOLDEN % 1) * half // max(count, 1)
    ).astype(int)
    return chosen, np.where(2 * chosen == points, 1, 2) * half / max(count, 1)


def variogram(
    members: np.ndarray,
    truth: np.ndarray,
    weights: np.ndarray,
    order: float,
    fair: bool,
    pairs: int,
) -> float:
    """Score one field of (member, point), skipping members that are NaN at either of a pair."""
    size = len(truth)
    # With the points twice over, and a margin for the last lanes, no run has to wrap.
    twice = np.empty((len(members) + 1, (2 * size // WIDTH + 2 | 1) * WIDTH), members.dtype)
    twice[:-1, :size], twice[-1, :size] = members, truth
    twice[:, size : 2 * size], twice[:, 2 * size :] = twice[:, :size], 0
    margin = np.zeros(WIDTH)
    first, second = np.concatenate([weights, margin]), np.concatenate([weights, weights, margin])
    return float(_variogram(twice, size, first, second, *offsets(size, pairs), order, fair))


@njit(nogil=True)
def _variogram(
    values: np.ndarray,
    size: int,
    first_weights: np.ndarray,
    second_weights: np.ndarray,
    offsets: np.ndarray,
    shares: np.ndarray,
    order: float,
    fair: bool,
) -> float:
    members, pitch = len(values) - 1, values.shape[1]
    zero, one = filled(values, 0.0), filled(values, 1.0)
    spare, totals = np.empty(WIDTH, values.dtype), np.zeros(WIDTH)
    for run in range(0, size, RUN):
        for n in range(len(offsets)):
            for point in range(run, min(run + RUN, size), WIDTH):
                total, squares, count = zero, zero, zero
                for member in range(members + 1):  # the last is the truth
                    here = member * pitch + point
                    distance = absolute(load(values, here) - load(values, here + offsets[n]))
                    if order == 0.5:
                        distance = root(distance)
                    elif order != 1:
                        store(spare, 0, distance)
                        for lane in range(WIDTH):
                            spare[lane] **= order
                        distance = load(spare, 0)
                    if member < members:
                        is_there = distance == distance
                        distance = select(is_there, distance, zero)
                        total, count = total + distance, count + select(is_there, one, zero)
                        squares = squares + distance * distance
                mean = total / count
                term = (mean - distance) * (mean - distance)
                if fair:
                    noise = (squares / count - mean * mean) / (count - one)
                    term = term - select(one < count, noise, zero)
                weight = load(first_weights, point) * load(second_weights, point + offsets[n])
                term = select(zero < count, term, zero)
                store(
                    totals,
                    0,
                    load(totals, 0) + cast(totals, term) * weight * filled(totals, shares[n]),
                )
    return float(totals.sum())
