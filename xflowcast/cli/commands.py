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
from xflowcast.storage.forecasts import is_taken
from xflowcast.storage.locations import Location

Pairs = Iterable[tuple[str, Any]]

_ONE_OR_SEVERAL = {"threshold", "below", "sizes", "interval"}  # only several add a dimension


def fit(data: str, model: str, **options: Any) -> None:
    """Train a model and save it."""
    from xflowcast.model.files import check_destination

    check_destination(Location.of(model))  # before the training, not after it
    record, arguments = _training(data, **options)
    fitted = xf.fit(record, **arguments)
    if os.environ.get("RANK", "0") == "0":  # under torchrun, every process has the same model
        fitted.save(model)
        print(fitted)


def backtest(data: str, store: str, *, overwrite: bool = False, **options: Any) -> None:
    """Forecast the second half of a record from fits on what came before, into a zarr store."""
    # Before the training, not after it. Only checkpoints can give the same models again.
    if is_taken(Location.of(store)) and not overwrite and "checkpoint" not in options:
        raise InputError(f"{store} exists. Choose another path, or replace it with --overwrite.")
    record, arguments = _training(data, **options)
    past = xf.backtest(record, **arguments)
    past.flowcast.to_zarr(store, overwrite=overwrite, progress=options["progress"])


def _training(
    data: str,
    *,
    start: str | None = None,
    end: str | None = None,
    transforms: Pairs = (),
    start_from: str | None = None,
    reference: str | None = None,
    options: Pairs = (),
    **arguments: Any,
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return the record, and the flags of training as arguments of `fit`."""
    series = Series.of(xf.open_dataset(data))
    record = series.data.isel({series.dim: _frames_between(series, start, end)})
    paths = {"start_from": start_from, "reference": reference}
    arguments |= {name: path and xf.load_model(path) for name, path in paths.items()}
    arguments["transforms"] = dict(transforms)
    if repeated := dict(options).keys() & {"data", *arguments}:
        raise InputError(f"--options cannot set {sorted(repeated)}. Use their own flags.")
    return record, dict(options) | arguments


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
    baselines: Iterable[str] = (),
    regions: Pairs = (),
    names: Pairs = (),
    output: Path | None = None,
    **options: Any,
) -> None:
    """Score a forecast against the truth."""
    if output is not None and (output.suffix not in (".csv", ".nc") or not output.parent.is_dir()):
        raise InputError(
            f"Expected --output to be a .csv or .nc file in a folder that exists, but got {output}."
        )
    predicted = _open_forecast(forecast)
    if unknown := [name for name in variables or () if name not in predicted.data_vars]:
        raise InputError(
            f"Expected --variables among {list(predicted.data_vars)}, but got {unknown}."
        )
    chosen = predicted[variables] if variables else predicted
    named = (entry.partition("=") for entry in baselines)
    options["baselines"] = {name: _open_forecast(path) if path else name for name, _, path in named}
    options["regions"] = _regions(dict(regions))
    for name in options.keys() & _ONE_OR_SEVERAL:
        options[name] = options[name][0] if len(options[name]) == 1 else options[name]
    card: xr.Dataset = chosen.flowcast.score(xf.open_dataset(truth), names=dict(names), **options)
    if output is None:
        print(as_text(card))
    elif output.suffix == ".csv":
        output.write_text(as_csv(card), encoding="utf-8")
    else:
        card.to_netcdf(output)


def _open_forecast(path: str) -> xr.Dataset:
    if (record := Record.read(Location.of(path))) and not record.finished:
        raise InputError(
            f"{path} is unfinished. Run the command that began it again, then score it."
        )
    return xf.open_dataset(path)


def _regions(given: dict[str, Any]) -> Any:
    if all(given.values()):
        return given or None
    if any(given.values()):
        raise InputError("Expected --regions to be all standard ones or all boxes. Score twice.")
    return "standard" if list(given) == ["standard"] else list(given)


def info(path: str) -> None:
    """Describe a model, a forecast or a data set."""
    if "model.json" in _names_in(path):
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


def _names_in(path: str) -> set[str]:
    try:
        return Location.of(path).names()
    except OSError:  # such as a web server, which lists nothing
        return set()


def _frames_between(series: Series, start: str | None, end: str | None) -> np.ndarray:
    try:
        ends = [float(x) if x and series.calendar == "number" else x for x in (start, end)]
        return series.select_period(slice(*ends))
    except ValueError as error:
        raise InputError(
            "Expected --start and --end to enclose some of the data's times, "
            f"{summarise(np.sort(series.times))}, but got {start} and {end}."
        ) from error
