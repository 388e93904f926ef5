"""The dask graph of a forecast: for each block of members, a chain of segments in lead time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import torch
from dask.base import tokenize

from xflowcast import device as hardware
from xflowcast.data.chunks import Where, blocks, spans
from xflowcast.data.climate import Climate, present_channels
from xflowcast.ensemble import noise
from xflowcast.ensemble.drivers import check_forcing_values
from xflowcast.ensemble.plan import Plan
from xflowcast.ensemble.snapshot import Snapshot
from xflowcast.ensemble.starts import Identities
from xflowcast.methods.base import rollout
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
        token = tokenize(
            snapshot.name,
            [array.name for array in inputs],
            repr(plan),
            self.identities.token,
            repr(self.solver),
        )
        name, job, segment, carry = (
            f"{kind}-{token}" for kind in ("forecast", "propagation", "segment", "carry")
        )
        tasks: dict[Any, Any] = {job: self}
        frames_of, carry_of, leads = itemgetter(0), itemgetter(1), spans(plan.frames)
        for index, where in blocks(plan.chunks):
            member = min(index[-1], past.numblocks[-5] - 1)
            given = [(array.name, *index[:-1], 0, 0, 0, 0) for array in drivers.values()]
            held: Any = (past.name, *index[:-1], member, 0, 0, 0, 0)
            for n, frames in enumerate(leads):
                tasks[(segment, *index, n)] = (
                    partial(_advance, where, frames),
                    snapshot.name,
                    job,
                    held,
                    *given,
                )
                # Apart, the frames can be freed while the chain goes on.
                tasks[(name, *index, n, 0, 0, 0)] = (frames_of, (segment, *index, n))
                held = (carry, *index, n)
                if n + 1 < len(leads):
                    tasks[held] = (carry_of, (segment, *index, n))
        return snapshot.array(
            name, tasks, inputs, (*plan.chunks, plan.frames, *past.chunks[-3:]), past.dtype
        )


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
    keys, count = identities.keys(where), frames.stop - frames.start
    calls = range(frames.start // layout.horizon, -(-frames.stop // layout.horizon))
    ahead = len(calls) * layout.horizon
    raw = {
        role: x.reshape(-1, *x.shape[-4:])
        for role, x in zip(list(layout.groups)[1:], given, strict=True)
    }
    if "forcings" in raw and frames.start == 0:
        check_forcing_values(climate, raw["forcings"])
    needed: dict[str, slice | int] = {
        "forcings": slice(frames.start, frames.start + 1 + ahead),
        "statics": 0,
        "inputs": 0,
    }
    drivers = {role: climate.scalings[role].encode(x[:, needed[role]]) for role, x in raw.items()}
    now = identities.ticks_of(where) + frames.start * layout.step.size
    clock = layout.clock_around(now, ahead, identities.calendar)

    carry = held if isinstance(held, Carry) else _launch(snapshot, held, keys.shape[-1])
    result = np.empty((keys.size, ahead, *layout.state_shape), carry.original.dtype)
    device, owners, ends = (
        hardware.choose_device(job.device),
        np.arange(keys.size) // keys.shape[-1],
        [],
    )
    with hardware.inference():
        method = snapshot.on(device).propagator
        for batch in snapshot.batches(keys.size, device):
            rows = owners[batch]
            own = {role: values[rows] for role, values in drivers.items()}
            start = build_situation(
                climate, as_tensor(carry.past[batch]), carry.known[batch], clock[rows], own
            )
            start = replace(
                start, memory=None if carry.memory is None else as_tensor(carry.memory[batch])
            )
            draw = partial(_noise, keys.ravel()[batch], method.noise_shape, device)
            made = []
            for new, end in rollout(method, start.to(device), calls, draw, job.solver):
                made.append(new.cpu().numpy())
                start = end
            result[batch] = climate.state.decode(
                np.concatenate(made, 1), carry.original[batch, None]
            )
            ends.append((start.past, start.known, start.memory))
    result[~carry.usable] = np.nan
    past, known, memory = (
        None if x[0] is None else torch.cat(x).cpu().numpy() for x in zip(*ends, strict=True)
    )
    following = replace(carry, past=past, known=known, memory=memory)  # type: ignore[arg-type]
    return result[:, :count].reshape(*keys.shape, count, *layout.state_shape), following


def _noise(
    keys: np.ndarray, shape: tuple[int, ...], device: torch.device, call: int
) -> torch.Tensor:
    return as_tensor(noise.draw(noise.combine(keys, call), shape)).to(device)
