"""Small networks for what a regression leaves: one for each fold, which judges it.

They are too small to need torch. Their mean serves for new cases.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xflowcast.statistical.folds import FOLDS

WIDTH, BATCH, RATE, DECAY = 48, 256, 5e-3, 0.1
ROUND, MOST_ROUNDS, PATIENCE = 100, 20, 2  # updates between tests, and rounds with no gain
MEMORY = 0.97  # of the running mean of the weights, which is what is tested and kept
MOST_TESTED = 2**13  # cases of each fold
LEAST_GAIN, CAUTION = 0.003, 2.0  # of the squared error, and its standard errors
CACHED_CASES = 2**13


@dataclass(frozen=True)
class Perceptrons:
    """One hidden layer of rectifiers: (fold, input, unit), (fold, 1, unit) and (fold, unit, 1)."""

    first: np.ndarray
    offsets: np.ndarray
    last: np.ndarray

    def hidden(self, inputs: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(inputs @ self.first + self.offsets, 0))

    def each(self, inputs: np.ndarray) -> np.ndarray:
        """Return (fold, case), given (case, input) or (fold, case, input)."""
        parts = np.array_split(inputs, inputs.shape[-2] // CACHED_CASES + 1, -2)
        return np.concatenate([(self.hidden(part) @ self.last)[..., 0] for part in parts], -1)

    def gradients(self, inputs: np.ndarray, targets: np.ndarray) -> list[np.ndarray]:
        """Return those of half the mean squared error, given (fold, case, ...)."""
        hidden = self.hidden(inputs)
        misses = (hidden @ self.last - targets[..., None]) / targets.shape[-1]
        back = misses * self.last.mT * (hidden > 0)
        return [inputs.mT @ back, back.sum(1, keepdims=True), hidden.mT @ misses]


def fit_perceptrons(
    inputs: np.ndarray, targets: np.ndarray, folds: np.ndarray
) -> Perceptrons | None:
    """Fit (case, input) to (fold, case) of about unit size. Return None unless they surely gain."""
    random, lanes = np.random.default_rng(0), np.arange(FOLDS)[:, None]
    held, rests = ([np.flatnonzero((folds == n) == x) for n in range(FOLDS)] for x in (True, False))
    if not all(map(len, held)):
        return None
    count = min(max(map(len, held)), MOST_TESTED)
    tested = np.stack([np.resize(random.permutation(cases), count) for cases in held])
    weights = [
        random.standard_normal((FOLDS, inputs.shape[1], WIDTH), "f4") / inputs.shape[1] ** 0.5,
        random.standard_normal((FOLDS, 1, WIDTH), "f4") / 2,
        np.zeros((FOLDS, WIDTH, 1), "f4"),
    ]
    momenta, squares = ([np.zeros_like(x) for x in weights] for _ in range(2))
    averages, best, found = [x.copy() for x in weights], np.zeros(FOLDS), None
    actual, idle = targets[lanes, tested], 0
    for number in range(MOST_ROUNDS):
        batches = np.stack([random.choice(cases, (ROUND, BATCH)) for cases in rests], 1)
        for step, batch in enumerate(batches, 1 + number * ROUND):
            slopes = Perceptrons(*weights).gradients(inputs[batch], targets[lanes, batch])
            for state in zip(weights, slopes, momenta, squares, averages, strict=True):
                _update(step, *state)
        trial = Perceptrons(*(x.copy() for x in averages))
        gains = (actual**2 - (actual - trial.each(inputs[tested])) ** 2).mean(1) / (
            actual**2
        ).mean()
        idle = 0 if gains.mean() > best.mean() + LEAST_GAIN / 10 else idle + 1
        if not idle:
            best, found = gains, trial
        if idle == PATIENCE:
            break
    return found if best.mean() > max(LEAST_GAIN, CAUTION * best.std(ddof=1) / FOLDS**0.5) else None


def _update(step: int, *state: np.ndarray) -> None:
    """Take a step of AdamW, in place."""
    weight, slope, momentum, square, average = state
    momentum += 0.1 * (slope - momentum)
    square += max(0.01, 1 / step) * (slope**2 - square)
    weight -= RATE * (momentum / (np.sqrt(square) + 1e-8) + DECAY * weight)
    average += (1 - MEMORY) * (weight - average)
