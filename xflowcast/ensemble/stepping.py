"""One segment of a forecast, by a fitted method or by a user's function."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from xflowcast import device as hardware
from xflowcast.data import calendars
from xflowcast.data.chunks import Where, cut, spans
from xflowcast.data.climate import Climate, present_channels
from xflowcast.ensemble.drivers import scale_drivers
from xflowcast.ensemble.launching import Carry, keyed_noise, launch, with_imagined_holes
from xflowcast.ensemble.propagating import Propagation
from xflowcast.ensemble.schedule import Segment
from xflowcast.ensemble.snapshot import Snapshot
from xflowcast.methods.base import Method, Noise, rollout
from xflowcast.methods.situation import Situation
from xflowcast.methods.solvers import Solver
from xflowcast.tensors import as_tensor

CACHED_VALUES = 2**16  # decoding makes several passes, so it takes this many at a time


@dataclass(frozen=True)
class Stepping(Propagation):
    """With `nodes`, each member has that one number in place of all its noise."""

    solver: Solver | None
    nodes: np.ndarray | None
    device: torch.device | None

    def advance(
        self,
        snapshot: Snapshot,
        where: Where,
        segment: Segment,
        held: np.ndarray | Carry,
        drivers: Mapping[str, np.ndarray],
    ) -> tuple[np.ndarray, Carry]:
        climate, layout = snapshot.core.climate, snapshot.core.layout
        calendar = self.identities.calendar
        keys, ticks = self.identities.keys(where), self.identities.ticks_of(where)
        first, ahead = segment.calls.start * layout.horizon, len(segment.calls) * layout.horizon
        owners = np.arange(keys.size) // keys.shape[-1]
        clock = layout.clock_at(ticks, first + layout.offsets(ahead), calendar)
        lead_clock = layout.clock_at(ticks, segment.leads, calendar)
        carry = (
            held if isinstance(held, Carry) else self._launch(snapshot, held, keys, clock[owners])
        )
        scaled = scale_drivers(climate, drivers, first, ahead)

        made = np.empty((keys.size, len(segment.leads), self.channels, *layout.plane), "f4")
        device, ends = hardware.choose_device(self.device), []
        with hardware.inference():
            method = snapshot.on(device).propagator
            for batch in snapshot.batches(keys.size, device):
                own = {role: values[owners[batch]] for role, values in scaled.items()}
                start = carry.situation(climate, batch, clock[owners[batch]], own).to(device)
                noise = partial(keyed_noise, keys.ravel()[batch], method.noise_shape, device)
                if self.nodes is not None:
                    nodes = as_tensor(np.resize(self.nodes[where[-1]], keys.size)[batch])
                    noise = partial(_constant_noise, nodes.to(device), method.noise_shape)
                when = as_tensor(lead_clock[owners[batch]]).to(device)
                steps = rollout(method, start, segment.calls, noise, self.solver)
                for call, (frames, start) in zip(segment.calls, steps, strict=True):
                    offsets = segment.leads - call * layout.horizon
                    for n in np.flatnonzero((offsets > 0) & (offsets <= layout.horizon)):
                        made[batch, n] = self._read(
                            method, frames, start, float(offsets[n]), when[:, n]
                        )
                ends.append(start)
        return _physical(climate, made, carry), carry.after(ends)

    def _launch(
        self, snapshot: Snapshot, block: np.ndarray, keys: np.ndarray, clock: np.ndarray
    ) -> Carry:
        windows = block.reshape(-1, *block.shape[-4:])
        carry = launch(snapshot.core, windows, keys.size // len(windows))
        if self.nodes is not None:
            return carry
        return with_imagined_holes(snapshot.core, carry, windows, clock, keys.ravel())

    def _read(
        self, method: Method, frames: Tensor, end: Situation, offset: float, clock: Tensor
    ) -> np.ndarray:
        """Return the fields at some number of frames into the step that made `frames`."""
        if offset.is_integer():
            fields = frames[:, int(offset) - 1]
        else:
            fields = method.domain.settle(method.between(end, offset, clock), frames[:, -1])
        if self.channels > method.domain.channels:
            fields = torch.cat([fields, method.reveal(end, offset)], 1)
        return fields.cpu().numpy()


@dataclass(frozen=True)
class Simulating(Propagation):
    """The states never become tensors, so a function keeps its own precision."""

    times: np.ndarray

    def advance(
        self,
        snapshot: Snapshot,
        where: Where,
        segment: Segment,
        held: np.ndarray,
        drivers: Mapping[str, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        simulator, layout = snapshot.core.simulator, snapshot.core.layout
        assert simulator is not None
        shape = [part.stop - part.start for part in where]
        if segment.calls.start == 0:
            held = np.broadcast_to(held[..., -1, :, :, :], (*shape, *layout.state_shape))
        states = held.reshape(-1, *layout.state_shape).copy()
        times = np.broadcast_to(self.times[where[-2], None], shape).ravel()
        made = np.empty((len(states), len(segment.leads), *layout.state_shape), states.dtype)
        for call in segment.calls:
            now = calendars.shift(times, np.array(call * layout.step.size), layout.step.unit)
            if (live := present_channels(states).any(-1)).any():
                states[live] = simulator(states[live], now[live])
            made[:, segment.leads == call + 1] = states[:, None]
        return made, states


def _constant_noise(nodes: Tensor, shape: tuple[int, ...], call: int) -> Noise:
    return lambda _: nodes.view(-1, *[1] * len(shape)).expand(-1, *shape)


def _physical(climate: Climate, made: np.ndarray, carry: Carry) -> np.ndarray:
    """Undo the scaling of the state, and of any hidden fields that stand for inputs."""
    result, channels = made.astype(carry.original.dtype, copy=False), len(climate.active)
    for rows in spans(cut(len(made), max(CACHED_VALUES // made[0].size, 1))):
        state = (rows, slice(None), slice(channels))
        result[state] = climate.state.decode(made[state], carry.original[rows, None])
    if made.shape[2] > channels:
        if (inputs := climate.scalings.get("inputs")) is not None:
            named = result[:, :, channels : channels + len(inputs.mean)]
            named[:] = named * inputs.scale + inputs.centre
        result[..., np.isnan(climate.state.mean).all(0)] = np.nan
    result[~carry.usable] = np.nan
    return result
