"""Parse the command line, run a command, and report a failure in one line."""

from __future__ import annotations

import json
import sys
import warnings
from argparse import SUPPRESS, ArgumentParser
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

import xflowcast as xf
from xflowcast.cli import commands
from xflowcast.cli.buckets import storage_option, using_storage_options
from xflowcast.cli.demo import demo
from xflowcast.cli.doctor import doctor
from xflowcast.errors import InputError, XflowcastError

BAD_INPUT, INTERRUPTED = 2, 130
CONNECTION_SECONDS = 10
_DATA = "netCDF, zarr or GRIB: a file, folder, glob or URL"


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


def _add_training(add: Callable[..., Any]) -> None:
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
            run.__name__, help=summary, description=summary, argument_default=SUPPRESS
        )
        sub.set_defaults(run=run)
        if reads:
            sub.add_argument(
                "--storage-options",
                nargs="+",
                type=storage_option,
                metavar="NAME=VALUE",
                help="for URLs, such as anon=true, or gs.token=anon for one kind of them",
            )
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

    add = command(commands.backtest)
    add("data", help=_DATA)
    add("store", help="zarr store to write")
    add("--steps", type=int, required=True, help="frames to forecast")
    add("--folds", type=int, help="fits, which share --max-time (default 5)")
    add("--members", type=int, help="ensemble size (default 20)")
    add("--every", type=count_or_text, help="start from every Nth frame, or such as 5D")
    add("--overwrite", action="store_true", help="replace the store")
    _add_training(add)

    add = command(commands.forecast)
    add("model", help="a saved model")
    add("data", help=_DATA)
    add("store", help="zarr store to write; a rerun finishes it")
    add("--start", help="first start")
    add("--end", help="last start")
    add("--every", type=int, metavar="N", help="start from every Nth frame")
    add("--steps", type=int, help="frames to forecast (default 8)")
    add("--members", type=int, help="ensemble size (default 50)")
    add("--sigma", type=number_or_text, help="perturb the starts first: a number, or auto")
    add("--perturbation", metavar="METHOD", help="flow (default), gaussian, bred and others")
    add("--hidden", action="store_true", help="also store a model's hidden fields")
    add("--forcings", metavar="PATH", help="forcings that cover the forecast")
    add("--solver", help="a torchdiffeq method, distilled, ddim and others")
    add("--solver-steps", type=int)
    add(
        "--moments",
        dest="output",
        action="store_const",
        const="moments",
        help="store mean and deviation only",
    )
    add("--overwrite", action="store_true", help="replace the store")
    add("--seed", type=int)
    add("--device", help="cpu, cuda or mps")

    add = command(commands.score)
    add("forecast", help=_DATA)
    add("truth", help=_DATA)
    add("--variables", nargs="+", metavar="NAME", help="what to score (default: all)")
    add("--metrics", nargs="+", metavar="NAME", help="such as crps rmse spread_skill")
    add("--baselines", nargs="+", metavar="NAME", help="persistence, climatology, or NAME=PATH")
    add("--skill", metavar="BASELINE", help="give skill against this, such as climatology")
    add(
        "--regions",
        nargs="+",
        type=region,
        metavar="REGION",
        help="standard, some of those by name, or NAME=SOUTH,NORTH,WEST,EAST",
    )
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


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = vars(build_parser().parse_args(arguments))
    run, address = options.pop("run"), options.pop("scheduler", None)
    settings = {"memory": options.pop("memory")} if "memory" in options else {}
    buckets = using_storage_options(options.pop("storage_options", ()), options.values())
    try:
        with warnings.catch_warnings(), _cluster(address), xf.set_options(**settings), buckets:
            warnings.showwarning = lambda message, *where, **more: _report("warning", message)
            run(**options)
    except (XflowcastError, OSError) as error:
        _report("error", error)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _report(kind: str, message: object) -> None:
    print(f"xflowcast: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _cluster(address: str | None) -> AbstractContextManager[object]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs dask.distributed. Install it with pip install distributed."
        ) from error
    try:
        return Client(address, timeout=CONNECTION_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Expected a dask scheduler at {address}, but could not connect: {error}"
        ) from error
