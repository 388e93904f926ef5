"""Scores of events, quantiles and fields beside their peers, and whole scorecards, on one core.

python -m benchmarks.speed.verification peers    # or scorecard, or memory

Where a peer takes probabilities, quantiles or a mean in place of members, xarray makes those in its
quickest way, which does not look for NaN. Peers that copy the forecast many times get 8 starts at a
time, which saves them memory and time. Against peers, all points have equal weights.
Times are those of the processor, which other programs disturb less than those of the clock.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from functools import partial
from time import process_time

import dask
import dask.array as da
import numpy as np
import scores
import scores.spatial
import scoringrules
import xarray as xr
import xskillscore

import xflowcast as xf
from benchmarks.experiment import Experiment
from benchmarks.speed.scores import MAIN, Call, make
from benchmarks.timing import best_of, in_new_process, peak_megabytes, seconds

LEVELS = [54_100.0, 54_300.0, 54_500.0, 54_700.0, 54_900.0]
EDGES, LEVEL, QUANTILES, SIZES = np.array(LEVELS[1::2]), LEVELS[3], [0.1, 0.5, 0.9], [1, 3, 9]
SCORECARD = {
    "metrics": ["crps", "rmse", "spread_skill", "brier"],
    "threshold": LEVELS,
    "regions": "standard",
    "by": "season",
    "progress": False,
}
Race = Callable[[xr.DataArray, xr.DataArray], dict[str, Call]]


def rps(forecast: xr.DataArray, truth: xr.DataArray) -> dict[str, Call]:
    def by_scoringrules() -> object:
        below = np.stack([(forecast <= edge).mean("member") for edge in EDGES], -1)
        observed = 1 + np.digitize(truth, EDGES, right=True)
        return scoringrules.rps_score(observed, np.diff(below, prepend=0, append=1)).mean()

    return {
        "xflowcast": lambda: xf.scores.rps(forecast, truth, EDGES, fair=False, weights=None),
        "xskillscore": lambda: xskillscore.rps(truth, forecast, EDGES),
        "scoringrules": by_scoringrules,
    }


def brier(forecast: xr.DataArray, truth: xr.DataArray) -> dict[str, Call]:
    return {
        "xflowcast": lambda: xf.scores.brier(forecast, truth, LEVELS, weights=None),
        "xskillscore": lambda: xskillscore.threshold_brier_score(truth, forecast, LEVELS),
        "scores": lambda: scores.probability.brier_score_for_ensemble(
            forecast, truth, "member", LEVELS, fair_correction=False
        ),
    }


def contingency(forecast: xr.DataArray, truth: xr.DataArray) -> dict[str, Call]:
    def by_scores() -> object:
        table = scores.categorical.BinaryContingencyManager(forecast > LEVEL, truth > LEVEL)
        return table.critical_success_index()

    def by_xskillscore() -> object:
        edges, observed = np.array([-np.inf, LEVEL, np.inf]), truth.broadcast_like(forecast)
        table = xskillscore.Contingency(observed, forecast, edges, edges, ["member", "lat", "lon"])
        return table.hits().sum() / (table.hits() + table.misses() + table.false_alarms()).sum()

    table = partial(xf.scores.contingency, forecast, truth, LEVEL, weights=None)
    return {
        "xflowcast": lambda: table().sel(statistic="csi"),
        "scores": by_scores,
        "xskillscore": by_xskillscore,
    }


def fss(forecast: xr.DataArray, truth: xr.DataArray) -> dict[str, Call]:
    """The peer leaves out the edges of the grid, so the values differ a little."""

    def by_scores() -> object:
        fields = (forecast > LEVEL).mean("member"), 1.0 * (truth > LEVEL)
        options = {"spatial_dims": ("lat", "lon"), "check_boolean": False}
        return [scores.spatial.fss_2d_binary(*fields, window_size=(n, n), **options) for n in SIZES]

    return {
        "xflowcast": lambda: xf.scores.fss(forecast, truth, LEVEL, SIZES, weights=None),
        "scores": by_scores,
    }


def variogram_score(forecast: xr.DataArray, truth: xr.DataArray) -> dict[str, Call]:
    """All pairs of a corner of the grid: the peer would take hours for the whole of it."""
    forecast, truth = (x[:2, ..., :24, :32].copy() for x in (forecast, truth))
    flat = [x.values.reshape(*x.shape[:-2], -1) for x in (truth, forecast)]
    return {
        "xflowcast": lambda: xf.scores.variogram_score(forecast, truth, weights=None),
        "scoringrules, numba": lambda: scoringrules.vs_ensemble(*flat, backend="numba").mean(),
        "scoringrules, numpy": lambda: scoringrules.vs_ensemble(*flat, backend="numpy").mean(),
    }


def correlation(forecast: xr.DataArray, truth: xr.DataArray) -> dict[str, Call]:
    mean, pearsonr = partial(forecast.mean, "member", skipna=False), scores.continuous.correlation
    return {
        "xflowcast": lambda: xf.scores.correlation(forecast, truth, weights=None),
        "xskillscore": lambda: xskillscore.pearson_r(mean(), truth, "time").mean(),
        "xskillscore, after xarray's default mean": lambda: xskillscore.pearson_r(
            forecast.mean("member"), truth, "time"
        ).mean(),
        "scores": lambda: pearsonr.pearsonr(mean(), truth, reduce_dims="time").mean(),
    }


def pinball(forecast: xr.DataArray, truth: xr.DataArray) -> dict[str, Call]:
    def by_scores() -> object:
        values = forecast.quantile(QUANTILES, "member", skipna=False)
        return [scores.continuous.quantile_score(x, truth, float(x["quantile"])) for x in values]

    return {
        "xflowcast": lambda: xf.scores.pinball(forecast, truth, QUANTILES, weights=None),
        "scores": by_scores,
    }


def coverage(forecast: xr.DataArray, truth: xr.DataArray) -> dict[str, Call]:
    """No peer has it."""

    def by_xarray() -> object:
        low, high = forecast.quantile([0.1, 0.9], "member", skipna=False)
        return ((low <= truth) & (truth <= high)).mean()

    return {
        "xflowcast": lambda: xf.scores.coverage(forecast, truth, weights=None),
        "xarray": by_xarray,
    }


def weighted_crps(forecast: xr.DataArray, truth: xr.DataArray) -> dict[str, Call]:
    return {
        "xflowcast": lambda: xf.scores.crps(forecast, truth, above=LEVEL, fair=False, weights=None),
        "scoringrules": lambda: scoringrules.twcrps_ensemble(
            truth.values, forecast.values, LEVEL, m_axis=1, backend="numba"
        ).mean(),
        "scores": lambda: scores.probability.tail_tw_crps_for_ensemble(
            forecast, truth, "member", LEVEL
        ),
    }


RACES: list[Race] = [
    rps,
    brier,
    contingency,
    fss,
    variogram_score,
    correlation,
    pinball,
    coverage,
    weighted_crps,
]


def race(entry: Race, forecast: xr.DataArray, truth: xr.DataArray) -> None:
    for call in entry(*make((3, forecast.sizes["member"], 16, 32))).values():
        call()  # to compile
    call = entry(forecast, truth)["xflowcast"]
    ours, value = best_of({"ours": call}, 5, process_time)["ours"], np.array(call(), float)
    print(f"{entry.__name__}: {1e3 * ours:.0f} ms")
    size = len(truth) if entry in (variogram_score, correlation) else 8
    parts = [entry(forecast[n : n + size], truth[n : n + size]) for n in range(0, len(truth), size)]
    for name in list(parts[0])[1:]:
        values: list[object] = []
        call = partial(_in_turn, [part[name] for part in parts], values)
        theirs = seconds(call, process_time)
        theirs = (
            min(theirs, best_of({name: call}, 3, process_time)[name]) if theirs < 1.5 else theirs
        )
        differs = np.abs(np.array(values, float).mean(0) / value - 1).max()
        print(
            f"  {theirs / ours:.1f} x as fast as {name} ({theirs:.2f} s, differs by {differs:.0e})"
        )


def _in_turn(calls: list[Call], values: list[object]) -> None:
    values[:] = [call() for call in calls]


def over_a_year(array: xr.DataArray) -> xr.DataArray:
    return array.assign_coords(time=xr.date_range("2020", "2021", periods=array.sizes["time"]))


def scorecard(forecast: xr.DataArray, truth: xr.DataArray) -> None:
    forecast, truth = over_a_year(forecast), over_a_year(truth)
    calls = {
        "scorecard": lambda: xf.scores.score(forecast, truth, **SCORECARD),
        "crps": lambda: xf.scores.crps(forecast, truth),
        "reading": forecast.values.max,
    }
    card, crps, reading = best_of(calls, 8, process_time).values()
    print(f"scorecard: {1e3 * card:.0f} ms, {card / crps:.2f} x CRPS alone ({1e3 * crps:.0f} ms)")
    print(f"reading the forecast once: {1e3 * reading:.0f} ms")


def score_lazily(starts: int, members: int, *plane: int) -> None:
    """Score noise that is made four starts at a time, as a store would be read."""
    grid, random = make((1, 1, *plane))[1].isel(time=0, drop=True), da.random.default_rng(0)

    def noise(**sizes: int) -> xr.DataArray:
        shape = (*sizes.values(), *grid.shape)
        values = 54_000 + 1000 * random.random(shape, "f4", chunks=(4, *shape[1:]))
        return over_a_year(xr.DataArray(values, grid.coords, (*sizes, *grid.dims)))

    xf.scores.score(noise(time=starts, member=members), noise(time=starts), **SCORECARD)


def memory(starts: int, *others: int) -> None:
    small, large = (in_new_process("--shape", n * starts, *others) for n in (1, 10))
    print(f"peak memory of the scorecard on a lazy forecast: {small:.0f} MB, and {large:.0f} MB")
    print(f"  for ten times the starts ({large / small - 1:+.1%})")


def main() -> None:
    run = Experiment(__doc__, ["peers", "scorecard", "memory"])
    shape = (8, 4, 16, 32) if run.is_trial else MAIN
    if run.arguments.case == "memory":
        memory(*shape)
    elif run.arguments.case == "scorecard":
        scorecard(*make(shape))
    else:
        data = make(shape)
        for entry in RACES:
            race(entry, *data)


if __name__ == "__main__":
    dask.config.set(num_workers=1)
    if sys.argv[1:2] == ["--shape"]:
        score_lazily(*map(int, sys.argv[2:]))
        print(json.dumps(peak_megabytes()))
    else:
        main()
