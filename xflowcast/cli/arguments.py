"""The commands and their flags."""

from __future__ import annotations

import json
from argparse import SUPPRESS, ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import xflowcast as xf
from xflowcast.cli import commands, products
from xflowcast.cli.buckets import storage_option
from xflowcast.cli.demo import demo
from xflowcast.cli.doctor import doctor

BAD_INPUT = 2
TABLE_FLAGS = {"columns", "date_format", "decimal"}
_DATA = "netCDF, zarr, GRIB or CSV: a file, folder, glob or URL"
_REGIONS = "standard, some of those by name, or NAME=SOUTH,NORTH,WEST,EAST"
_LEVEL = "a value such as 10mm/day, several, or a file with one for each place"

Add = Callable[..., Any]


class Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message} (see --help)\n")


def number_or_text(value: str) -> float | str:
    try:
        return float(value)
    except ValueError:
        return value


def pair(value: str) -> tuple[str, str]:
    key, text = value.split("=", 1)
    return key, text


def setting(value: str) -> tuple[str, object]:
    key, text = pair(value)
    try:
        return key, json.loads(text.casefold())
    except ValueError:
        return key, text


def count_or_text(value: str) -> int | str:
    return int(value) if value.isdecimal() else value


def region(value: str) -> tuple[str, dict[str, tuple[float, float]] | None]:
    name, is_box, edges = value.partition("=")
    if not is_box:
        return name, None
    south, north, west, east = map(float, edges.split(","))
    return name, {"lat": (south, north), "lon": (west, east)}


def _add_output(add: Add, *, grows: bool = True) -> None:
    add("store", metavar="output", help="a path or URL that ends in .zarr, .nc or .csv")
    add("--overwrite", action="store_true", help="replace what is there")
    if grows:
        add("--append", action="store_true", help="add later starts to a zarr store")


def _add_products(command: Callable[..., Add]) -> None:
    def product(run: Callable[..., None], **inputs: str) -> Add:
        add = command(run)
        for name, text in ({"forecast": _DATA} | inputs).items():
            add(name, help=text)
        _add_output(add)
        add("--start", help="first start to use, or latest")
        add("--variables", nargs="+", metavar="NAME", help="what to use (default: all)")
        add("--names", nargs="+", type=pair, metavar="ROLE=NAME", help="such as member=ens")
        return add

    add = command(products.fit_calibration)
    add("hindcast", help=_DATA)
    add("truth", help=_DATA)
    add("calibration", help="folder or URL to save it in")
    add("--variables", nargs="+", metavar="NAME", help="what to calibrate (default: all)")
    add("--names", nargs="+", type=pair, metavar="ROLE=NAME", help="such as member=ens")
    calibrating = product(products.calibrate, truth="observations, or a saved calibration")
    calibrating("--hindcast", metavar="PATH", help="past forecasts to learn from")
    calibrating("--members", type=int, help="ensemble size (default: the forecast's, or 20)")
    for each in (add, calibrating):
        each("--predictors", metavar="PATH", help="other variables, forecasts or observations")
        each("--period", help="match times by day, month or year")

    for run in (products.probability, products.first_passage):
        add = product(run)
        add("--above", nargs="+", metavar="LEVEL", help=_LEVEL)
        add("--below", nargs="+", metavar="LEVEL", help="likewise; write --below=-5degC")

    add = product(products.categories)
    add("--record", metavar="PATH", help="the record whose quantiles are the edges")
    add("--quantiles", nargs="+", type=float, metavar="LEVEL", help="default: terciles")
    add("--edges", nargs="+", metavar="VALUE", help="fixed edges, in place of a record")

    add = product(products.windows)
    add("--length", type=number_or_text, required=True, help="such as 7D")
    add("--how", help="mean (default), sum, min or max")
    add("--every", type=number_or_text, help="time from one window to the next")

    product(products.area_mean)(
        "--regions", nargs="+", type=region, metavar="REGION", help=_REGIONS
    )
    add = product(products.regrid, like="anything with the latitudes and longitudes wanted")
    add("--method", help="mean, nearest, mode or sum (default: follows the labels)")


