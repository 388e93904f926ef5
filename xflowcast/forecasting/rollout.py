"""One segment of a forecast, by a fitted method or by a user's function."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from xflowcast.forecasting.drivers import scale_drivers
from xflowcast.forecasting.frozen_model import FrozenModel
from xflowcast.forecasting.graph import Rollout
from xflowcast.forecasting.leads import Segment
from xflowcast.forecasting.restart import Restart, cold_start, keyed_noise, with_imagined_holes
from xflowcast.hardware import devices
from xflowcast.labels import calendars
from xflowcast.lazy.chunks import Where, cut, spans
from xflowcast.methods.parts.method import Method, Noise, rollout
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.step_inputs import StepInputs
from xflowcast.model.tensors import as_tensor
from xflowcast.packing.statistics import Statistics, present_channels

CACHED_VALUES = 2**16  # decoding makes several passes, so it takes this many at a time


@dataclass(frozen=True)
class MethodRollout(Rollout):
    """With `nodes`, each member has that one number in place of all its noise."""

    solver: Solver | None
    nodes: np.ndarray | None
    device: torch.device | None

    def advance(
        self,
        frozen: FrozenModel,
        where: Where,
        segment: Segment,
        held: np.ndarray | Restart,
        drivers: Mapping[str, np.ndarray],
    ) -> tuple[np.ndarray, Restart]:
        statistics, layout = frozen.parts.statistics, frozen.parts.layout
        calendar = self.noise_keys.calendar
        keys, ticks = self.noise_keys.keys(where), self.noise_keys.ticks_of(where)
        first, ahead = segment.calls.start * layout.horizon, len(segment.calls) * layout.horizon
        owners = np.arange(keys.size) // keys.shape[-1]
        clock = layout.clock_at(ticks, first + layout.offsets(ahead), calendar)
        lead_clock = layout.clock_at(ticks, segment.leads, calendar)
        restart = (
            held
            if isinstance(held, Restart)
            else self._cold_start(frozen, held, keys, clock[owners])
        )
        scaled = scale_drivers(statistics, drivers, first, ahead)

        made = np.empty((keys.size, len(segment.leads), self.channels, *layout.plane), "f4")
        device, ends = devices.choose_device(self.device), []
        with devices.inference():
            method = frozen.on(device).propagator
            for batch in frozen.batches(keys.size, device):
                own = {role: values[owners[batch]] for role, values in scaled.items()}
                start = restart.step_inputs(statistics, batch, clock[owners[batch]], own)
                start = replace(start, lead=first).to(device)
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
        return _physical(statistics, made, restart), restart.after(ends)

    def _cold_start(
        self, frozen: FrozenModel, block: np.ndarray, keys: np.ndarray, clock: np.ndarray
    ) -> Restart:
        windows = block.reshape(-1, *block.shape[-4:])
        restart = cold_start(frozen.parts, windows, keys.size // len(windows))
        if self.nodes is not None:
            return restart
        return with_imagined_holes(frozen.parts, restart, windows, clock, keys.ravel())

    def _read(
        self, method: Method, frames: Tensor, end: StepInputs, offset: float, clock: Tensor
    ) -> np.ndarray:
        """Return the fields at some number of frames into the step that made `frames`."""
        if offset.is_integer():
            fields = frames[:, int(offset) - 1]
        else:
            fields = method.static.settle(method.between(end, offset, clock), frames[:, -1])
        if self.channels > method.static.channels:
            fields = torch.cat([fields, method.reveal(end, offset)], 1)
        return fields.cpu().numpy()


@dataclass(frozen=True)
class FunctionRollout(Rollout):
    """The states never become tensors, so a function keeps its own precision."""

    times: np.ndarray

    def advance(
        self,
        frozen: FrozenModel,
        where: Where,
        segment: Segment,
        held: np.ndarray,
        drivers: Mapping[str, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        simulator, layout = frozen.parts.simulator, frozen.parts.layout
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


def _physical(statistics: Statistics, made: np.ndarray, restart: Restart) -> np.ndarray:
    """Undo the scaling of the state, and of any hidden fields that stand for inputs."""
    result, channels = made.astype(restart.original.dtype, copy=False), len(statistics.active)
    for rows in spans(cut(len(made), max(CACHED_VALUES // made[0].size, 1))):
        state = (rows, slice(None), slice(channels))
        result[state] = statistics.state.decode(made[state], restart.original[rows, None])
    if made.shape[2] > channels:
        if (inputs := statistics.normalisers.get("inputs")) is not None:
            named = result[:, :, channels : channels + len(inputs.mean)]
            named[:] = named * inputs.scale + inputs.centre
        result[..., np.isnan(statistics.state.mean).all(0)] = np.nan
    result[~restart.usable] = np.nan
    return result
