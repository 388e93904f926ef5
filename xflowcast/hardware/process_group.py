"""The processes that train one model together, under torchrun."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from xflowcast.hardware.devices import join_processes

Value = TypeVar("Value")


@dataclass(frozen=True)
class ProcessGroup:
    """This process's place. A process on its own is a group of one."""

    rank: int = 0
    size: int = 1

    @classmethod
    def join(cls, device: torch.device) -> ProcessGroup:
        if not distributed.is_available():
            return cls()
        if not distributed.is_initialized():
            if "TORCHELASTIC_RUN_ID" not in os.environ:
                return cls()
            join_processes(device)
        return cls(distributed.get_rank(), distributed.get_world_size())

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def agree(self, value: Value) -> Value:
        """Return the leader's value. Clocks differ, and every process must take the same turns."""
        values = [value]
        if self.size > 1:
            distributed.broadcast_object_list(values)
        return values[0]

    def share_gradients(self, module: nn.Module) -> nn.Module:
        if self.size == 1:
            return module
        return DistributedDataParallel(module, find_unused_parameters=True)
