"""The dask graph of perturbed states."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import torch
from dask.base import tokenize

from xflowcast import device as hardware
from xflowcast.data.chunks import Where, blocks
from xflowcast.data.climate import present_channels
from xflowcast.data.graphs import Source, Tasks, deferred_array
from xflowcast.ensemble import noise
from xflowcast.ensemble.plan import Plan
from xflowcast.ensemble.snapshot import Snapshot
from xflowcast.ensemble.starts import Identities
from xflowcast.tensors import as_tensor, build_situation, fill_state


@dataclass(frozen=True)
class Perturbation:
    identities: Identities
    sigma: float
    anchored: bool
    law: str
    device: torch.device | None

    def lazily(self, snapshot: Snapshot, past: da.Array, plan: Plan) -> da.Array:
        """Turn (*runs, start, 1, history, *state) into the same with members."""
        arguments = (self.identities.token, self.sigma, self.anchored, self.law)
        name = f"perturb-{tokenize(snapshot.name, past.name, repr(plan), arguments)}"
        shared = {snapshot.name: snapshot, f"job-{name}": self}
        write = partial(_tasks, name, tuple(shared), Source.of(past), plan)
        return deferred_array(
            name, write, [past], (*plan.chunks, *past.chunks[-4:]), past.dtype, shared
        )


def _tasks(name: str, shared: tuple[str, ...], past: Source, plan: Plan) -> Tasks:
    return {
        (name, *index, 0, 0, 0, 0): (partial(_perturb, where), *shared, past.key(*index))
        for index, where in blocks(plan.chunks)
    }


def _perturb(where: Where, snapshot: Snapshot, job: Perturbation, block: np.ndarray) -> np.ndarray:
    climate, layout = snapshot.core.climate, snapshot.core.layout
    keys, window = job.identities.keys(where), block.shape[-4:]
    original = block.reshape(-1, *window)
    result = np.repeat(original[:, None], keys.shape[-1], axis=1)
    if job.sigma == 0 and job.anchored:
        return result.reshape(*keys.shape, *window)

    scaled = climate.state.encode(original)
    known = climate.usable("state", present_channels(scaled))
    clock = layout.clock_around(job.identities.ticks_of(where), 0, job.identities.calendar)
    device = hardware.choose_device(job.device)
    flat, owners = result.reshape(-1, *window), np.arange(keys.size) // keys.shape[-1]
    with hardware.inference():
        perturber = snapshot.on(device).perturber
        assert perturber is not None
        start = build_situation(climate, fill_state(climate, scaled, known), known, clock, {})
        encoded = perturber.encode(start.to(device))
        for batch in snapshot.batches(keys.size, device):
            rows = owners[batch]
            offsets = as_tensor(job.sigma * noise.draw(keys.ravel()[batch], window, job.law))
            moved = perturber.perturb(
                encoded, torch.from_numpy(rows).to(device), offsets.to(device), job.anchored
            )
            # Holes stay holes, and frames that could not be used stay as they are.
            real = ~np.isnan(scaled[rows]) & (known & known[:, -1:])[rows, :, None, None, None]
            np.copyto(
                flat[batch], climate.state.decode(moved.cpu().numpy(), original[rows]), where=real
            )
    return result.reshape(*keys.shape, *window)
