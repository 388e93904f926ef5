"""Plain, rollout and regularised training, as in Parthipan et al.

python -m benchmarks.papers.drift CASE

"air" stands in for ERA5. "era5" is the paper's recipe, for your own copy.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, evenly, heading, row
from benchmarks.papers import weatherbench
from benchmarks.papers.drift_scores import METRICS, save_figure, terms_by_start, with_bands
from benchmarks.records import AIR

Options = dict[str, Any]

EVERY_UPDATE = {"validation": 0}  # as in the paper: no early stop, and the last weights are kept
FROZEN = {"freeze_deviation": True}
BANDS = 4


@dataclass(frozen=True)
class Case:
    """`updates` is for all the stages of a model together, so that each variant gets as many."""

    train: xr.Dataset
    test: xr.Dataset
    scored: str
    direct: Options
    stepping: Options
    updates: int
    variants: dict[str, Options]
    leads: np.ndarray
    starts: int
    members: int
    seeds: int
    chained: bool = False
    random_walk: bool = False


def feedforward(width: int, depth: int) -> Options:
    return {
        "network": {"name": "feedforward", "width": width, "depth": depth, "dropout": 0.0},
        "history": 1,
    }


def standardised(simulated: xr.DataArray, split: int) -> tuple[xr.Dataset, xr.Dataset]:
    early = simulated.isel(time=slice(split))
    data = ((simulated - early.mean("time")) / early.std("time")).to_dataset(name="state")
    return data.isel(time=slice(split)), data.isel(time=slice(split, None))


def lorenz63(run: Experiment) -> Case:
    frames = run.count(200_000, 1_000_000, 500)
    noise = {"noise_growth": 0.003, "noise_as": "deviation", "noisy_share": 0.3}
    return Case(
        *standardised(xf.systems.lorenz63(frames * 3 // 2).to_dataarray("component"), frames),
        scored="state",
        direct=feedforward(32, 5)
        | {"horizon": run.count(200, 200, 6)}
        | run.training(2000, epochs=10, examples=frames, batch=128, rate=1e-4),
        stepping=feedforward(32, 3) | EVERY_UPDATE | run.choose({}, {"learning_rate": 3e-4}),
        updates=run.choose(2000, 20 * frames // 128),
        variants={
            "plain": {},
            "rollout": {"rollout": 4},
            "noise": noise | FROZEN,
            "regularised": {"total_penalty": 5.0, **noise, **FROZEN},
            "regularised, not frozen": {"total_penalty": 5.0, **noise},
        },
        leads=np.arange(1, run.count(301, 301, 9)),
        starts=run.count(400, 400),
        members=run.count(40, 40, 4),
        seeds=run.count(3, 3, 1),
    )


def lorenz96(run: Experiment) -> Case:
    frames = run.count(100_000, 1_100_000, 500)
    noise = {
        "noise_growth": 14e-6,
        "noise_floor": 0.0042,
        "noise_as": "deviation",
        "noisy_share": 0.2,
    }
    return Case(
        *standardised(xf.systems.lorenz96(frames * 3 // 2).X, frames),
        scored="state",
        direct=feedforward(run.choose(128, 256), run.choose(4, 8))
        | {"horizon": run.count(500, 500, 20)}
        | run.training(2500, epochs=50, examples=frames, batch=128, rate=3e-5),
        stepping=feedforward(64, run.choose(3, 8))
        | EVERY_UPDATE
        | run.choose({}, {"learning_rate": 1e-4}),
        updates=run.choose(2400, 50 * frames // 128),
        variants={
            "plain": {},
            "rollout": {"rollout": 4},
            "noise": noise | FROZEN,
            "penalty": {"total_penalty": 5.0},
            "regularised": {"total_penalty": 5.0, **noise, **FROZEN},
        },
        leads=np.arange(10, run.count(801, 801, 41), 10),
        starts=run.count(100, 500),
        members=run.count(16, 50, 4),
        seeds=run.count(1, 3, 1),
        chained=True,
        random_walk=True,
    )


def weather(run: Experiment, train: xr.Dataset, test: xr.Dataset, scored: str) -> Case:
    def vit(width: int, depth: int, dropout: float) -> Options:
        network = {"name": "vit", "width": width, "depth": depth, "dropout": dropout}
        return {"network": run.choose({"width": 16}, network)}

    frames, horizon = train.sizes["time"], run.count(20, 40, 3)
    regularised = {"total_penalty": 0.1, "noise_growth": 1e-5, "noise_as": "deviation"}
    return Case(
        train,
        test,
        scored,
        direct=vit(128, 4, 0.2)
        | {"horizon": horizon}
        | run.training(600, epochs=75, examples=frames, batch=64, rate=5e-4),
        stepping=vit(512, 8, 0.1) | run.choose({}, {"batch_size": 16, "learning_rate": 1e-4}),
        updates=run.choose(600, 40 * frames // 16),
        variants={
            "plain": {},
            "rollout": {"rollout": 2},
            "regularised": {"residual": True, **regularised},
            "flow": {"method": "flow"},
            "flow, regularised": {"method": "flow", **regularised},
        },
        leads=np.arange(1, horizon + run.count(9, 9)),
        starts=run.count(16, 50),
        members=run.count(8, 50, 4),
        seeds=1,
    )


def random_walk(case: Case, like: xr.DataArray) -> xr.DataArray:
    """Return the moments of a walk from each start, with steps as large as the data's."""
    mean = case.test[case.scored].sel(time=like["init_time"]).drop_vars("time")
    steps = xr.DataArray(case.leads, {"lead_time": like["lead_time"]})
    deviation = case.train[case.scored].diff("time").std("time") * steps**0.5
    return xr.concat(xr.broadcast(mean, deviation), "moment").assign_coords(moment=["mean", "std"])