def _add_training(add: Add) -> None:
    add("--start", help="first time to use")
    add("--end", help="last time to use")
    add(
        "--variables",
        nargs="+",
        metavar="NAME",
        help="what to predict (default: all that vary in time)",
    )
    add("--forcings", nargs="+", metavar="NAME", help="variables that are read and never predicted")
    add("--sample-dims", nargs="+", metavar="DIM", help="dimensions of independent runs")
    add(
        "--transforms",
        nargs="+",
        type=pair,
        metavar="NAME=sqrt|log",
        help="keep variables in range",
    )
    add("--inputs", nargs="+", metavar="NAME", help="variables that are read at the start only")
    add("--method", help="flow (default), transport, ddpm, var, gaussian, direct and others")
    add("--network", help="unet, vit, mlp, tcn and others (default: follows the data)")
    add(
        "--options",
        nargs="+",
        type=setting,
        metavar="NAME=VALUE",
        help="the method's own, such as rollout=4",
    )
    add("--reference", metavar="MODEL", help="a saved direct model, for penalty=")
    add("--history", type=int, help="frames that go into a step")
    add("--horizon", type=int, help="frames that come out of a step")
    add("--step", type=number_or_text, help="time between frames, such as 6h")
    add("--max-time", type=number_or_text, help="such as 10min")
    add("--max-steps", type=int, help="updates for each stage")
    add("--batch-size", type=int)
    add("--learning-rate", type=float)
    add("--validation", type=float, help="share held out (default 0.1)")
    add("--checkpoint", metavar="FOLDER", help="keep progress here, and continue from it")
    add("--start-from", metavar="MODEL", help="a saved model to fine-tune")
    add("--seed", type=int)
    add("--device", help="cpu, cuda or mps")


