"""The whole job in a few minutes, on a simulation or on the user's data."""

from __future__ import annotations

import sys
from math import prod
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xflowcast as xf
from xflowcast.cli.inputs import Reader
from xflowcast.cli.tables import as_text
from xflowcast.errors import InputError
from xflowcast.labels.series import Series

SIMULATED_FRAMES = 3000
TRAINING_SHARE = 0.8
LEAST_FRAMES = 30
STEPS, MEMBERS, STARTS = 12, 16, (4, 24)
FORECAST_POINTS = 2**15  # of all starts together, so that a large grid takes fewer
BASELINES = ("persistence", "climatology")


def demo(
    *,
    read: Reader,
    data: str | None = None,
    variables: list[str] | None = None,
    max_time: str | float = "2min",
    figure: Path = Path("xflowcast-demo.png"),
    progress: bool,
) -> None:
    """Fit, perturb, forecast and score, then save a figure."""
    if not figure.parent.is_dir():
        raise InputError(f"Expected --figure in a folder that exists, but got {figure}.")
    _announce(f"Opening {data}" if data else "Simulating a chaotic jet")
    series = Series.of(read(data) if data else xf.systems.zonal_jet(SIMULATED_FRAMES))
    if len(series.times) < LEAST_FRAMES:
        raise InputError(
            f"The demo expects at least {LEAST_FRAMES} frames, to train and to test on, but got "
            f"{len(series.times)}."
        )
    truth, times = series.data.isel({series.dim: np.argsort(series.times)}), np.sort(series.times)
    split = int(TRAINING_SHARE * len(times))
    train = truth.isel({series.dim: slice(split)})

    _announce(f"Fitting on the first {split:,} frames")
    model = train.flowcast.fit(variables, max_time=max_time, progress=progress)
    statistics = train.flowcast.fit(variables, method="climatology", perturber=False)
    print(model, end="\n\n")
    if len(model.verdict):
        print(_verdict(model.verdict), end="\n\n")

    steps = min(STEPS, (len(times) - split) // 2)
    points = prod(truth[model.variables[0]].isel({series.dim: 0}).shape)
    count = int(np.clip(FORECAST_POINTS // points, *STARTS))
    starts = times[np.unique(np.linspace(split, len(times) - 1 - steps, count).astype(int))]
    _announce(f"Forecasting {steps} steps from {len(starts)} later starts, with {MEMBERS} members")
    ensemble = truth.flowcast.perturb(members=MEMBERS, init_times=starts, model=model)
    forecast = ensemble.flowcast.forecast(steps=steps, model=model)
    baselines = {
        "persistence": "persistence",
        "climatology": truth.flowcast.forecast(
            steps=steps, members=MEMBERS, init_times=starts, model=statistics
        ),
    }
    card = forecast.flowcast.score(truth, baselines=baselines, skipna=True, progress=progress)
    print("Scores on the later frames, which the fit never saw")
    print(as_text(_side_by_side(card)))

    import matplotlib

    matplotlib.use("agg")
    from xflowcast.cli.overview import overview

    title = f"xflowcast on {Path(data).name if data else 'a simulated jet'}"
    overview(forecast, truth, card, title, coastlines=bool(data)).savefig(figure, dpi=110)
    print(f"\nSaved {figure}")


def _verdict(verdict: pd.DataFrame) -> str:
    """Show the first variable at leads that double, and say how to read it."""
    name = verdict.index[0][0]
    table = pd.DataFrame(verdict.xs(name)).rename_axis(index=None, columns="steps ahead")
    shown = table[np.log2(table.index.to_numpy()) % 1 == 0]
    return (
        f"model.verdict for {name}, from frames that the fit held out\n"
        f"{shown.to_string(float_format='{:.2f}'.format)}\n"
        "A CRPS ratio below 1 beats climatology, or the regression that the networks start from.\n"
        "The first ratio is within its margin, 19 times in 20.\n"
        "A spread/skill near 1 means that the members differ as much as they err."
    )


def _side_by_side(card: xr.Dataset) -> xr.Dataset:
    """Put each source's CRPS, and the spread/skill of the two ensembles, along `metric`."""
    columns = {f"CRPS {source}": ("crps", source) for source in ("forecast", *BASELINES)}
    columns |= {
        f"spread/skill {source}": ("spread_skill", source) for source in ("forecast", "climatology")
    }
    metrics, sources = (
        xr.Variable("column", list(labels)) for labels in zip(*columns.values(), strict=True)
    )
    picked = card.sel(metric=metrics, source=sources).drop_vars(["metric", "source"])
    return picked.rename(column="metric").assign_coords(metric=list(columns))


def _announce(message: str) -> None:
    print(f"{message} ...", file=sys.stderr)
