"""What torch.compile does for the U-Net: python -m benchmarks.speed.compile"""

from __future__ import annotations

from functools import partial

import torch

from benchmarks.experiment import Experiment
from benchmarks.timing import best_of, seconds
from xflowcast.hardware import devices as device
from xflowcast.networks.config import NetworkConfig
from xflowcast.networks.shape import NetworkShape

BATCH, GRID, CALLS = 8, (32, 64), 10
CPU = torch.device("cpu")
FIELDS, CONTEXT = torch.randn(BATCH, 28, *GRID), torch.randn(BATCH, 6)


def forecasting(network: torch.nn.Module) -> None:
    with torch.inference_mode():
        for _ in range(CALLS):
            network(FIELDS, CONTEXT)


def training(network: torch.nn.Module) -> None:
    for _ in range(CALLS):
        with device.precision(CPU, device.fast_dtype(CPU)):
            loss = network(FIELDS, CONTEXT).float().square().mean()
        loss.backward()


if __name__ == "__main__":
    run = Experiment(__doc__)
    eager = NetworkConfig("unet", run.count(32, 32, 4)).build(
        NetworkShape(28, 12, 6, GRID, periodic=True)
    )
    networks = {"eager": eager, "compiled": torch.compile(eager, disable=run.is_trial)}
    for work in (forecasting, training):
        first = seconds(partial(work, networks["compiled"]))
        times = best_of(
            {name: partial(work, network) for name, network in networks.items()}, run.count(7, 7, 1)
        )
        speed = times["eager"] / times["compiled"]
        print(f"{work.__name__}: {speed:.2f} times the speed, after {first:.0f} s of compiling")