def build_parser() -> Parser:
    parser = Parser(
        prog="xflowcast", description="Calibrated ensemble forecasts, and their scores."
    )
    parser.add_argument("--version", action="version", version=xf.__version__)
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        run: Callable[..., None], computes: bool = True, reads: bool = True
    ) -> Callable[..., Any]:
        # An option that is not given is not passed on, so the functions' defaults hold.
        summary = str(run.__doc__).splitlines()[0]
        sub = choices.add_parser(
            run.__name__.replace("_", "-"),
            help=summary,
            description=summary,
            argument_default=SUPPRESS,
        )
        sub.set_defaults(run=run, reads=reads)
        if reads:
            sub.add_argument(
                "--storage-options",
                nargs="+",
                type=storage_option,
                metavar="NAME=VALUE",
                help="for URLs, such as anon=true, or gs.token=anon for one kind of them",
            )
            table = sub.add_argument_group("CSV, if a file leaves it open").add_argument
            table("--columns", choices=["stations", "variables"], help="what the columns are")
            table("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
            table("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
        if computes:
            shared = sub.add_argument_group("computing")
            shared.add_argument(
                "--scheduler", metavar="ADDRESS", help="a dask.distributed scheduler"
            )
            shared.add_argument("--memory", metavar="SIZE", help="memory budget (default 512MB)")
            shared.add_argument(
                "--quiet",
                dest="progress",
                action="store_false",
                default=True,
                help="no progress bars",
            )
        return sub.add_argument

    add = command(commands.fit)
    add("data", help=_DATA)
    add("model", help="folder or URL to save the model in")
    add("--no-perturber", dest="perturber", action="store_false", help="train the propagator alone")
    _add_training(add)

    add = command(commands.update)
    add("model", help="a saved model")
    add("data", help=_DATA)
    add("--end", help="last time to use")
    add("--to", metavar="FOLDER", help="where to save the new model (default: in place of the old)")

    add = command(commands.fill)
    add("data", help=_DATA)
    _add_output(add, grows=False)
    add("--start", help="first time to use")
    add("--end", help="last time to use")
    add("--members", type=int, help="ensemble size (default 20)")
    add("--model", help="a saved model (default: fit what is needed)")
    add("--error", type=number_or_text, help="standard deviation of the values, such as 0.5K")
    add("--max-time", type=number_or_text, help="for the fit, such as 1min")
    add("--seed", type=int)

    add = command(commands.backtest)
    add("data", help=_DATA)
    _add_output(add, grows=False)
    add("--steps", type=int, required=True, help="frames to forecast")
    add("--folds", type=int, help="fits, which share --max-time (default 5)")
    add("--members", type=int, help="ensemble size (default 20)")
    add("--every", type=count_or_text, help="start from every Nth frame, or such as 5D")
    add("--forcing-forecast", metavar="PATH", help="the forcings as they were forecast")
    _add_training(add)

    add = command(commands.forecast)
    add("model", help="a saved model")
    add("data", help=_DATA)
    _add_output(add)
    add("--start", help="first start, or latest for the last frame that has values")
    add("--max-age", metavar="TIME", help="exit with 3 if the last start is older, such as 36h")
    add("--end", help="last start")
    add("--every", type=int, metavar="N", help="start from every Nth frame")
    add("--steps", type=int, help="frames to forecast (default 8)")
    add("--members", type=int, help="ensemble size (default 50)")
    add("--sigma", type=number_or_text, help="perturb the starts first: a number, or auto")
    add("--perturbation", metavar="METHOD", help="flow (default), gaussian, bred and others")
    add("--hidden", action="store_true", help="also store a model's hidden fields")
    add("--forcings", metavar="PATH", help="a record or a forecast of the forcings")
    add("--solver", help="a torchdiffeq method, distilled, ddim and others")
    add("--solver-steps", type=int)
    add(
        "--moments",
        dest="output",
        action="store_const",
        const="moments",
        help="store mean and deviation only",
    )
    add("--seed", type=int)
    add("--device", help="cpu, cuda or mps")

    _add_products(command)

    add = command(commands.score)
    add("forecast", help=_DATA)
    add("truth", help=_DATA)
    add("--start", help="first start to score")
    add("--variables", nargs="+", metavar="NAME", help="what to score (default: all)")
    add("--metrics", nargs="+", metavar="NAME", help="such as crps rmse spread_skill")
    add("--baselines", nargs="+", metavar="NAME", help="persistence, climatology, or NAME=PATH")
    add("--skill", metavar="BASELINE", help="give skill against this, such as climatology")
    add("--regions", nargs="+", type=region, metavar="REGION", help=_REGIONS)
    add("--by", help="score apart by season, month, year or hour")
    add("--threshold", nargs="+", metavar="VALUE", help="of an event above it, such as 10mm/day")
    add("--below", nargs="+", metavar="VALUE", help="of an event below it; write --below=-5degC")
    add("--quantiles", nargs="+", type=float, metavar="LEVEL", help="for rps and pinball")
    add("--edges", nargs="+", metavar="VALUE", help="for rps, in place of quantiles")
    add("--sizes", nargs="+", type=int, metavar="CELLS", help="of neighbourhoods, for fss")
    add("--interval", nargs="+", type=float, metavar="SHARE", help="for coverage")
    add("--bootstrap", type=int, metavar="N", help="resamples for 95%% bands")
    add("--dim", nargs="+", help="dimensions to average over")
    add("--names", nargs="+", type=pair, metavar="ROLE=NAME", help="such as member=ens")
    add("--period", help="match times by day, month or year")
    add("--skipna", action="store_true", help="count members point by point")
    add("--output", type=Path, metavar="FILE", help="a .csv or .nc file (default: print a table)")

    command(commands.info, computes=False)("path", help="a saved model, a forecast store or data")

    add = command(demo)
    add("--data", metavar="PATH", help=f"your own data, in place of the simulation ({_DATA})")
    add("--variables", nargs="+", metavar="NAME", help="what to predict")
    add("--max-time", type=number_or_text, help="time for training (default 2min)")
    add("--figure", type=Path, metavar="FILE", help="where to save (default xflowcast-demo.png)")

    command(doctor, computes=False, reads=False)(
        "--device", help="the one to check (default: the best here)"
    )
    return parser
