"""The dask graph of a forecast: for each block of members, a chain of segments in lead time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from operator import getitem

import dask.array as da
import numpy as np
import torch
from dask.base import tokenize

from xflowcast import device as hardware
from xflowcast.data.chunks import Where, blocks, spans
from xflowcast.data.climate import Climate, present_channels
from xflowcast.data.graphs import Source, Tasks, deferred_array
from xflowcast.ensemble import noise
from xflowcast.ensemble.drivers import check_forcing_values
from xflowcast.ensemble.plan import Plan
from xflowcast.ensemble.snapshot import Snapshot
from xflowcast.ensemble.starts import Identities
from xflowcast.methods.base import rollout
from xflowcast.methods.situation import Situation
from xflowcast.methods.solvers import Solver
from xflowcast.tensors import as_tensor, build_situation, fill_state


@dataclass(frozen=True)
class Carry:
    """What one segment hands to the next, with one row for each member of each start.

    `original` is the physical frame that the forecast began with, and `usable` says where that
    was enough to begin from. The rest are as in `Situation`.
    """

    original: np.ndarray
    usable: np.ndarray
    past: np.ndarray
    known: np.ndarray
    memory: np.ndarray | None = None

    def __sizeof__(self) -> int:
        return self.original.nbytes + self.past.nbytes

    def situation(
        self, climate: Climate, batch: slice, clock: np.ndarray, drivers: Mapping[str, np.ndarray]
    ) -> Situation:
        start = build_situation(
            climate, as_tensor(self.past[batch]), self.known[batch], clock, drivers
        )
        return (
            start if self.memory is None else replace(start, memory=as_tensor(self.memory[batch]))
        )

    def after(self, ends: Sequence[Situation]) -> Carry:
        """Join the situations in which the batches of a segment ended."""

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(end, name).cpu().numpy() for end in ends])

        memory = None if ends[0].memory is None else joined("memory")
        return replace(self, past=joined("past"), known=joined("known"), memory=memory)


@dataclass(frozen=True)
class Propagation:
    identities: Identities
    solver: Solver | None
    device: torch.device | None

    def lazily(
        self, snapshot: Snapshot, past: da.Array, drivers: Mapping[str, da.Array], plan: Plan
    ) -> da.Array:
        """Turn `Starts.past` into (*runs, start, member, lead, *state)."""
        inputs = [past, *drivers.values()]
        sources = [Source.of(array) for array in inputs]
        token = tokenize(snapshot.name, repr((sources, plan, self.solver)), self.identities.token)
        shared = {snapshot.name: snapshot, f"job-{token}": self}
        write = partial(_tasks, token, tuple(shared), sources, plan)
        chunks = (*plan.chunks, plan.frames, *past.chunks[-3:])
        return deferred_array(f"forecast-{token}", write, inputs, chunks, past.dtype, shared)


def _tasks(token: str, shared: tuple[str, ...], sources: list[Source], plan: Plan) -> Tasks:
    tasks: Tasks = {}
    (past, *drivers), leads = sources, spans(plan.frames)
    forecast, segment, carry = (f"{kind}-{token}" for kind in ("forecast", "segment", "carry"))
    for index, where in blocks(plan.chunks):
        held, given = past.key(*index), [driver.key(*index) for driver in drivers]
        for n, frames in enumerate(leads):
            both = (segment, *index, n)
            tasks[both] = (partial(_advance, where, frames), *shared, held, *given)
            # Apart, the frames can be freed while the chain goes on.
            tasks[forecast, *index, n, 0, 0, 0] = (getitem, both, 0)
            if n + 1 < len(leads):
                held = (carry, *index, n)
                tasks[held] = (getitem, both, 1)
    return tasks


def count_holes(climate: Climate, past: da.Array) -> da.Array:
    """Return (*runs, start): values missing from the latest frame, in the worst of its members."""
    expected = ~np.isnan(climate.state.mean)
    return (da.isnan(past[..., -1, :, :, :]) & expected).sum((-3, -2, -1)).max(-1)


def _launch(snapshot: Snapshot, block: np.ndarray, members: int) -> Carry:
    climate, copies = snapshot.core.climate, members // block.shape[-5]
    original = block.reshape(-1, *block.shape[-4:])
    scaled = climate.state.encode(original)
    known = climate.usable("state", present_channels(scaled))
    usable = known.all(1) if snapshot.core.propagator.needs_history else known[:, -1]
    arrays = (original[:, -1], usable, fill_state(climate, scaled, known).numpy(), known)
    return Carry(*(np.repeat(array, copies, axis=0) for array in arrays))


def _advance(
    where: Where,
    frames: slice,
    snapshot: Snapshot,
    job: Propagation,
    held: np.ndarray | Carry,
    *given: np.ndarray,
) -> tuple[np.ndarray, Carry]:
    """Make some frames of a block's forecast, from its start or from the segment before."""
    climate, layout, identities = snapshot.core.climate, snapshot.core.layout, job.identities
    keys, length = identities.keys(where), frames.stop - frames.start
    calls = range(frames.start // layout.horizon, -(-frames.stop // layout.horizon))
    ahead = len(calls) * layout.horizon
    carry = held if isinstance(held, Carry) else _launch(snapshot, held, keys.shape[-1])
    drivers = _scale_drivers(climate, given, frames.start, ahead)
    now = identities.ticks_of(where) + frames.start * layout.step.size
    clock = layout.clock_around(now, ahead, identities.calendar)

    result = np.empty((keys.size, ahead, *layout.state_shape), carry.original.dtype)
    device, ends = hardware.choose_device(job.device), []
    with hardware.inference():
        method = snapshot.on(device).propagator
        for batch in snapshot.batches(keys.size, device):
            owners = np.arange(batch.start, batch.stop) // keys.shape[-1]
            own = {role: values[owners] for role, values in drivers.items()}
            start = carry.situation(climate, batch, clock[owners], own).to(device)
            draw = partial(_noise, keys.ravel()[batch], method.noise_shape, device)
            for first, (made, end) in zip(
                count(0, layout.horizon), rollout(method, start, calls, draw, job.solver)
            ):
                decoded = climate.state.decode(made.cpu().numpy(), carry.original[batch, None])
                result[batch, first : first + layout.horizon], start = decoded, end
            ends.append(start)
    result[~carry.usable] = np.nan
    return result[:, :length].reshape(*keys.shape, length, *layout.state_shape), carry.after(ends)


def _scale_drivers(
    climate: Climate, blocks: Sequence[np.ndarray], first: int, ahead: int
) -> dict[str, np.ndarray]:
    """Return what one segment needs of each role's block, with one row for each start."""
    drivers = {}
    for role, block in zip(list(climate.layout.groups)[1:], blocks, strict=True):
        values = block.reshape(-1, *block.shape[-4:])
        if role == "forcings" and first == 0:
            check_forcing_values(climate, values)
        needed = values[:, first : first + 1 + ahead] if role == "forcings" else values[:, 0]
        drivers[role] = climate.scalings[role].encode(needed)
    return drivers


def _noise(
    keys: np.ndarray, shape: tuple[int, ...], device: torch.device, call: int
) -> torch.Tensor:
    return as_tensor(noise.draw(noise.combine(keys, call), shape)).to(device)
