"""Perturbations that a model grows from earlier frames: bred vectors, and lagged forecasts."""

from __future__ import annotations

from collections.abc import Callable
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
from xflowcast.methods.situation import Situation
from xflowcast.perturbations.job import Perturbation, as_windows
from xflowcast.tensors import as_tensor

# Given frames back from the start, and frames to go: what was launched, and its rows' situations.
Rewind = Callable[[int, int], tuple[Carry, Callable[[np.ndarray], Situation]]]


@dataclass(frozen=True)
class FromEarlier(Perturbation):
    """Its blocks hold `earlier` frames before each history, and the drivers of `roles` from there."""

    earlier: int
    roles: tuple[str, ...]
    device: torch.device | None

    def rewinder(
        self, where: Where, snapshot: Snapshot, block: np.ndarray, drivers: tuple[np.ndarray, ...]
    ) -> Rewind:
        climate, layout, identities = snapshot.core.climate, snapshot.core.layout, self.identities
        device, ticks = hardware.choose_device(self.device), identities.ticks_of(where)

        def rewind(back: int, ahead: int) -> tuple[Carry, Callable[[np.ndarray], Situation]]:
            first = self.earlier - back
            carry = launch(snapshot.core, as_windows(block)[:, first : first + layout.history])
            clock = layout.clock_at(ticks, layout.offsets(ahead) - back, identities.calendar)
            scaled = scale_drivers(
                climate, dict(zip(self.roles, drivers, strict=True)), first, ahead
            )

            def situation(rows: np.ndarray) -> Situation:
                own = {role: values[rows] for role, values in scaled.items()}
                return (
                    replace(carry, source=None)
                    .situation(climate, rows, clock[rows], own)
                    .to(device)
                )

            return carry, situation

        return rewind


@dataclass(frozen=True)
class Bred(FromEarlier):
    """Toth and Kalnay (1993): step a state with and without a disturbance, rescale, and repeat."""

    sigma: float

    def perturb(
        self, where: Where, snapshot: Snapshot, block: np.ndarray, *drivers: np.ndarray
    ) -> np.ndarray:  # type: ignore[override]
        climate, layout, keys = (
            snapshot.core.climate,
            snapshot.core.layout,
            self.identities.keys(where),
        )
        rewind, device = (
            self.rewinder(where, snapshot, block, drivers),
            hardware.choose_device(self.device),
        )
        cycles = [rewind(back, layout.horizon) for back in range(self.earlier, 0, -layout.horizon)]
        original = np.repeat(as_windows(block)[:, self.earlier :], keys.shape[-1], axis=0)
        moved = climate.state.encode(original)
        with hardware.inference():
            method = snapshot.on(device).propagator
            for batch in snapshot.batches(keys.size, device):
                rows, own = (
                    np.arange(batch.start, batch.stop) // keys.shape[-1],
                    keys.ravel()[batch],
                )
                seed = as_tensor(noise.draw(own, (1, *layout.state_shape))).to(device)
                shift = self._rescaled(method, seed.expand(-1, layout.history, -1, -1, -1))
                draws = partial(keyed_noise, own, method.noise_shape, device)
                for call, (carry, situation) in enumerate(cycles):
                    start, calls = situation(rows), range(call, call + 1)
                    control, disturbed = (
                        next(
                            rollout(
                                method, replace(start, past=past), calls, draws, method.trial_solver
                            )
                        )[1].past
                        for past in (start.past, start.past + shift)
                    )
                    grown = self._rescaled(method, disturbed - control)
                    usable = as_tensor(carry.usable[rows]).to(device).view(-1, 1, 1, 1, 1) > 0
                    shift = grown.where(usable & grown.isfinite(), shift)
                moved[batch] += shift.cpu().numpy()
        return np.where(np.isnan(moved), original, climate.state.decode(moved, original))

    def _rescaled(self, method: Method, shift: Tensor) -> Tensor:
        """Use one size for all channels, which keeps the balance that the model gave them."""
        size = weighted_mean(shift[:, -1].square(), method.domain.area, (1, 2, 3)).sqrt()
        return self.sigma * shift * method.domain.active / size.view(-1, 1, 1, 1, 1)


@dataclass(frozen=True)
class Lagged(FromEarlier):
    """Hoffman and Kalnay (1983): member m is the forecast for the start from m frames before it."""

    lags: np.ndarray

    def perturb(
        self, where: Where, snapshot: Snapshot, block: np.ndarray, *drivers: np.ndarray
    ) -> np.ndarray:  # type: ignore[override]
        climate, layout, windows = snapshot.core.climate, snapshot.core.layout, as_windows(block)
        keys = self.identities.keys(where).reshape(len(windows), -1)
        rewind, device = (
            self.rewinder(where, snapshot, block, drivers),
            hardware.choose_device(self.device),
        )
        result = np.repeat(windows[:, None, self.earlier :], keys.shape[1], axis=1)
        with hardware.inference():
            method = snapshot.on(device).propagator
            for member, lag in ((n, int(lag)) for n, lag in enumerate(self.lags[where[-1]]) if lag):
                calls = range(-(-lag // layout.horizon))
                carry, situation = rewind(lag, len(calls) * layout.horizon)
                for batch in snapshot.batches(len(windows), device):
                    start = situation(np.arange(batch.start, batch.stop))
                    draws = partial(keyed_noise, keys[batch, member], method.noise_shape, device)
                    frames = [start.past, *(new for new, _ in rollout(method, start, calls, draws))]
                    kept = torch.cat(frames, 1)[:, lag : lag + layout.history].cpu().numpy()
                    result[batch, member] = climate.state.decode(kept, carry.original[batch, None])
                result[~carry.usable, member] = np.nan
        return result
