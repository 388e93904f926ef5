"""The default forecast against the best classical one: python -m benchmarks.skill.league all|NAME

Every record gets the same call, `fit(max_time=...)`, and is scored after its training frames.
"""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.experiment import Experiment, heading, row
from benchmarks.records import AMOUNT, LEAGUE, Record
from benchmarks.skill import rivals

TRIAL = "pacific"


def scores(members: np.ndarray, truth: np.ndarray, area: np.ndarray) -> tuple[float, float]:
    """Return the fair CRPS and the spread/skill of (start, member, point)."""
    size, seen = members.shape[1], np.isfinite(truth)
    ranks = np.arange(1, size)[:, None]
    pairs = (np.diff(np.sort(members, 1), axis=1) * ranks * (size - ranks)).sum(1)
    crps = np.abs(members - truth[:, None]).mean(1) - pairs / (size * (size - 1))
    terms = crps, members.var(1, ddof=1) * (1 + 1 / size), np.square(members.mean(1) - truth)
    weights = np.broadcast_to(area, seen.shape)[seen]
    crps, variance, error = (np.average(term[seen], weights=weights) for term in terms)
    return crps, np.sqrt(variance / error)


def area_of(field: xr.DataArray) -> np.ndarray:
    area = xr.ones_like(field.isel(time=[0]), float)
    for name in set(field.dims) & {"lat", "latitude"}:
        area = area * np.cos(np.deg2rad(field[name]))
    return rivals.by_point(area)


def fine_scales(record: Record, members: np.ndarray, truth: np.ndarray) -> float:
    """Return the grid-scale variance of (start, member, point) over the truth's, or NaN."""
    if record.truth.ndim != 3:
        return np.nan
    members = np.where(np.isnan(truth[:, None]), np.nan, members)
    normal = np.nanmean(rivals.by_point(record.truth)[: record.training_frames], 0)
    width = record.truth.transpose("time", ...).shape[-1]
    ours, real = (np.diff((x - normal).reshape(-1, width), 2) for x in (members, truth))
    return float(np.nanmean(ours**2) / np.nanmean(real**2))


def realism(record: Record, members: np.ndarray, truth: np.ndarray) -> str:
    """Compare (start, member, point) with the truth. All are ratios but the impossible values."""
    members, found = np.where(np.isnan(truth[:, None]), np.nan, members), {}
    if record.truth.ndim == 3:
        found["fine scales"] = fine_scales(record, members, truth)
    ours, real = (x[np.isfinite(x)] for x in (members, truth))
    if record.bounds == AMOUNT:
        found["99th percentile"] = np.quantile(ours, 0.99) / np.quantile(real, 0.99)
    if record.bounds == AMOUNT and np.mean(real == 0) > 0.1:
        found["wet share"] = np.mean(ours > real.mean() / 10) / np.mean(real > real.mean() / 10)
    texts = [f"{name} {value:.2f}" for name, value in found.items()]
    if np.isfinite(record.bounds[0]):
        texts.append(f"{np.sum(ours != ours.clip(*record.bounds))} out of bounds")
    return ", ".join(texts)


def members_of(record: Record, model: xf.Model, frames: np.ndarray, size: int) -> np.ndarray:
    """Return (lead, start, member, point). A model with a perturber uses it, as users would."""
    start, given = record.data, {"init_times": record.data["time"].values[frames], "members": size}
    if model.sigma is not None:
        start, given = start.flowcast.perturb("auto", model=model, **given), {}
    made = record.scored(start.flowcast.forecast(max(record.leads), model=model, **given))
    places = [dim for dim in record.truth.dims if dim != "time"]
    made = made.isel(lead_time=np.array(record.leads) - 1)
    made = made.transpose("lead_time", "init_time", "member", *places).values
    return made.reshape(*made.shape[:3], -1)


def standing(record: Record, model: xf.Model, size: int) -> list[str]:
    ours = dict(
        zip(record.leads, members_of(record, model, record.start_frames, size), strict=True)
    )
    values, area = rivals.by_point(record.truth), area_of(record.truth)
    truth = {lead: values[record.start_frames + lead] for lead in record.leads}
    best = dict.fromkeys(record.leads, np.inf)
    for lead, members in rivals.forecasts(record, size):
        best[lead] = np.fmin(best[lead], scores(members, truth[lead], area)[0])
    crps, spread_skill = np.transpose([scores(ours[lead], truth[lead], area) for lead in ours])
    ratios, last = crps / list(best.values()), max(record.leads)
    return [
        ", ".join(map(str, record.leads)),
        *(f"{x:.2f} ({y:.2f})" for x, y in zip(ratios, spread_skill, strict=True)),
        f"**{np.exp(np.log(ratios).mean()):.3f}**",
        realism(record, ours[last], truth[last]),
    ]


def main() -> None:
    run = Experiment(__doc__, ["all", *LEAGUE])
    everyone = [TRIAL] if run.is_trial else list(LEAGUE)
    warnings.filterwarnings("ignore", "Mean of empty slice")  # land, in a record of the sea
    title = "Fair CRPS over the best classical forecast's (spread/skill)"
    heading(title, "Leads", "1st", "2nd", "3rd", "4th", "Mean", "Members at the last lead")
    for name in everyone if run.arguments.case == "all" else [run.arguments.case]:
        record = LEAGUE[name]
        model = run.fit(record.train) if run.is_trial else record.model(run.arguments.models)
        row(name, *standing(record, model, run.count(20, 20)))


if __name__ == "__main__":
    main()
