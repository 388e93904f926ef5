"""Skill for a fixed training time: python benchmarks/skill.py CASE, with XFLOWCAST_DATA set.

Every case uses the defaults. Models are fitted on the first part of a record, and scored on
starts after it.
"""

from __future__ import annotations

import os
from argparse import ArgumentParser
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr
from timing import hardware

import xflowcast as xf
from xflowcast.data.axes import find_plane

MEMBERS = 6  # both scores are unbiased at any size


@dataclass(frozen=True)
class Case:
    file: str
    variable: str
    training_frames: int
    every: int
    leads: tuple[int, ...]
    max_time: str
    level: dict[str, int] = field(default_factory=dict)


CASES = {
    "air": Case("air_temperature.zarr", "air", 2184, 13, (1, 4, 8, 20), "5min"),
    "globe": Case(
        "held_suarez_64x32.zarr", "geopotential", 3800, 23, (1, 4, 12, 20), "10min", {"level": 500}
    ),
}


def fitted(train: xr.Dataset, case: Case, method: str, folder: Path | None) -> xf.Model:
    if folder and folder.exists():
        return xf.load_model(folder)
    model = train.flowcast.fit(method=method, max_time=case.max_time)
    if folder:
        model.save(folder)
    return model


def roughness(values: xr.DataArray) -> float:
    """Return the mean square of the second difference along longitude."""
    east = find_plane(values).dims[-1]
    return float(np.mean(np.diff(values.values, 2, values.get_axis_num(east)) ** 2))


def report(name: str, forecast: xr.DataArray, truth: xr.DataArray, case: Case) -> None:
    chosen = forecast.sel(case.level).isel(lead_time=np.array(case.leads) - 1).compute()
    card = chosen.flowcast.score(truth, progress=False)
    pairs = zip(card.sel(metric="crps").values, card.sel(metric="spread_skill").values, strict=True)
    cells = [f"{crps:.4g}" + f" ({ratio:.2f})" * bool(ratio > 0) for crps, ratio in pairs]
    last = chosen.isel(lead_time=-1)
    fine = roughness(last) / roughness(truth.sel(time=last["valid_time"].values))
    print(f"| {name} | {' | '.join(cells)} | {fine:.2f} |", flush=True)


def describe_perturbations(members: xr.DataArray, states: xr.DataArray) -> str:
    change = (members - states).transpose(..., *find_plane(states).dims).values
    neighbours = [(change[..., 1:], change[..., :-1]), (change[..., 1:, :], change[..., :-1, :])]
    east, north = (np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in neighbours)
    return (
        f"sigma=0.2: size {change.std():.3g}, neighbours correlate at {east:.3f} along longitude "
        f"and {north:.3f} along latitude, grid-scale variance "
        f"{roughness(members) / roughness(states) - 1:+.1%}"
    )


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--methods", nargs="+", default=["flow", "transport"])
    parser.add_argument("--models", type=Path, help="keep models in this folder, and reuse them")
    options = parser.parse_args()
    case = CASES[options.case]
    data = xf.open_dataset(Path(os.environ["XFLOWCAST_DATA"]) / case.file)
    train = data.isel(time=slice(case.training_frames))
    truth = data[case.variable].sel(case.level).compute()
    steps = max(case.leads)
    starts = data["time"].values[case.training_frames + 4 : -steps : case.every]
    models = {
        method: fitted(
            train, case, method, options.models and options.models / f"{options.case}-{method}"
        )
        for method in options.methods
    }

    print(hardware(), *models.values(), sep="\n")
    print(
        f"\nFair CRPS (spread/skill) of {case.variable}, {len(starts)} starts, {MEMBERS} members\n"
    )
    print(f"| Steps | {' | '.join(map(str, case.leads))} | Fine scales |")
    for method in ("persistence", "climatology"):
        model = train.flowcast.fit(method=method, perturber=False)
        members = MEMBERS if method == "climatology" else 1
        report(
            method,
            data.flowcast.forecast(steps, members=members, init_times=starts, model=model)[
                case.variable
            ],
            truth,
            case,
        )
    for method, model in models.items():
        ensemble = data.flowcast.perturb("auto", MEMBERS, init_times=starts, model=model)
        report(
            f"{method}, sigma {model.sigma:g}",
            ensemble.flowcast.forecast(steps, model=model)[case.variable],
            truth,
            case,
        )
    model = next(iter(models.values()))
    perturbed = data.flowcast.perturb(0.2, 8, init_times=starts, history=False, model=model)[
        case.variable
    ]
    print(
        "",
        describe_perturbations(perturbed.sel(case.level).compute(), truth.sel(time=starts)),
        sep="\n",
    )


if __name__ == "__main__":
    main()
