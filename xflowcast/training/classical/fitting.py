"""The classical forecast of a record, from its regressions to its noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
import torch
from torch import Tensor

from xflowcast.hardware.memory import release_freed_memory
from xflowcast.labels.matching import ABSENT
from xflowcast.methods.flow.classical import Classical
from xflowcast.methods.flow.regression import Origin
from xflowcast.methods.parts.config import ClassicalShape
from xflowcast.packing.archive import Archive
from xflowcast.packing.clock import Term
from xflowcast.training.classical.errors import set_sizes, set_weights
from xflowcast.training.classical.excerpt import (
    FOLDS,
    PIECE_VALUES,
    Excerpt,
    Stretches,
    contiguous_folds,
)
from xflowcast.training.classical.modes import Pairs, fit_modes, set_patterns
from xflowcast.training.classical.own_past import fit_own_past
from xflowcast.training.data.thinning import evenly, spread_blocks
from xflowcast.training.postprocessing import independent_points

# Each array is held to about so many values, between a least and a most along its first axis.
LEAD_VALUES, LEADS = 2**20, (2, 24)
BYTES_FOR_A_LEAD_VALUE = 512  # with more memory than the default, a large state gets more leads
MODE_VALUES, MODES = 2**21, (8, 200)
FRAME_VALUES, MOST_FRAMES = 2**20, 1024
ERROR_VALUES, ERRORS = 2**20, (16, 256)
OWN_VALUES = 2**14  # the largest state whose points each have their own coefficients
TARGET_VALUES = 2**24
FRAMES_FOR_A_LEAD, LEAST_PAIRS = 8, 0.3  # the second is a share of the pairs one step apart
START_VALUES, LEAST_STARTS = 2**23, (16, 64)
# Measured work for one start and lead, in a network's operations: for a value, for a pair of modes.
VALUE_OPERATIONS, MODE_OPERATIONS = 5000, 100
FRAME_OPERATIONS = 10_000  # estimated for a value, whatever the leads
SAMPLE_OPERATIONS, SAMPLES = 8e6, (2**11, 2**16)  # the same for a sample of the error's law


def choose_shape(archive: Archive, modes: int | None, memory: int) -> ClassicalShape:
    """Size the classical forecast from labels alone."""
    layout, values = archive.layout, prod(archive.layout.state_shape)
    room = max(LEAD_VALUES, memory // BYTES_FOR_A_LEAD_VALUE)
    most = int(min(np.clip(room // values, *LEADS), max(len(archive) // FRAMES_FOR_A_LEAD, 1)))
    some = evenly(np.arange(archive.shape[1]), 2048)
    pairs = (archive.neighbours(np.arange(1, most + 1), of=some)[0][..., 0] != ABSENT).sum(0)
    leads = (
        max(int(np.cumprod(pairs > LEAST_PAIRS * pairs[0]).sum()) // layout.horizon, 1)
        * layout.horizon
    )
    length = layout.history + leads
    affordable = int(np.clip(MODE_VALUES // values, *MODES))
    return ClassicalShape(
        leads=leads,
        modes=min(modes or affordable, values, max(len(archive) // 2, 1)),
        frames=min(max(min(FRAME_VALUES // values, MOST_FRAMES), 4 * length), len(archive)) + 1,
        errors=min(int(np.clip(ERROR_VALUES // values, *ERRORS)), len(archive)),
        by_point=values <= OWN_VALUES,
    )


def least_operations(shape: ClassicalShape, archive: Archive) -> float:
    """Return the work of the smallest fit, from reading its frames to its verdict."""
    values = prod(archive.layout.state_shape)
    starts = min(_least_starts(values), len(archive))
    return starts * values * (VALUE_OPERATIONS * shape.leads + FRAME_OPERATIONS)


def _least_starts(values: int) -> int:
    return int(np.clip(START_VALUES // values, *LEAST_STARTS))


@dataclass(frozen=True)
class OutOfFold:
    """The regressions' errors at each of `rows`, by the fit that has not seen its fold."""

    classical: Classical
    excerpt: Excerpt
    rows: np.ndarray
    folds: np.ndarray
    own: Tensor
    modes: Tensor | None = None

    def __call__(
        self, chosen: np.ndarray, leads: slice
    ) -> Iterator[tuple[np.ndarray, Stretches, Tensor]]:
        regression = self.classical.regression
        for at, piece in self.excerpt.pieces(self.rows[chosen], self.folds[chosen], leads):
            error, own = piece.change.clone(), self.own[self.folds[chosen[at[0]]], leads]
            for n, predictor in enumerate(regression.local_predictors(piece.origin).unbind(1)):
                error.addcmul_(predictor[:, None], own[:, n], value=-1)
            if self.modes is not None:
                error -= regression.field_of(self.modes[chosen[at], leads])
            yield at, piece, error.mul_(piece.seen)


