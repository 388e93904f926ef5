"""The cost of labels and dask over a bare torch loop: python -m benchmarks.speed.forecast"""

from __future__ import annotations

from functools import partial

import cloudpickle
import dask.array as da
import numpy as np
import torch
import xarray as xr
from torch.utils.flop_counter import FlopCounterMode

import xflowcast as xf
from benchmarks.experiment import Experiment
from benchmarks.timing import best_of, seconds
from xflowcast.methods.parts.method import Method, trajectories
from xflowcast.methods.parts.step_inputs import StepInputs
from xflowcast.model.model import parts_of

STARTS, MEMBERS, STEPS = 2, 48, 6
BATCHES, ROUNDS = (8, 16, 48), 5


def random_globe(frames: int, levels: int, rows: int = 32) -> xr.Dataset:
    """Return noise in WeatherBench's shape, lazily. Speed does not depend on the values."""
    coords = {
        "time": xr.date_range("2020", periods=frames, freq="6h"),
        "level": np.arange(levels),
        "lat": (np.arange(rows) + 0.5) * 180 / rows - 90,
        "lon": np.arange(2 * rows) * 180 / rows,
    }
    shape = tuple(map(len, coords.values()))
    values = da.random.default_rng(0).random(shape, dtype="f4", chunks=(16, -1, -1, -1))
    return xr.DataArray(values, coords, name="z").to_dataset()


def untrained(data: xr.Dataset, width: int) -> xf.Model:
    return data.isel(time=slice(20)).flowcast.fit(
        network={"width": width}, max_steps=1, progress=False
    )


@torch.inference_mode()
def bare_loop(method: Method, size: int, batches: int) -> None:
    static = method.static
    start = StepInputs(
        past=torch.randn(size, static.history, *static.active.shape),
        known=torch.ones(size, static.history),
        clock=torch.ones(size, static.history + STEPS, len(static.cycle)),
        forcings=torch.ones(size, 1 + STEPS, 0, *static.grid),
        conditions=torch.ones(size, 0, *static.grid),
    )
    for _ in range(batches):
        trajectories(method, start, STEPS)


def overhead(run: Experiment) -> None:
    data = random_globe(40, 6, run.count(32, 32, 4)).compute()
    model, count = untrained(data, run.count(32, 32, 4)), STARTS * MEMBERS
    side = run.count(2048, 2048)
    method, square = parts_of(model).propagator, torch.randn(side, side)
    options = {"members": MEMBERS, "init_times": data.time[2 : 2 + STARTS], "model": model}
    calls = {f"batch {size}": partial(bare_loop, method, size, count // size) for size in BATCHES}
    times = best_of(
        calls | {"accessor": lambda: data.flowcast.forecast(STEPS, **options).compute()},
        run.count(ROUNDS, ROUNDS, 1),
    )
    ours = times.pop("accessor")
    print("bare loop:", ", ".join(f"{name} {value:.2f} s" for name, value in times.items()))
    print(f"accessor: {ours:.2f} s, {min(times.values()) / ours:.0%} of the best bare loop's speed")

    with FlopCounterMode(display=False) as counter:
        bare_loop(method, 1, 1)
    rate = counter.get_total_flops() * count / ours
    matmul = 2 * side**3 / best_of({"": lambda: square @ square}, 5)[""]
    print(f"{rate / 1e9:.0f} GFLOP/s, {rate / matmul:.0%} of float32 matmul ({matmul / 1e9:.0f})")
    each = ours / (count * STEPS)
    print(f"one step of one member at 6 x 32 x 64, width 32: {1e3 * each:.2f} ms")


def graph(run: Experiment) -> None:
    data = random_globe(24, 2, 4) if run.is_trial else random_globe(1462, 48)
    model = untrained(data, 24)

    def build() -> xr.Dataset:
        ensemble = data.flowcast.perturb(0.2, 50, init_times=data.time[2::2], model=model)
        return ensemble.flowcast.forecast(40, model=model)

    taken, array = seconds(build), build().z.data
    size = len(cloudpickle.dumps(array.dask)) / 1e6
    print(
        f"\ngraph of {array.shape}: {taken:.2f} s, {array.npartitions:,} chunks, {size:.1f} MB "
        "pickled"
    )
    print(f"and of its CRPS: {seconds(partial(build().flowcast.crps, data)):.2f} s more")


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    overhead(experiment)
    graph(experiment)
