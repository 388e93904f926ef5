"""What a step costs, without its networks and with them: python -m benchmarks.speed.steps"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
import xarray as xr
from torch import Tensor

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, row
from benchmarks.speed.forecast import random_globe
from benchmarks.timing import best_of
from xflowcast.forecasting.rollout import MethodRollout
from xflowcast.networks.unet import UNet


def zeros(network: UNet, fields: Tensor, context: Tensor) -> Tensor:
    return fields.new_zeros(len(fields), network.head.out_channels, *fields.shape[2:])


def costs(make: Callable[[], xr.Dataset]) -> tuple[float, float]:
    """Return the CPU seconds of a forecast, and those of them that no device would take over."""
    on_device, run = [], MethodRollout._run

    def timed(*arguments: Any) -> list[Tensor]:
        began = time.process_time()
        made = run(*arguments)
        on_device.append(time.process_time() - began)
        return made

    with patch.object(UNet, "forward", zeros), patch.object(MethodRollout, "_run", timed):
        began = time.process_time()
        make().compute(scheduler="synchronous")
        total = time.process_time() - began
    return total, total - sum(on_device)


def main() -> None:
    experiment = Experiment(__doc__)
    torch.set_num_threads(1)
    data = random_globe(experiment.count(200, 1460, 24), 6).compute()
    members, steps = experiment.count(48, 48), experiment.count(20, 40)
    heading("ms for one step of one member at 6 x 32 x 64", "in all", "outside the tensor code")
    for method in ("flow", "regression", "persistence"):
        training = {} if method == "persistence" else {"max_steps": 1, "network": {"width": 8}}
        model: xf.Model = experiment.fit(data, method=method, perturber=False, **training)
        options = {"members": members, "init_times": data.time[2:4], "device": "cpu"}
        make = partial(data.flowcast.forecast, steps, model=model, **options)
        best = min(costs(make) for _ in range(experiment.count(3, 5, 1)))
        row(method, *(f"{1e3 * seconds / (2 * members * steps):.2f}" for seconds in best))
    with_networks(experiment)


def with_networks(experiment: Experiment) -> None:
    heading("ms for one step of one member of six fields, with a U-Net of width 32", "in all")
    for rows in experiment.count(32, 32, 4), experiment.count(120, 120, 8):
        data = random_globe(200, 6, rows).compute()
        model = experiment.fit(data, max_steps=1, network={"width": 32}, perturber=False)
        members, steps = experiment.count(1024 // rows, 64), experiment.count(12, 40)
        forecast = data.flowcast.forecast(steps, members=members, init_times="latest", model=model)
        calls = {"": partial(forecast.compute, scheduler="synchronous")}
        row(f"{rows} x {2 * rows}", 1e3 * best_of(calls, 2)[""] / (members * steps))


if __name__ == "__main__":
    main()
