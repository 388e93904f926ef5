"""Noise in the latent space of the flow perturber."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from xflowcast.forecasting import noise
from xflowcast.forecasting.frozen_model import FrozenModel
from xflowcast.forecasting.restart import cold_start
from xflowcast.hardware import devices
from xflowcast.lazy.chunks import Where
from xflowcast.model.tensors import as_tensor
from xflowcast.perturbations.graph import Perturbation, as_windows


@dataclass(frozen=True)
class LatentNoise(Perturbation):
    sigma: float
    anchored: bool
    law: str
    device: torch.device | None

    def perturb(self, where: Where, frozen: FrozenModel, block: np.ndarray) -> np.ndarray:
        statistics, layout, noise_keys = (
            frozen.parts.statistics,
            frozen.parts.layout,
            self.noise_keys,
        )
        keys, original = noise_keys.keys(where), as_windows(block)
        result = np.repeat(original, keys.shape[-1], axis=0)
        if self.sigma == 0 and self.anchored:
            return result

        clock = layout.clock_at(noise_keys.ticks_of(where), layout.offsets(), noise_keys.calendar)
        restart = cold_start(frozen.parts, original, clock)
        device = devices.choose_device(self.device)
        # Holes stay holes, and frames that could not be used stay as they are.
        usable = (restart.known & restart.known[:, -1:])[..., None, None, None]
        real = ~np.isnan(original + statistics.state.mean) & usable
        with devices.inference(device):
            perturber = frozen.on(device).perturber
            assert perturber is not None
            encoded = perturber.encode(
                restart.step_inputs(statistics, slice(None), clock, {}).to(device)
            )
            for batch in frozen.batches(keys.size, device):
                rows = np.arange(batch.start, batch.stop) // keys.shape[-1]
                drawn = noise.draw(keys.ravel()[batch], original.shape[1:], self.law)
                offsets = as_tensor(self.sigma * drawn).to(device)
                moved = perturber.perturb(
                    encoded, torch.from_numpy(rows).to(device), offsets, self.anchored
                )
                decoded = statistics.state.decode(moved.cpu().numpy(), original[rows])
                np.copyto(result[batch], decoded, where=real[rows])
        return result
