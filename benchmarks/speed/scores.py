"""Speed and memory of the scores, beside their peers: python -m benchmarks.speed.scores"""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable
from functools import partial

import dask
import numpy as np
import scores
import scoringrules
import xarray as xr
import xskillscore

import xflowcast as xf
from benchmarks.experiment import Experiment
from benchmarks.timing import best_of, seconds

MAIN = (64, 50, 128, 256)
OTHERS = [(64, 10, 128, 256), (16, 200, 128, 256), (1024, 50, 32, 64), (640, 50, 128, 256)]
TOGETHER = ["crps", "rmse", "spread", "rank_deviation"]
Call = Callable[[], object]


def make(shape: tuple[int, ...]) -> tuple[xr.DataArray, xr.DataArray]:
    """Return random members and truth near 54,000, like geopotential."""
    starts, _, rows, columns = shape
    coords = {
        "time": xr.date_range("2020", periods=starts, freq="12h"),
        "lat": (np.arange(rows) + 0.5) * 180 / rows - 90,
        "lon": np.arange(columns) * 360 / columns,
    }
    random = np.random.default_rng(0)
    members, truth = random.random(shape, "f4"), random.random((starts, rows, columns), "f4")
    for values in (members, truth):
        values *= 1000
        values += 54_000
    return xr.DataArray(members, coords, ("time", "member", "lat", "lon")), xr.DataArray(
        truth, coords
    )


def peers(forecast: xr.DataArray, truth: xr.DataArray) -> dict[str, Call]:
    """Area-weighted plain CRPS, which all three have, by each one's quicker routes."""
    weights = np.cos(np.deg2rad(truth.lat))

    def by_scoringrules(estimator: str, backend: str) -> object:
        values = scoringrules.crps_ensemble(
            truth.values, forecast.values, 1, estimator=estimator, backend=backend
        )
        return np.average(values.mean((0, 2)), weights=weights)

    return {
        "xskillscore": lambda: xskillscore.crps_ensemble(truth, forecast, weights=weights),
        "scores": lambda: scores.probability.crps_for_ensemble(
            forecast, truth, "member", weights=weights
        ),
        "scoringrules, numba": partial(by_scoringrules, "qd", "numba"),
        "scoringrules, numpy": partial(by_scoringrules, "qd", "numpy"),
    }


def on_cores(
    count: int, forecast: xr.DataArray, call: Callable[[xr.DataArray], xr.DataArray]
) -> Call:
    def run() -> object:
        with dask.config.set(num_workers=count):
            return call(forecast).compute()

    return run


def main() -> None:
    run = Experiment(__doc__)
    shapes = [(8, 4, 8, 16)] if run.is_trial else [MAIN, *OTHERS]
    small = make((2, 50, 8, 64))
    print(f"first call, with compilation: {seconds(lambda: xf.scores.crps(*small)):.1f} s")
    for call in (*peers(*small).values(), lambda: xf.scores.score(*small, metrics=TOGETHER)):
        call()

    forecast, truth = make(shapes[0])
    crps, lazy = partial(xf.scores.crps, truth=truth), forecast.chunk(time=4).persist()
    card = partial(xf.scores.score, truth=truth, metrics=TOGETHER, progress=False)
    ours = best_of(
        {
            "one core": on_cores(1, forecast, crps),
            "reading once": forecast.values.max,
            "two cores": on_cores(2, forecast, crps),
            "dask, one core": on_cores(1, lazy, crps),
            "dask, two cores": on_cores(2, lazy, crps),
            "four scores": on_cores(1, forecast, card),
        },
        rounds=run.count(25, 25, 1),
    )
    one, expected = ours["one core"], float(xf.scores.crps(forecast, truth, fair=False))
    print(f"\nCRPS of {shapes[0]} float32 on one core: {1e3 * one:.0f} ms")
    print(f"  {one / ours['reading once']:.1f} x reading the array once")
    for name, call in peers(forecast, truth).items():
        differs = abs(float(call()) / expected - 1)  # type: ignore[arg-type]
        theirs = best_of({name: call}, 1)[name]
        print(
            f"  {theirs / one:.0f} x as fast as {name} ({theirs:.2f} s, differs by {differs:.0e})"
        )
    print(f"two cores: {one / ours['two cores']:.2f} x one for NumPy input,", end=" ")
    print(f"{ours['dask, one core'] / ours['dask, two cores']:.2f} x for dask input")
    print(f"CRPS, RMSE, spread and ranks together: {ours['four scores'] / one:.2f} x CRPS alone\n")

    del lazy
    for shape in shapes:
        forecast, truth = make(shape)
        crps = partial(xf.scores.crps, truth=truth)
        times = best_of({"crps": on_cores(1, forecast, crps), "read": forecast.values.max}, 5)
        tracemalloc.start()
        on_cores(2, forecast, crps)()
        extra = tracemalloc.get_traced_memory()[1] / forecast.nbytes
        tracemalloc.stop()
        print(
            f"{shape}: {1e3 * times['crps']:.0f} ms, {1e9 * times['crps'] / forecast.size:.2f} ns "
            f"a value, {times['crps'] / times['read']:.1f} x reading, extra memory {extra:.1%}"
        )


if __name__ == "__main__":
    main()
