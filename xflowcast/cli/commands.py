"""What each command does. They call the same functions as the accessor."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xflowcast as xf
from xflowcast import limits
from xflowcast.cli.tables import as_csv, as_text
from xflowcast.errors import InputError
from xflowcast.labels.matching import summarise
from xflowcast.labels.reading import Labels
from xflowcast.labels.series import Series
from xflowcast.storage.completion import Record

Pairs = Iterable[tuple[str, Any]]


def fit(
    data: str,
    model: Path,
    *,
    start: str | None = None,
    end: str | None = None,
    transforms: Pairs = (),
    start_from: str | None = None,
    reference: str | None = None,
    options: Pairs = (),
    **arguments: Any,
) -> None:
    """Train a model and save it."""
    from xflowcast.model.files import check_destination

    check_destination(model)  # before the training, not after it
    series = Series.of(xf.open_dataset(data))
    train = series.data.isel({series.dim: _frames_between(series, start, end)})
    paths = {"start_from": start_from, "reference": reference}
    arguments |= {name: path and xf.load_model(path) for name, path in paths.items()}
    arguments["transforms"] = dict(transforms)
    if repeated := dict(options).keys() & {"data", *arguments}:
        raise InputError(f"--options cannot set {sorted(repeated)}. Use their own flags.")
    fitted = xf.fit(train, **dict(options), **arguments)
    if os.environ.get("RANK", "0") == "0":  # under torchrun, every process has the same model
        fitted.save(model)
        print(fitted)


def forecast(
    model: str,
    data: str,
    store: str,
    *,
    start: str | None = None,
    end: str | None = None,
    every: int = 1,
    sigma: Any = None,
    perturbation: str | None = None,
    forcings: str | None = None,
    overwrite: bool = False,
    progress: bool,
    **options: Any,
) -> None:
    """Forecast from many starts into a zarr store."""
    states, loaded = xf.open_dataset(data), xf.load_model(model)
    series = Series.of(states)
    times = series.times[_frames_between(series, start, end)][
        :: limits.check_count("--every", every, limits.STEPS)
    ]
    drivers = None if forcings is None else xf.open_dataset(forcings)
    if sigma is not None or perturbation is not None:
        shared: dict[str, Any] = {
            name: options[name] for name in ("members", "seed", "device") if name in options
        }
        drivers = states if drivers is None and loaded.forcings else drivers
        shared |= {"sigma": "auto" if sigma is None else sigma, "method": perturbation or "flow"}
        states = xf.perturb(states, init_times=times, model=loaded, **shared)
    result = xf.forecast(states, model=loaded, init_times=times, forcings=drivers, **options)
    result.flowcast.to_zarr(store, overwrite=overwrite, progress=progress)


def score(
    forecast: str,
    truth: str,
    *,
    variables: list[str] | None = None,
    names: Pairs = (),
    output: Path | None = None,
    **options: Any,
) -> None:
    """Score a forecast against the truth."""
    if output is not None and (output.suffix not in (".csv", ".nc") or not output.parent.is_dir()):
        raise InputError(
            f"Expected --output to be a .csv or .nc file in a folder that exists, but got {output}."
        )
    if (record := Record.read(forecast)) and not record.finished:
        raise InputError(
            f"{forecast} is unfinished. Run the command that began it again, then score it."
        )
    predicted = xf.open_dataset(forecast)
    if unknown := [name for name in variables or () if name not in predicted.data_vars]:
        raise InputError(
            f"Expected --variables among {list(predicted.data_vars)}, but got {unknown}."
        )
    chosen = predicted[variables] if variables else predicted
    card: xr.Dataset = chosen.flowcast.score(xf.open_dataset(truth), names=dict(names), **options)
    if output is None:
        print(as_text(card))
    elif output.suffix == ".csv":
        output.write_text(as_csv(card), encoding="utf-8")
    else:
        card.to_netcdf(output)


def info(path: str) -> None:
    """Describe a model, a forecast or a data set."""
    if (Path(path) / "model.json").exists():
        print(xf.load_model(path))
        return
    data = xf.open_dataset(path)
    labels = Labels.of(data)
    if labels.naming.member or labels.lead_dims:
        print(
            data,
            *(f"{role}: {name}" for role, name in vars(labels.naming).items() if name),
            sep="\n",
        )
    else:
        print(data.flowcast.describe())


def _frames_between(series: Series, start: str | None, end: str | None) -> np.ndarray:
    try:
        ends = [float(x) if x and series.calendar == "number" else x for x in (start, end)]
        return series.select_period(slice(*ends))
    except ValueError as error:
        raise InputError(
            "Expected --start and --end to enclose some of the data's times, "
            f"{summarise(np.sort(series.times))}, but got {start} and {end}."
        ) from error
