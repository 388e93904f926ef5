"""Skill against cost, for one network size and as many updates: python -m benchmarks.papers.cost

Seconds are the processor's, summed over threads.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import xarray as xr
from torch.nn.modules.module import register_module_forward_hook

from benchmarks.experiment import Experiment, crps_cells, evenly, heading, row
from benchmarks.records import AIR
from xflowcast.networks.unet import UNet

STEPS, LEADS = 4, (1, 2, 4)
SHORT_SAMPLERS = {"ddpm": "ddim", "follmer": "interpolant"}


@contextmanager
def counting_calls() -> Iterator[list[int]]:
    """Yield a list that gains the size of each batch that goes through a network."""
    sizes: list[int] = []

    def count(module: object, inputs: tuple[object, ...], output: object) -> None:
        if isinstance(module, UNet):
            sizes.append(len(output))

    with register_module_forward_hook(count):
        yield sizes


def measure(truth: xr.DataArray, name: str, forecast: xr.Dataset) -> None:
    with counting_calls() as sizes:
        began = time.process_time()
        members = AIR.scored(forecast).compute()
        seconds = time.process_time() - began
    count, mean = (
        members.sizes["init_time"] * members.sizes["member"],
        members.flowcast.crps(truth).mean(),
    )
    row(
        name,
        *crps_cells(members, truth, LEADS),
        mean,
        f"{sum(sizes) / count:.0f}",
        f"{seconds / count:.2g}",
    )


def main() -> None:
    run = Experiment(__doc__)
    air = run.record(AIR)
    data, train, members = air.data, air.train, run.count(4, 50)
    starts = evenly(air.starts, run.count(8, 55, 1))
    size = {"network": {"width": run.choose(16, 64)}, "max_steps": run.choose(500, 50_000)}
    models = {
        method: run.fit(train, method=method, perturber=method == "transport", **size)
        for method in ("transport", "ddpm", "follmer")
    } | {"var": run.fit(train, method="var", perturber=False)}
    in_two_stages = size | {"max_steps": size["max_steps"] // 2}
    models["flow"] = run.fit(train, perturber=False, **in_two_stages)

    def perturbed(solver_steps: int | None = None, **options: object) -> xr.Dataset:
        model = models["transport"]
        states = data.flowcast.perturb(members=members, init_times=starts, model=model, **options)
        return states.flowcast.forecast(STEPS, solver_steps=solver_steps, model=model)

    def sampled(name: str, **options: object) -> xr.Dataset:
        return data.flowcast.forecast(
            STEPS, members=members, init_times=starts, model=models[name], **options
        )

    report, sigma = partial(measure, air.truth), models["transport"].sigma
    print(*models.values(), sep="\n")
    title = f"Fair CRPS (spread/skill), {len(starts)} starts, {members} members, by steps"
    heading(title, *LEADS, "Mean", "Calls", "Seconds")
    perturbed(1).isel(init_time=0).compute()  # the first call of a network is slow
    report("transport", perturbed())
    report("transport, one step", perturbed(1))
    for method, solver in SHORT_SAMPLERS.items():
        report(f"{method}, 200 steps", sampled(method, solver_steps=run.count(200, 200)))
        for count in (4, 16):
            short = sampled(method, solver=solver, solver_steps=count)
            report(f"{method}, {solver} {count}", short)
    report("var", sampled("var"))
    report("flow", sampled("flow"))
    for method in ("gaussian", "uniform", "correlated", "bred"):
        report(f"transport, one step, {method}", perturbed(1, method=method, sigma=sigma))
    report("transport, one step, lagged", perturbed(1, method="lagged"))
    report(
        "transport, one step, analog",
        perturbed(
            1, method="analog", library=train.tail(time=40 if run.is_trial else len(train.time))
        ),
    )


if __name__ == "__main__":
    main()
