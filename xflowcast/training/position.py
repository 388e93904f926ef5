"""How far a fit has come, and whether its stage still gains."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from xflowcast.model.parts import LogEntry

LEAST_PATIENCE, PATIENCE_SHARE = 200, 0.35
# A flow-matching loss is mostly noise that no model can remove, so it looks flat while the flow
# still learns. A flat loss gets the updates that show it so many values, up to a limit.
FLAT_VALUES, MOST_PATIENCE = 2**20, 2000
LEAST_GAIN = 1e-4
OVERFIT = 0.005  # of the validation loss over its best, which is about half a percent of CRPS


@dataclass
class Position:
    """With the tensors, this is all that a checkpoint needs."""

    stage: int = 0
    updates: int = 0
    best_loss: float = math.inf
    best_updates: int = 0
    stage_seconds: float = 0.0
    seconds: float = 0.0
    passes: int = 0  # examples through the main network, in all stages
    log: list[LogEntry] = field(default_factory=list)
    setbacks: int = 0  # times that this stage overfitted, and went back to its best weights
    setback_updates: int = 0
    update_seconds: float = 0.0  # in all stages

    def has_stalled(self, patience: float = 0) -> bool:
        waited = self.updates - max(self.best_updates, self.setback_updates)
        return waited > max(patience, LEAST_PATIENCE, PATIENCE_SHARE * self.updates)

    def has_overfitted(self) -> bool:
        return self.has_stalled() and (self.log[-1].validation_loss or 0) > self.best_loss + OVERFIT

    def has_converged(self, values: int) -> bool:
        """`values` are those that one update learns from."""
        return self.has_overfitted() or self.has_stalled(min(FLAT_VALUES / values, MOST_PATIENCE))

    def is_best(self, score: float) -> bool:
        return score < self.best_loss - LEAST_GAIN