def one_seed(run: Experiment, case: Case, seed: int) -> Iterator[tuple[str, xr.Dataset]]:
    direct = run.fit(case.train, method="direct", perturber=False, seed=seed, **case.direct)
    starts = evenly(case.test["time"].values[1 : -case.leads[-1]], case.starts)
    step, truth = np.diff(case.test["time"].values[:2])[0], case.test[case.scored]

    def forecast(model: xf.Model, leads: np.ndarray, **options: Any) -> xr.DataArray:
        chosen = {"init_times": starts, "members": case.members, "seed": seed} | options
        return xf.forecast(case.test, lead_times=leads * step, model=model, **chosen)[
            case.scored
        ].compute()

    within = case.leads[case.leads <= direct.horizon]
    reference = forecast(direct, within, output="moments")
    if case.chained:
        past = forecast(direct, case.leads[len(within) :], output="moments", members=64)
        reference = xr.concat([reference, past], "lead_time")
    yield "direct", terms_by_start(reference, truth, reference)
    for name, options in case.variants.items():
        leans = {"reference": direct} if options.keys() & {"total_penalty", "noise_growth"} else {}
        stages = 2 if options.keys() & {"method", "rollout", "noise_growth"} else 1
        shared = {
            "method": "gaussian",
            "perturber": False,
            "seed": seed,
            "max_steps": case.updates // stages,
        }
        members = forecast(
            run.fit(case.train, **shared | case.stepping | options | leans), case.leads
        )
        yield name, terms_by_start(members, truth, reference)
    if case.random_walk:
        yield "random walk", terms_by_start(random_walk(case, members), truth, reference)


def measure(run: Experiment, case: Case) -> None:
    terms: dict[str, list[xr.Dataset]] = {}
    for seed in range(case.seeds):
        for name, values in one_seed(run, case, seed):
            terms.setdefault(name, []).append(values)
    card = xr.concat(list(map(with_bands, terms.values())), "source", join="outer")
    card = card.assign_coords(source=list(terms)).rename(run.arguments.case)
    value = card.sel(bound="value")
    misses = value.where(value["metric"] != "spread_skill", abs(value - 1))

    heading("Means over the leads", *METRICS, "spread_skill at the last lead")
    for name in terms:
        own = value.sel(source=name)
        row(
            name,
            *own.mean("lead_time").values,
            own.sel(metric="spread_skill").dropna("lead_time")[-1],
        )
    accumulated = value.sel(metric="error_accumulation")
    bands = [[0], *np.array_split(range(1, len(case.leads)), min(BANDS, len(case.leads) - 1))]
    labels = [f"{case.leads[band][0]} to {case.leads[band][-1]}" for band in bands]
    heading("Error accumulation, by leads", *labels)
    for name in terms:
        row(name, *(accumulated.sel(source=name).isel(lead_time=band).mean() for band in bands))
    heading("The share of leads at which the regularised model is better", *METRICS)
    contests = [
        ("regularised", ["plain", "rollout"]),
        ("regularised, not frozen", ["plain", "rollout"]),
        ("regularised", ["plain"]),
        ("regularised", ["noise"]),
        ("regularised", ["noise", "penalty"]),
        ("flow, regularised", ["flow"]),
    ]
    for ours, theirs in (
        contest for contest in contests if {contest[0], *contest[1]} <= set(terms)
    ):
        wins = misses.sel(source=ours) < misses.sel(source=theirs).min("source")
        row(
            f"{ours} against {' and '.join(theirs)}",
            *(f"{x:.0%}" for x in wins.mean("lead_time").values),
        )
    if run.arguments.figure:
        save_figure(card, run.arguments.figure)


def main() -> None:
    run = Experiment(
        __doc__,
        ("lorenz63", "lorenz96", "air", "era5"),
        tree=weatherbench.HELP,
        figure="where to save a figure of each score by lead",
    )
    name = run.arguments.case
    if name == "era5":
        with weatherbench.open_tree(run.arguments.tree, run.count(32, 32, 4)) as tree:
            data = weatherbench.twenty_four_channels(tree)
            train, test = (
                data.sel(time=slice(weatherbench.LAST_TRAINING_YEAR)),
                data.sel(time=slice(weatherbench.FIRST_TEST_YEAR, None)),
            )
            measure(run, weather(run, train, test, "t2m"))
    elif name == "air":
        measure(
            run,
            weather(run, AIR.train, AIR.data.isel(time=slice(AIR.training_frames, None)), "air"),
        )
    else:
        measure(run, {"lorenz63": lorenz63, "lorenz96": lorenz96}[name](run))


if __name__ == "__main__":
    main()
