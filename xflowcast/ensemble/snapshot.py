"""A model as a dask graph holds it."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from math import prod

import cloudpickle
import torch
from numcodecs import Blosc

from xflowcast import device as hardware
from xflowcast.core import Core, Report
from xflowcast.storage.models import fingerprint
from xflowcast.tensors import build_domain

LARGEST_BATCH = 2048
# Shuffling groups the floats' exponents, which are all that compresses in trained weights.
_CODEC = Blosc("zstd", clevel=1, shuffle=Blosc.SHUFFLE, typesize=4)


class Snapshot:
    """A private copy of a model, which later changes to the original cannot reach."""

    def __init__(self, core: Core, solves: bool = False) -> None:
        self.core = deepcopy(core)
        self.core.report = Report()
        if not solves:
            self.core.propagator.forget_ode()
        self.name = f"xflowcast-model-{fingerprint(self.core)[:32]}"
        self._placed: dict[torch.device, Core] = {}

    def __getstate__(self) -> tuple[str, bytes]:
        """Travel light: compressed, and without what can be worked out again from the climate."""
        omitted: dict[int, object] = {id(part.domain): None for part in self.core.parts}
        omitted[id(self.core.climate)] = replace(self.core.climate)
        return self.name, _CODEC.encode(cloudpickle.dumps(deepcopy(self.core, omitted)))

    def __setstate__(self, state: tuple[str, bytes]) -> None:
        self.name, self._placed = state[0], {}
        self.core = cloudpickle.loads(_CODEC.decode(state[1]))
        domain = build_domain(self.core.climate)
        for part in self.core.parts:
            part.domain = domain

    def __sizeof__(self) -> int:
        """Tell a distributed scheduler that this is worth keeping where it already is."""
        return sum(value.nbytes for value in self.core.modules.state_dict().values())

    def on(self, device: torch.device) -> Core:
        """Return the model on a device, to which it moves once in each process."""
        if device.type == "cpu":
            return self.core
        if device not in self._placed:
            self._placed[device] = deepcopy(self.core).move(device)
        return self._placed[device]

    def batches(self, count: int, device: torch.device) -> list[slice]:
        """Split members into near-equal batches of the size at which the device is fastest."""
        best = min(hardware.BATCH_POINTS[device.type] / prod(self.core.layout.plane), LARGEST_BATCH)
        pieces = min(max(round(count / best), 1), count)
        return [slice(n * count // pieces, (n + 1) * count // pieces) for n in range(pieces)]
