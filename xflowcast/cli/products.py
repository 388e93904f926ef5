"""The commands that make something of a forecast: anyone's, from any file."""

from __future__ import annotations

from os.path import exists
from typing import Any

import xarray as xr

import xflowcast as xf
from xflowcast.cli.commands import Pairs, chosen, names_in, read_regions
from xflowcast.cli.inputs import Reader
from xflowcast.cli.outputs import Output
from xflowcast.labels.reading import Labels
from xflowcast.storage.locations import is_url

CALIBRATION = "calibration.json"


def _begin(
    forecast: str, store: str, read: Reader, options: dict[str, Any]
) -> tuple[xr.Dataset, Output]:
    """Return the chosen starts and variables, and leave in `options` the product's own."""
    output = Output.of(store, options)
    data = read.forecast(forecast, options.pop("start", None))
    data = chosen(data, options.pop("variables", None))
    if "names" in options:
        options["names"] = dict(options["names"])
    for name in options.keys() & {"above", "below", "edges"}:
        options[name] = _threshold(options[name], read, Labels.of(data).variables)
    return data, output


def _threshold(given: list[str], read: Reader, variables: list[str]) -> Any:
    """A file holds a field, such as each station's flood level."""
    if len(given) > 1:
        return given
    if not exists(given[0]) and not is_url(given[0]) and any(map(str.isdigit, given[0][:3])):
        return given[0]
    field = read(given[0]).compute()
    is_lone = len(field) == len(variables) == 1
    return field.rename({next(iter(field)): variables[0]}) if is_lone else field


def probability(forecast: str, store: str, *, read: Reader, **options: Any) -> None:
    """Give the chance of being above a threshold, below one, or between two."""
    data, output = _begin(forecast, store, read, options)
    output.write(data.flowcast.probability(**options))


def first_passage(forecast: str, store: str, *, read: Reader, **options: Any) -> None:
    """Give the first lead at which each member is past a threshold."""
    data, output = _begin(forecast, store, read, options)
    output.write(data.flowcast.first_passage(**options))


def categories(
    forecast: str, store: str, *, read: Reader, record: str | None = None, **options: Any
) -> None:
    """Give the chances of a record's terciles, or of the classes between fixed edges."""
    data, output = _begin(forecast, store, read, options)
    output.write(data.flowcast.categories(read(record, data) if record else None, **options))


def windows(forecast: str, store: str, *, read: Reader, **options: Any) -> None:
    """Reduce each member over consecutive leads, such as to weekly means."""
    data, output = _begin(forecast, store, read, options)
    output.write(data.flowcast.windows(**options))


def area_mean(
    forecast: str, store: str, *, read: Reader, regions: Pairs = (), **options: Any
) -> None:
    """Average each member over everything, or over regions."""
    data, output = _begin(forecast, store, read, options)
    output.write(data.flowcast.area_mean(read_regions(regions), **options))


def regrid(forecast: str, like: str, store: str, *, read: Reader, **options: Any) -> None:
    """Put a forecast on another grid, or at stations."""
    data, output = _begin(forecast, store, read, options)
    output.write(data.flowcast.regrid(read(like), **options))


def calibrate(forecast: str, truth: str, store: str, *, read: Reader, **options: Any) -> None:
    """Correct a forecast, from the truth or with a saved calibration."""
    data, output = _begin(forecast, store, read, options)
    is_saved = CALIBRATION in names_in(truth)
    teacher = xf.load_calibration(truth) if is_saved else read(truth, data)
    output.write(data.flowcast.calibrate(teacher, **_opened(options, read)))


def fit_calibration(
    hindcast: str,
    truth: str,
    calibration: str,
    *,
    read: Reader,
    variables: list[str] | None = None,
    names: Pairs = (),
    progress: bool,
    **options: Any,
) -> None:
    """Learn a calibration from past forecasts, and save it."""
    past = chosen(read.forecast(hindcast), variables)
    with xf.set_options(progress=progress):
        options = _opened(options, read) | {"names": dict(names)}
        fitted = past.flowcast.fit_calibration(read(truth, past), **options)
    fitted.save(calibration)
    print(fitted)


def _opened(options: dict[str, Any], read: Reader) -> dict[str, Any]:
    paths = options.keys() & {"hindcast", "predictors"}
    return options | {name: read.forecast(options[name]) for name in paths}