@torch.no_grad()
def fit_classical(
    classical: Classical,
    excerpt: Excerpt,
    terms: list[Term],
    held_out: np.ndarray,
    operations: float,
    iterations: int,
) -> dict[str, Tensor]:
    """Fit in place without the `held_out` frames, and return the weights that they would change."""
    regression, shape, static = classical.regression, classical.shape, excerpt.static
    each = VALUE_OPERATIONS * static.active.numel() + MODE_OPERATIONS * shape.modes**2
    affordable = operations / (shape.leads * each)
    count = min(
        affordable,
        TARGET_VALUES / (shape.leads * shape.modes),
        TARGET_VALUES / static.active.numel(),
    )
    rows = evenly(excerpt.starts, int(max(count, _least_starts(static.active.numel()))))
    folds = _folds(excerpt, rows, held_out)
    set_patterns(regression, excerpt)
    own = fit_own_past(regression, excerpt, rows, folds)

    predictors = torch.empty(len(rows), regression.remote.shape[1])
    left = torch.empty(len(rows), shape.leads, shape.modes)
    for at, piece, error in OutOfFold(classical, excerpt, rows, folds, own)(
        np.arange(len(rows)), slice(None)
    ):
        predictors[at], left[at] = (
            regression.modal_predictors(piece.origin),
            regression.modes_of(error),
        )
    seen = torch.from_numpy(excerpt.around[rows, static.history :] != ABSENT)
    cyclic = static.cycle.flatten(1).any(1) & ~torch.tensor([term.trend for term in terms])
    clock = excerpt.clock[rows][:, cyclic]
    remote, modes = fit_modes(Pairs(predictors, left, seen, clock), excerpt.frames[rows], folds)

    release_freed_memory()
    errors = OutOfFold(classical, excerpt, rows, folds, own, modes)
    _set_errors(classical, set_sizes(classical.error_law, excerpt, rows, errors, terms))
    release_freed_memory()
    _set_stretches(classical, excerpt)
    independent = independent_points(static, classical.anomalies)
    samples = int(np.clip(operations / SAMPLE_OPERATIONS, *SAMPLES))
    set_weights(classical.error_law, excerpt, rows, errors, independent, samples, iterations)

    whole = _install(classical, own[FOLDS], remote[1])
    if len(held_out):
        _install(classical, own[FOLDS - 1], remote[0])
    return whole


def _folds(excerpt: Excerpt, rows: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """The last fold is the starts that are held out, or else the last part of the record."""
    is_held = np.isin(excerpt.frames[rows], held_out)
    if not is_held.any():
        return contiguous_folds(len(rows))
    folds = np.full(len(rows), FOLDS - 1)
    folds[~is_held] = contiguous_folds(int((~is_held).sum()), FOLDS - 1)
    return folds


def _alive(frames: Tensor, classical: Classical) -> Tensor:
    """Put white noise at the active points of (frame, value) that happen not to vary in it."""
    is_still = (frames.amax(0) == frames.amin(0)) & (classical.static.active.flatten() > 0)
    frames[:, is_still] = 1e-2 * torch.randn(len(frames), int(is_still.sum()))
    return frames


def _set_errors(classical: Classical, first: Tensor) -> None:
    kept = first[evenly(np.arange(len(first)), classical.shape.errors)].nan_to_num_().flatten(1)
    torch.nn.functional.normalize(
        _alive(kept, classical), dim=0, out=classical.errors.zero_()[: len(kept)]
    )


def _set_stretches(classical: Classical, excerpt: Excerpt) -> None:
    """Keep a few long runs of frames, in which the stretches overlap."""
    starts, room = excerpt.starts, classical.shape.frames - 1
    lacking, length = (excerpt.around[starts] == ABSENT).sum(1), excerpt.around.shape[1]
    starts = starts[lacking <= np.quantile(lacking, 0.25)]
    runs = max(room // (4 * length), 1)
    around = excerpt.around[starts[spread_blocks(len(starts), runs, room // runs - length + 1)]]
    if not len(around):
        around = excerpt.around[starts]
    around = np.maximum.accumulate(around, 1)  # an absent frame repeats the one before
    first_uses = np.sort(np.unique(around, return_index=True)[1])
    around = around[: first_uses[room] // length if len(first_uses) > room else room]
    rows, index = np.unique(around, return_inverse=True)
    anomalies = excerpt.anomalies(rows, excerpt.static.cycle).nan_to_num_().flatten(1)
    anomalies *= excerpt.recency[rows, None].sqrt()
    classical.anomalies.zero_()[: len(rows)] = _alive(anomalies, classical)
    # Spare stretches read the last row, which stays 0.
    classical.stretches.fill_(room)[: len(around)] = torch.from_numpy(index.reshape(around.shape))


def _install(classical: Classical, own: Tensor, remote: Tensor) -> dict[str, Tensor]:
    """Put regressions in place, measure their errors on surrogates, and return all that changed."""
    static, regression = classical.static, classical.regression
    regression.own.copy_(own)
    regression.remote.copy_(remote)
    squares = torch.zeros_like(classical.surrogate_size)
    used = classical.stretches[classical.stretches[:, 0] < classical.shape.frames - 1]
    for rows in used.split(max(PIECE_VALUES // squares.numel(), 1)):
        frames = classical.anomalies[rows].unflatten(2, static.active.shape)
        past, future = frames.tensor_split([static.history], 1)
        clock = torch.zeros(len(rows), len(static.cycle))
        origin = Origin.of(past, torch.ones(past.shape[:2]), clock)
        squares += (future - regression.from_own_past(origin, slice(None))).square().sum(0)
    classical.surrogate_size.copy_(squares.sqrt().clamp(min=1e-12))
    changed = ("regression.own", "regression.remote", "surrogate_size")
    return {name: classical.get_buffer(name).clone() for name in changed}
