"""Perturbations that a model grows from earlier frames: bred vectors, and lagged forecasts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from xflowcast import device as hardware
from xflowcast.data.chunks import Where
from xflowcast.ensemble import noise
from xflowcast.ensemble.drivers import scale_drivers
from xflowcast.ensemble.launching import Carry, keyed_noise, launch
from xflowcast.ensemble.snapshot import Snapshot
from xflowcast.methods.base import Method, rollout
from xflowcast.methods.losses import weighted_mean
from xflowcast.methods.situation import Situation, per_example
from xflowcast.perturbations.job import Perturbation, as_windows
from xflowcast.tensors import as_tensor


@dataclass(frozen=True)
class Rewound:
    """A block of starts as they were some frames earlier."""

    snapshot: Snapshot
    carry: Carry
    clock: np.ndarray
    drivers: dict[str, np.ndarray]

    def situation(self, rows: np.ndarray) -> Situation:
        own = {role: values[rows] for role, values in self.drivers.items()}
        return self.carry.situation(self.snapshot.core.climate, rows, self.clock[rows], own)


@dataclass(frozen=True)
class FromEarlier(Perturbation):
    """Its blocks hold `earlier` frames before each history, and drivers of `roles` from there."""

    earlier: int
    roles: tuple[str, ...]
    device: torch.device | None

    def rewind(
        self,
        where: Where,
        snapshot: Snapshot,
        blocks: tuple[np.ndarray, ...],
        back: int,
        ahead: int,
    ) -> Rewound:
        """Launch from `back` frames before each start, to go `ahead` frames."""
        core, identities, first = snapshot.core, self.identities, self.earlier - back
        windows, drivers = as_windows(blocks[0]), dict(zip(self.roles, blocks[1:], strict=True))
        offsets = core.layout.offsets(ahead) - back
        return Rewound(
            snapshot,
            replace(launch(core, windows[:, first : first + core.layout.history]), source=None),
            core.layout.clock_at(identities.ticks_of(where), offsets, identities.calendar),
            scale_drivers(core.climate, drivers, first, ahead),
        )


@dataclass(frozen=True)
class Bred(FromEarlier):
    """Toth and Kalnay (1993): step a state with and without a disturbance, rescale, and repeat."""

    sigma: float

    def perturb(self, where: Where, snapshot: Snapshot, *blocks: np.ndarray) -> np.ndarray:
        scaling, horizon = snapshot.core.climate.state, snapshot.core.layout.horizon
        keys, device = self.identities.keys(where), hardware.choose_device(self.device)
        cycles = [
            self.rewind(where, snapshot, blocks, back, horizon)
            for back in range(self.earlier, 0, -horizon)
        ]
        original = np.repeat(as_windows(blocks[0])[:, self.earlier :], keys.shape[-1], axis=0)
        moved = scaling.encode(original)
        with hardware.inference():
            method = snapshot.on(device).propagator
            for batch in snapshot.batches(keys.size, device):
                rows = np.arange(batch.start, batch.stop) // keys.shape[-1]
                starts = ((cycle.situation(rows), cycle.carry.usable[rows]) for cycle in cycles)
                moved[batch] += (
                    self._breed(method, starts, keys.ravel()[batch], device).cpu().numpy()
                )
        return np.where(np.isnan(moved), original, scaling.decode(moved, original))

    def _breed(
        self,
        method: Method,
        starts: Iterator[tuple[Situation, np.ndarray]],
        keys: np.ndarray,
        device: torch.device,
    ) -> Tensor:
        """Both runs of a cycle get the same noise, so only the disturbance parts them."""
        domain, draws = method.domain, partial(keyed_noise, keys, method.noise_shape, device)
        seed = as_tensor(noise.draw(keys, (1, *domain.active.shape))).to(device)
        shift = self._rescaled(method, seed.expand(-1, domain.history, -1, -1, -1))
        for call, (start, usable) in enumerate(starts):
            start, calls = start.to(device), range(call, call + 1)
            (_, control), (_, disturbed) = (
                next(rollout(method, replace(start, past=past), calls, draws, method.trial_solver))
                for past in (start.past, start.past + shift)
            )
            grown = self._rescaled(method, disturbed.past - control.past)
            kept = per_example(torch.from_numpy(usable).to(device), grown) & grown.isfinite()
            shift = grown.where(kept, shift)
        return shift

    def _rescaled(self, method: Method, shift: Tensor) -> Tensor:
        """Use one size for all channels, which keeps the balance that the model gave them."""
        size = weighted_mean(shift[:, -1].square(), method.domain.area, (1, 2, 3)).sqrt()
        return self.sigma * shift * method.domain.active / per_example(size, shift)


@dataclass(frozen=True)
class Lagged(FromEarlier):
    """Hoffman and Kalnay (1983): member m is the forecast for the start from m frames before it."""

    lags: np.ndarray

    def perturb(self, where: Where, snapshot: Snapshot, *blocks: np.ndarray) -> np.ndarray:
        scaling, layout = snapshot.core.climate.state, snapshot.core.layout
        windows, device = as_windows(blocks[0]), hardware.choose_device(self.device)
        keys = self.identities.keys(where).reshape(len(windows), -1)
        result = np.repeat(windows[:, None, self.earlier :], keys.shape[1], axis=1)
        with hardware.inference():
            method = snapshot.on(device).propagator
            for member, lag in ((n, int(lag)) for n, lag in enumerate(self.lags[where[-1]]) if lag):
                calls = range(-(-lag // layout.horizon))
                then = self.rewind(where, snapshot, blocks, lag, len(calls) * layout.horizon)
                for batch in snapshot.batches(len(windows), device):
                    start = then.situation(np.arange(batch.start, batch.stop)).to(device)
                    draws = partial(keyed_noise, keys[batch, member], method.noise_shape, device)
                    frames = [start.past, *(new for new, _ in rollout(method, start, calls, draws))]
                    kept = torch.cat(frames, 1)[:, lag : lag + layout.history].cpu().numpy()
                    result[batch, member] = scaling.decode(kept, then.carry.original[batch, None])
                result[~then.carry.usable, member] = np.nan
        return result
