"""Skill for a fixed training time: python -m benchmarks.skill.methods air|globe

Both cases use the defaults. Models are fitted on the first part of a record, and scored after it.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from benchmarks.experiment import Experiment, crps_cells, heading, row
from benchmarks.records import RECORDS, Record
from xflowcast.labels.axes import find_plane

MEMBERS = 6  # both scores are unbiased at any size


def roughness(values: xr.DataArray) -> float:
    """Return the mean square of the second difference along longitude."""
    east = find_plane(values).dims[-1]
    return float(np.mean(np.diff(values.values, 2, values.get_axis_num(east)) ** 2))


def report(name: str, forecast: xr.Dataset, record: Record) -> None:
    members = record.scored(forecast).compute()
    last = members.isel(lead_time=-1)
    fine = roughness(last) / roughness(record.truth.sel(time=last["valid_time"].values))
    row(name, *crps_cells(members, record.truth, record.leads), f"{fine:.2f}")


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
    run = Experiment(__doc__, RECORDS)
    record = run.record(RECORDS[run.arguments.case])
    data, steps = record.data, max(record.leads)
    starts = record.starts[: 1 if run.is_trial else None]
    print(model := run.default_model(record))

    title = f"Fair CRPS (spread/skill), {len(starts)} starts, {MEMBERS} members, by steps"
    heading(title, *record.leads, "Fine scales")
    ensemble = data.flowcast.perturb("auto", MEMBERS, init_times=starts, model=model)
    report("flow", ensemble.flowcast.forecast(steps, model=model), record)
    for method, members in {"var": MEMBERS, "climatology": MEMBERS, "persistence": 1}.items():
        rival = run.fit(record.train, method=method, perturber=False)
        report(
            method,
            data.flowcast.forecast(steps, members=members, init_times=starts, model=rival),
            record,
        )
    perturbed = data.flowcast.perturb(0.2, 8, init_times=starts, history=False, model=model)
    print(
        "\n"
        + describe_perturbations(record.scored(perturbed).compute(), record.truth.sel(time=starts))
    )


if __name__ == "__main__":
    main()
