"""Blocks of frames in and out, as in Rout et al.: python -m benchmarks.papers.blocks CASE

"cities" and "stations" stand in for Vancouver93, and "images" for CloudCast.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import (
    TRIAL_FRAMES,
    Experiment,
    crps_cells,
    evenly,
    heading,
    public_file,
    row,
)
from benchmarks.papers import weatherbench
from benchmarks.records import RECORDS

CASES = ("weatherbench", *RECORDS, "cities", "stations", "images")
METRICS = [
    "mean_score",
    "target_mean_score",
    "std_score",
    "target_std_score",
    "mean_mae",
    "std_mae",
]
TRAINING_SHARE = 0.8


@dataclass(frozen=True)
class Case:
    """Frames before `split` are for training. The last lead may be past the block."""

    data: xr.Dataset
    split: int
    scored: list[str]
    block: int
    leads: tuple[int, ...]
    starts: int
    options: dict[str, Any]
    methods: tuple[str, ...] = ("transport", "flow")
    level: dict[str, int] = field(default_factory=dict)


def attention_unet(
    run: Experiment, updates: int, epochs: int, examples: int, batch: int
) -> dict[str, Any]:
    network = run.choose(
        {"name": "unet", "attention": True, "width": 16}, {"name": "attention_unet", "width": 64}
    )
    schedule = run.training(updates, epochs=epochs, examples=examples, batch=batch, rate=1e-4)
    return {"network": network, **schedule}


def load(run: Experiment, name: str) -> Case:
    if name in RECORDS:
        record = run.record(RECORDS[name])
        options = attention_unet(run, 500, 50, record.training_frames, 8)
        return Case(
            record.data,
            record.training_frames,
            [record.variable],
            8,
            (1, 8, 16),
            16,
            options,
            ("transport",),
            record.level,
        )
    if name == "images":
        data = run.thinned(xf.open_dataset(public_file("era5-2mt-2019-03-uk.grib"))).compute()
        options = attention_unet(run, 400, 200, 600, 64)
        return Case(
            data, int(TRAINING_SHARE * data.sizes["time"]), ["t2m"], 4, (1, 4, 12), 16, options
        )
    file, variable = {
        "cities": ("daily_surface_cancities_1990-1993.nc", "tas"),
        "stations": ("ahccd_1950-2013.nc", "tasmax"),
    }[name]
    data = xf.open_dataset(public_file(file))[[variable]].compute()
    options = {
        "network": {"name": "tcn", "width": run.choose(32, 256)},
        "max_steps": run.choose(800, 20_000),
    }
    return Case(
        data, int(TRAINING_SHARE * data.sizes["time"]), [variable], 5, (1, 5, 10), 200, options
    )


def from_tree(run: Experiment, tree: xr.Dataset) -> Case:
    """The four targets have eight frames of history. The other fields are read at the start."""
    data, targets = weatherbench.forty_eight_channels(tree), weatherbench.TARGETS
    data = data.isel(time=(data["time"].dt.year != 2016).values)
    others = [name for name in data if name not in (*targets, *weatherbench.CONSTANTS)]
    options = attention_unet(run, 20, 50, 324_336, 8) | {
        "variables": targets,
        "inputs": others,
        "step": "6h",
    }
    split = data.sel(time=slice(weatherbench.LAST_TRAINING_YEAR)).sizes["time"]
    return Case(data, split, targets, 8, (1, 8), 4, options, ("transport",))


def measure(run: Experiment, case: Case) -> None:
    data, train, steps = case.data, case.data.isel(time=slice(case.split)), max(case.leads)
    if run.is_trial and "step" not in case.options:
        train = train.tail(time=TRIAL_FRAMES)
    whole = data[case.scored].notnull().to_dataarray()
    whole = whole.all([dim for dim in whole.dims if dim != "time"]).rolling(time=case.block).min()
    stride = 6 if "step" in case.options else 1  # a WeatherBench tree is hourly
    tested = slice(case.split + stride * case.block, -stride * steps)
    later = data["time"].values[tested][whole.values[tested] == 1]
    starts, members = evenly(later, run.count(case.starts, 5 * case.starts)), run.count(6, 50)
    models = {
        method: run.fit(
            train,
            method=method,
            history=case.block,
            horizon=case.block,
            perturber=method == "transport",
            **case.options,
        )
        for method in case.methods
    }
    print(transport := models.pop("transport"))
    shared = {name: case.options[name] for name in ("variables", "step") if name in case.options}
    for method in ("var", "climatology", "persistence"):
        models[method] = run.fit(train, method=method, perturber=False, **shared)

    chosen = {"members": members, "init_times": starts, "model": transport}
    perturbed = data.flowcast.perturb(**chosen)
    similar = data.flowcast.perturb(method="analog", library=train, **chosen)
    forecasts = {
        f"transport, sigma {transport.sigma:g}": perturbed.flowcast.forecast(
            steps, model=transport
        ),
        "transport, analog starts": similar.flowcast.forecast(steps, model=transport),
        "analogs' futures": data.flowcast.analog_forecast(steps, library=train, **chosen),
    } | {
        name: data.flowcast.forecast(steps, **chosen | {"model": model})
        for name, model in models.items()
    }
    forecasts = {
        name: made[case.scored].sel(case.level).compute() for name, made in forecasts.items()
    }

    for variable in case.scored:
        heading(
            f"Fair CRPS (spread/skill) of {variable}, {len(starts)} starts, by steps", *case.leads
        )
        for name, made in forecasts.items():
            # An analog's future has the holes of the record.
            truth, skipna = data[variable].sel(case.level), name == "analogs' futures"
            row(name, *crps_cells(made[variable], truth, case.leads, skipna=skipna))
        heading(f"Against the analogs' futures, at step {case.block}", *METRICS)
        ours, target = (
            forecasts[name][variable].isel(lead_time=[case.block - 1])
            for name in ("transport, analog starts", "analogs' futures")
        )
        scores = ours.flowcast.compare_ensembles(target, skipna=True, progress=False)
        row("transport, analog starts", *np.ravel(scores.sel(metric=METRICS)))


def main() -> None:
    run = Experiment(__doc__, CASES, tree=weatherbench.HELP)
    if run.arguments.case == "weatherbench":
        with weatherbench.open_tree(run.arguments.tree, run.count(32, 32, 4)) as tree:
            measure(run, from_tree(run, tree))
    else:
        measure(run, load(run, run.arguments.case))


if __name__ == "__main__":
    main()
