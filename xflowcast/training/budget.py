"""How long training may go on."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Real

import numpy as np

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.labels.step import parse_seconds

TimeLike = str | float | timedelta | np.timedelta64


@dataclass(frozen=True)
class Budget:
    """Seconds from `began`, and updates for each stage. Either may be infinite."""

    began: float
    seconds: float
    updates: float

    @classmethod
    def start(cls, max_time: TimeLike | None, max_steps: int | None) -> Budget:
        if max_time is None:
            seconds = math.inf
        elif isinstance(max_time, Real) and not isinstance(max_time, bool | np.timedelta64):
            seconds = float(max_time)
        else:
            seconds = parse_seconds(max_time, "max_time")
        if not seconds > 0:
            raise InputError(f"Expected a positive max_time, such as '5min', but got {max_time!r}.")
        updates = (
            math.inf
            if max_steps is None
            else limits.check_count("max_steps", max_steps, limits.LABEL)
        )
        return cls(time.monotonic(), seconds, updates)

    @property
    def is_open(self) -> bool:
        return self.seconds == self.updates == math.inf

    @property
    def is_timed(self) -> bool:
        """Whether time alone ends the fit."""
        return self.seconds < self.updates == math.inf

    @property
    def spent(self) -> float:
        return time.monotonic() - self.began

    @property
    def left(self) -> float:
        return self.seconds - self.spent

    def portion(self, share: float) -> Budget:
        """Return a share of the time that is left, starting now."""
        return replace(self, began=time.monotonic(), seconds=max(self.left * share, 1e-9))

    def resumed(self, spent: float) -> Budget:
        """Count time that an earlier process spent on the same work."""
        return replace(self, began=self.began - spent)

    def progress(self, updates: int) -> float:
        """Return the share that is used, from 0 to 1.

        With both limits, time counts only once half of it is gone. A fit that ends well within
        its time then follows its updates alone, and is repeatable.
        """
        timed = self.spent / self.seconds
        return min(
            max(updates / self.updates, timed if self.updates == math.inf else 2 * timed - 1), 1.0
        )
