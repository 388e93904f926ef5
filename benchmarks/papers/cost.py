"""Skill against cost, for one network size and one training time: python -m benchmarks.papers.cost

Nothing else should run beside it.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr
from torch.nn.modules.module import register_module_forward_hook

from benchmarks.experiment import Experiment, crps_cells, evenly, heading, row
from benchmarks.records import AIR
from xflowcast.networks.unet import UNet

STEPS, LEADS = 8, (1, 4, 8)
SHORT_SAMPLERS = {"ddpm": ("ddim", (2, 4, 8, 16)), "follmer": ("interpolant", (2, 4, 8, 16))}


@contextmanager
def counting_calls() -> Iterator[list[int]]:
    """Yield a list that gains the size of each batch that goes through a network."""
    sizes: list[int] = []

    def count(module: object, inputs: tuple[object, ...], output: object) -> None:
        if isinstance(module, UNet):
            sizes.append(len(output))

    with register_module_forward_hook(count):
        yield sizes


def report(name: str, forecast: xr.Dataset) -> None:
    with counting_calls() as sizes:
        began = time.perf_counter()
        members = AIR.scored(forecast).compute()
        seconds = time.perf_counter() - began
    count, mean = (
        members.sizes["init_time"] * members.sizes["member"],
        members.flowcast.crps(AIR.truth).mean(),
    )
    row(
        name,
        *crps_cells(members, AIR.truth, LEADS),
        mean,
        f"{sum(sizes) / count:.0f}",
        f"{seconds / count:.2g}",
    )


def main() -> None:
    run = Experiment(__doc__)
    data, train, members = AIR.data, AIR.train, run.count(4, 50)
    starts = evenly(AIR.starts, run.count(16, 55))
    size = {"network": {"width": run.choose(16, 64)}, "max_time": run.choose("90s", "2h")}
    models = {
        method: run.fit(train, method=method, perturber=method in ("flow", "transport"), **size)
        for method in ("flow", "transport", "ddpm", "follmer")
    } | {"var": train.flowcast.fit(method="var", perturber=False)}

    def perturbed(name: str, **options: object) -> xr.Dataset:
        states = data.flowcast.perturb(
            members=members, init_times=starts, model=models[name], **options
        )
        return states.flowcast.forecast(STEPS, model=models[name])

    def sampled(name: str, **options: object) -> xr.Dataset:
        return data.flowcast.forecast(
            STEPS, members=members, init_times=starts, model=models[name], **options
        )

    sigma = models["transport"].sigma
    print(*models.values(), sep="\n")
    title = f"Fair CRPS (spread/skill), {len(starts)} starts, {members} members, by steps"
    heading(title, *LEADS, "Mean", "Calls", "Seconds")
    perturbed("flow").isel(init_time=0).compute()  # the first call of a network is slow
    report("flow, perturbed", perturbed("flow"))
    for method, (solver, counts) in SHORT_SAMPLERS.items():
        report(f"{method}, 200 steps", sampled(method))
        for count in counts:
            report(
                f"{method}, {solver} {count}", sampled(method, solver=solver, solver_steps=count)
            )
    report("var", sampled("var"))
    for method in ("flow", "gaussian", "uniform", "correlated", "bred"):
        report(f"transport, {method}", perturbed("transport", method=method, sigma=sigma))
    report("transport, lagged", perturbed("transport", method="lagged"))
    report("transport, analog", perturbed("transport", method="analog", library=train))


if __name__ == "__main__":
    main()
