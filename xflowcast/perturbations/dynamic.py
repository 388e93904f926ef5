"""Perturbations that a model grows from earlier frames: bred vectors, and lagged forecasts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from xflowcast.forecasting import noise
from xflowcast.forecasting.drivers import scale_drivers
from xflowcast.forecasting.frozen_model import FrozenModel
from xflowcast.forecasting.restart import Restart, cold_start
from xflowcast.hardware import devices
from xflowcast.lazy.chunks import Where
from xflowcast.methods.parts.losses import weighted_mean
from xflowcast.methods.parts.method import Method, Noise, rollout
from xflowcast.methods.parts.step_inputs import StepInputs, per_example
from xflowcast.model.tensors import as_tensor, as_tick_tensor
from xflowcast.perturbations.graph import Perturbation, as_windows


@dataclass(frozen=True)
class Rewound:
    """A block of starts as they were some frames earlier."""

    frozen: FrozenModel
    restart: Restart
    clock: np.ndarray
    drivers: dict[str, np.ndarray]
    ticks: np.ndarray

    def step_inputs(self, rows: np.ndarray) -> StepInputs:
        own = {role: values[rows] for role, values in self.drivers.items()}
        responses = as_tensor(own.pop("responses")) if "responses" in own else None
        start = self.restart.step_inputs(self.frozen.parts.statistics, rows, self.clock[rows], own)
        return replace(start, responses=responses, ticks=as_tick_tensor(self.ticks[rows]))


@dataclass(frozen=True)
class FromEarlier(Perturbation):
    """Its blocks hold `earlier` frames before each history, and drivers of `roles` from there."""

    earlier: int
    roles: tuple[str, ...]
    device: torch.device | None

    def rewind(
        self,
        where: Where,
        frozen: FrozenModel,
        blocks: tuple[np.ndarray, ...],
        back: int,
        ahead: int,
    ) -> Rewound:
        """Begin `back` frames before each start, to go `ahead` frames."""
        parts, noise_keys, first = frozen.parts, self.noise_keys, self.earlier - back
        windows, drivers = as_windows(blocks[0]), dict(zip(self.roles, blocks[1:], strict=True))
        offsets = parts.layout.offsets(ahead) - back
        clock = parts.layout.clock_at(noise_keys.ticks_of(where), offsets, noise_keys.calendar)
        restart = cold_start(parts, windows[:, first : first + parts.layout.history], clock)
        return Rewound(
            frozen,
            replace(restart, source=None),
            clock,
            scale_drivers(parts, drivers, first, clock),
            noise_keys.ticks_of(where) - back * parts.layout.step.size,
        )


@dataclass(frozen=True)
class Bred(FromEarlier):
    """Toth and Kalnay (1993): step a state with and without a disturbance, rescale, and repeat."""

    sigma: float

    def perturb(self, where: Where, frozen: FrozenModel, *blocks: np.ndarray) -> np.ndarray:
        normaliser, horizon = frozen.parts.statistics.state, frozen.parts.layout.horizon
        keys, device = self.noise_keys.keys(where), devices.choose_device(self.device)
        cycles = [
            self.rewind(where, frozen, blocks, back, horizon)
            for back in range(self.earlier, 0, -horizon)
        ]
        original = np.repeat(as_windows(blocks[0])[:, self.earlier :], keys.shape[-1], axis=0)
        moved = normaliser.encode(original)
        with devices.inference(device):
            method = frozen.on(device).propagator
            for batch in frozen.batches(keys.size, device):
                rows = np.arange(batch.start, batch.stop) // keys.shape[-1]
                starts = ((cycle.step_inputs(rows), cycle.restart.usable[rows]) for cycle in cycles)
                moved[batch] += (
                    self._breed(method, starts, keys.ravel()[batch], device).cpu().numpy()
                )
        return np.where(np.isnan(moved), original, normaliser.decode(moved, original))

    def _breed(
        self,
        method: Method,
        starts: Iterator[tuple[StepInputs, np.ndarray]],
        keys: np.ndarray,
        device: torch.device,
    ) -> Tensor:
        """Both runs of a cycle get the same noise, so only the disturbance parts them."""
        static, draws = method.static, _draws(method, keys, device)
        seed = as_tensor(noise.draw(keys, (1, *static.active.shape))).to(device)
        shift = self._rescaled(method, seed.expand(-1, static.history, -1, -1, -1))
        for call, (start, usable) in enumerate(starts):
            start, calls = start.to(device), range(call, call + 1)
            (_, control), (_, disturbed) = (
                next(rollout(method, replace(start, past=past), calls, draws, method.cheap_solver))
                for past in (start.past, start.past + shift)
            )
            grown = self._rescaled(method, disturbed.past - control.past)
            kept = per_example(torch.from_numpy(usable).to(device), grown) & grown.isfinite()
            shift = grown.where(kept, shift)
        return shift

    def _rescaled(self, method: Method, shift: Tensor) -> Tensor:
        """Use one size for all channels, which keeps the balance that the model gave them."""
        size = weighted_mean(shift[:, -1].square(), method.static.area, (1, 2, 3)).sqrt()
        return self.sigma * shift * method.static.active / per_example(size, shift)


@dataclass(frozen=True)
class Lagged(FromEarlier):
    """Hoffman and Kalnay (1983): member m is the forecast for the start from m frames before it."""

    lags: np.ndarray

    def perturb(self, where: Where, frozen: FrozenModel, *blocks: np.ndarray) -> np.ndarray:
        normaliser, layout = frozen.parts.statistics.state, frozen.parts.layout
        windows, device = as_windows(blocks[0]), devices.choose_device(self.device)
        keys = self.noise_keys.keys(where).reshape(len(windows), -1)
        result = np.repeat(windows[:, None, self.earlier :], keys.shape[1], axis=1)
        with devices.inference(device):
            method = frozen.on(device).propagator
            for member, lag in ((n, int(lag)) for n, lag in enumerate(self.lags[where[-1]]) if lag):
                calls = range(-(-lag // layout.horizon))
                then = self.rewind(where, frozen, blocks, lag, len(calls) * layout.horizon)
                for batch in frozen.batches(len(windows), device):
                    start = then.step_inputs(np.arange(batch.start, batch.stop)).to(device)
                    draws = _draws(method, keys[batch, member], device)
                    frames = [start.past, *(new for new, _ in rollout(method, start, calls, draws))]
                    kept = torch.cat(frames, 1)[:, lag : lag + layout.history].cpu().numpy()
                    result[batch, member] = normaliser.decode(
                        kept, then.restart.original[batch, None]
                    )
                result[~then.restart.usable, member] = np.nan
        return result


def _draws(method: Method, keys: np.ndarray, device: torch.device) -> Callable[[int], Noise]:
    return partial(noise.step_noise, noise.as_key_tensor(keys).to(device), method.noise_shape)
