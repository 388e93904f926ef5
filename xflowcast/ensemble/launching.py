"""From a block of physical frames to the situations that a method steps from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from xflowcast.core import Core
from xflowcast.data.climate import Climate, present_channels
from xflowcast.ensemble import noise
from xflowcast.methods.base import Noise
from xflowcast.methods.holes import fill_holes, imagine_holes
from xflowcast.methods.situation import Situation
from xflowcast.tensors import as_tensor, build_situation, with_stand_ins

HOLES = 2**62  # numbers the noise of holes apart from that of any step


@dataclass(frozen=True)
class Carry:
    """What one segment hands to the next, with one row for each member of each start.

    `original` is the physical frame that the forecast began with, and `usable` says where that
    was enough to begin from. Neighbouring rows with the same `source` are equal. The rest are as
    in `Situation`.
    """

    original: np.ndarray
    usable: np.ndarray
    past: np.ndarray
    known: np.ndarray
    source: np.ndarray | None = None
    memory: tuple[np.ndarray, ...] = ()

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (self.original, self.past, *self.memory))

    def situation(
        self,
        climate: Climate,
        rows: slice | np.ndarray,
        clock: np.ndarray,
        drivers: Mapping[str, np.ndarray],
    ) -> Situation:
        start = build_situation(
            climate, as_tensor(self.past[rows]), self.known[rows], clock, drivers
        )
        copies = [] if self.source is None else np.unique_counts(self.source[rows]).counts.tolist()
        memory = tuple(as_tensor(values[rows]) for values in self.memory)
        return replace(start, memory=memory, copies=tuple(copies))

    def after(self, ends: Sequence[Situation]) -> Carry:
        """Join the situations in which the batches of a segment ended."""
        columns = zip(*((end.past, end.known, *end.memory) for end in ends), strict=True)
        past, known, *memory = (torch.cat(column).cpu().numpy() for column in columns)
        return Carry(self.original, self.usable, past, known, memory=tuple(memory))


def launch(core: Core, windows: np.ndarray, copies: int = 1) -> Carry:
    """Scale (start, history, *state), fill its holes smoothly, and repeat each start."""
    climate, scaled = core.climate, core.climate.state.encode(windows)
    known = climate.usable("state", present_channels(scaled))
    usable = known.all(1) if core.propagator.needs_history else known[:, -1]
    past = fill_holes(with_stand_ins(climate, scaled, known), core.layout.is_grid).numpy()
    arrays = (windows[:, -1], usable, past, known, np.arange(len(windows)))
    original, usable, past, known, source = (np.repeat(array, copies, axis=0) for array in arrays)
    return Carry(original, usable, past, known, source)


def with_imagined_holes(
    core: Core, carry: Carry, windows: np.ndarray, clock: np.ndarray, keys: np.ndarray
) -> Carry:
    """Give each member its own guess at the holes of a launched start, if the model can."""
    climate, departures = core.climate, core.climate.arrays.get("departures")
    assert carry.source is not None
    holed = (np.isnan(windows) & climate.active).any((2, 3, 4))[carry.source] & carry.known
    rows = np.flatnonzero(holed.any(1) & carry.usable)
    if departures is None or not len(rows):
        return carry
    weights = noise.draw(noise.combine(keys[rows], HOLES), departures.shape[:1])
    likeness = np.tensordot(weights / len(departures) ** 0.5, departures.astype("f4"), 1)
    scaled = climate.state.encode(windows[carry.source[rows]])
    given = with_stand_ins(climate, scaled, carry.known[rows])
    domain, past = core.propagator.domain, carry.past.copy()
    imagined = imagine_holes(domain, given, as_tensor(clock[rows]), as_tensor(likeness))
    past[rows] = imagined.clamp(*domain.bounds).numpy()
    return replace(carry, past=past, source=None)


def keyed_noise(keys: np.ndarray, shape: tuple[int, ...], device: torch.device, call: int) -> Noise:
    """Return the draws of one numbered step, for members with these keys."""
    own = noise.combine(keys, call)
    return lambda n: as_tensor(noise.draw(noise.combine(own, n) if n else own, shape)).to(device)
