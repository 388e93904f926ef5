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
from xflowcast.methods.solvers import Solver
from xflowcast.networks.families import compile_networks
from xflowcast.options import OPTIONS
from xflowcast.storage.models import fingerprint
from xflowcast.tensors import build_domain

LARGEST_BATCH = 2048
# Shuffling groups the floats' exponents, which are all that compresses in trained weights.
_CODEC = Blosc("zstd", clevel=1, shuffle=Blosc.SHUFFLE, typesize=4)
_PIECE = 2**30  # the codec takes under 2 GiB at a time


class Snapshot:
    """A private copy of a model, which later changes to the original cannot reach."""

    def __init__(self, core: Core, solver: Solver | None = None) -> None:
        self.core = deepcopy(core, {id(core.simulator): core.simulator})
        self.core.report, self.compiles = Report(), OPTIONS.compile
        self.core.propagator.keep_only(solver)
        self.name = f"xflowcast-model-{fingerprint(self.core)[:32]}" + "-compiled" * self.compiles
        self._placed: dict[torch.device, Core] = {}

    def __getstate__(self) -> tuple[str, bool, list[bytes]]:
        """Travel light: compressed, and without what can be worked out again from the climate."""
        core = self.core
        omitted: dict[int, object] = {id(part.domain): None for part in core.parts}
        omitted |= {id(core.climate): replace(core.climate), id(core.simulator): core.simulator}
        whole = cloudpickle.dumps(deepcopy(core, omitted))
        pieces = [_CODEC.encode(whole[n : n + _PIECE]) for n in range(0, len(whole), _PIECE)]
        return self.name, self.compiles, pieces

    def __setstate__(self, state: tuple[str, bool, list[bytes]]) -> None:
        (self.name, self.compiles, pieces), self._placed = state, {}
        self.core = cloudpickle.loads(b"".join(map(_CODEC.decode, pieces)))
        domain = build_domain(self.core.climate)
        for part in self.core.parts:
            part.domain = domain

    def __sizeof__(self) -> int:
        """Tell a distributed scheduler that this is worth keeping where it already is."""
        return sum(value.nbytes for value in self.core.modules.state_dict().values())

    def on(self, device: torch.device) -> Core:
        """Return the model on a device, to which it moves once in each process."""
        if device not in self._placed:
            placed = self.core if device.type == "cpu" else deepcopy(self.core).move(device)
            if self.compiles:
                compile_networks(placed.modules)
            self._placed[device] = placed
        return self._placed[device]

    def batches(self, count: int, device: torch.device) -> list[slice]:
        """Split members into near-equal batches of the size at which the device is fastest."""
        best = min(hardware.BATCH_POINTS[device.type] / prod(self.core.layout.plane), LARGEST_BATCH)
        pieces = min(max(round(count / best), 1), count)
        return [slice(n * count // pieces, (n + 1) * count // pieces) for n in range(pieces)]
