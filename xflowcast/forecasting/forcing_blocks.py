"""From blocks of forcings to what a segment of a forecast reads, with any holes drawn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch

from xflowcast.errors import InputError, warn
from xflowcast.forecasting import noise
from xflowcast.methods.parts.holes import fill_holes
from xflowcast.methods.parts.response import AROUND, UNKNOWN
from xflowcast.model.parts import ModelParts
from xflowcast.model.tensors import as_tensor
from xflowcast.packing.statistics import present_channels

HOLES = 2**61  # numbers their noise apart from that of any step, and of holes in a start
BATCH_VALUES = 2**22


@dataclass(frozen=True)
class ForcingBlocks:
    """Physical values as (start, member or 1, frame, channel, row, column).

    `ahead` begins at the start, and `earlier` ends just before it. `keys` is (start, member).
    """

    parts: ModelParts
    earlier: np.ndarray
    ahead: np.ndarray
    keys: np.ndarray | None

    @classmethod
    def of(
        cls, parts: ModelParts, blocks: Mapping[str, np.ndarray], keys: np.ndarray | None = None
    ) -> ForcingBlocks:
        def shaped(block: np.ndarray) -> np.ndarray:
            has_members = keys is not None and block.ndim == keys.ndim + 4
            return block.reshape(-1, block.shape[-5] if has_members else 1, *block.shape[-4:])

        ahead = shaped(blocks["forcings"])
        earlier = shaped(blocks["earlier"]) if "earlier" in blocks else ahead[:, :1, :0]
        return cls(parts, earlier, ahead, None if keys is None else keys.reshape(len(ahead), -1))

    @property
    def needed(self) -> int:
        """How many frames of `ahead` lie within the forecast."""
        return self.ahead.shape[2] - AROUND * (self.earlier.shape[2] > 0)

    def has_holes(self) -> bool:
        within = (self.earlier, self.ahead[:, :, : self.needed])
        return any((np.isnan(values) & expected_points(self.parts)).any() for values in within)

    def scaled(self, first: int, frames: int, clock: np.ndarray) -> dict[str, np.ndarray]:
        """Return "forcings" and any "responses", from frame `first` on for some more.

        They have a row for each start, or for each of its members if those differ.
        """
        method, before = self.parts.propagator, self.earlier.shape[2]
        steps = np.arange(first - before, first + frames + 1 + AROUND * (before > 0))
        encode = self.parts.statistics.normalisers["forcings"].encode
        past = encode(self.earlier[:, :, min(first, before) :])
        future = encode(self.ahead[:, :, max(steps[0], 0) : steps[-1] + 1])
        beyond = future[:, :, self.needed - max(steps[0], 0) :]
        beyond[np.isnan(beyond)] = UNKNOWN

        draws = self.keys is not None and method.is_stochastic and self.has_holes()
        members = max(past.shape[1], future.shape[1], self.keys.shape[1] if draws else 1)  # type: ignore[union-attr]
        rows, made = np.arange(len(future) * members), dict[str, list[np.ndarray]]()
        size = max(BATCH_VALUES // (len(steps) * future[0, 0, 0].size), 1)
        for start, member in (np.divmod(rows[n : n + size], members) for n in rows[::size]):
            window = np.concatenate([x[start, member % x.shape[1]] for x in (past, future)], 1)
            if draws and self.keys is not None:
                self._draw_holes(window, self.keys[start, member], steps)
            made.setdefault("forcings", []).append(window[:, before : before + frames + 1].copy())
            if (response := method.response) is not None:
                with torch.no_grad():
                    found = response(method.static, as_tensor(window), as_tensor(clock[start]))
                made.setdefault("responses", []).append(found.numpy())
        return {role: np.concatenate(batches) for role, batches in made.items()}

    def _draw_holes(self, window: np.ndarray, keys: np.ndarray, steps: np.ndarray) -> None:
        """Put a random frame's values in each hole, made to meet those around it on a grid."""
        holes = np.isnan(window) & expected_points(self.parts)
        row, frame = np.nonzero(holes.any((2, 3, 4)))
        if not len(row):
            return
        own = noise.combine(noise.combine(keys[row], HOLES), steps[frame].astype("i8").view("u8"))
        if (response := self.parts.propagator.response) is not None:
            samples = response.samples.numpy().reshape(-1, *window.shape[2:])
            drawn = samples[own % np.uint64(len(samples))]
        else:
            climate = self.parts.statistics.normalisers["forcings"]
            drawn = climate.encode(
                climate.mean + climate.deviation * noise.draw(own, window.shape[2:], "constant")
            )
        seen = window[row, frame]
        gaps = as_tensor(np.where(seen == UNKNOWN, np.nan, seen - drawn))
        around = fill_holes(gaps, self.parts.layout.is_grid).numpy()
        window[row, frame] = np.where(holes[row, frame], drawn + around, seen)


def expected_points(parts: ModelParts) -> np.ndarray:
    """Where a forcing had values in training. Elsewhere NaN is a mask, and no hole."""
    return np.asarray(~np.isnan(parts.statistics.normalisers["forcings"].mean))


def check_end(parts: ModelParts, last: np.ndarray) -> None:
    """Refuse forcings that stop before the latest forecast does, given its `last` frames."""
    if not parts.statistics.usable("forcings", present_channels(last)).all():
        raise InputError(
            f"Expected values of the forcings {_names(parts)} to the end of the forecast, but its "
            "last frame is all NaN. Fill it, or choose fewer steps or other starts."
        )


def warn_of_holes(parts: ModelParts) -> None:
    outcome = (
        "Each member draws its own" if parts.propagator.is_stochastic else "Usual ones stand in"
    )
    warn(
        f"The forcings {_names(parts)} lack some values. {outcome}, so an extreme there would be "
        "missed. The coordinate `filled` counts them. Fill them first if you know better."
    )


def _names(parts: ModelParts) -> list[str]:
    return [field.name for field in parts.layout.forcings]
