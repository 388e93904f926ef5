"""Noise in the latent space of the flow perturber."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from xflowcast import device as hardware
from xflowcast.data.chunks import Where
from xflowcast.ensemble import noise
from xflowcast.ensemble.launching import launch
from xflowcast.ensemble.snapshot import Snapshot
from xflowcast.perturbations.job import Perturbation, as_windows
from xflowcast.tensors import as_tensor


@dataclass(frozen=True)
class LatentNoise(Perturbation):
    sigma: float
    anchored: bool
    law: str
    device: torch.device | None

    def perturb(self, where: Where, snapshot: Snapshot, block: np.ndarray) -> np.ndarray:
        climate, layout, identities = snapshot.core.climate, snapshot.core.layout, self.identities
        keys, original = identities.keys(where), as_windows(block)
        result = np.repeat(original, keys.shape[-1], axis=0)
        if self.sigma == 0 and self.anchored:
            return result

        carry, device = launch(snapshot.core, original), hardware.choose_device(self.device)
        # Holes stay holes, and frames that could not be used stay as they are.
        usable = (carry.known & carry.known[:, -1:])[..., None, None, None]
        real = ~np.isnan(original + climate.state.mean) & usable
        clock = layout.clock_at(identities.ticks_of(where), layout.offsets(), identities.calendar)
        with hardware.inference():
            perturber = snapshot.on(device).perturber
            assert perturber is not None
            encoded = perturber.encode(carry.situation(climate, slice(None), clock, {}).to(device))
            for batch in snapshot.batches(keys.size, device):
                rows = np.arange(batch.start, batch.stop) // keys.shape[-1]
                drawn = noise.draw(keys.ravel()[batch], original.shape[1:], self.law)
                offsets = as_tensor(self.sigma * drawn).to(device)
                moved = perturber.perturb(
                    encoded, torch.from_numpy(rows).to(device), offsets, self.anchored
                )
                decoded = climate.state.decode(moved.cpu().numpy(), original[rows])
                np.copyto(result[batch], decoded, where=real[rows])
        return result
