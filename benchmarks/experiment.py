"""What the experiments share: two scales, kept models, and tables."""

from __future__ import annotations

import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Sequence
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import xarray as xr

import xflowcast as xf
from benchmarks.timing import hardware
from xflowcast.methods import METHODS

if TYPE_CHECKING:
    from benchmarks.records import Record

Value = TypeVar("Value")

TRIAL_FRAMES, TRIAL_SIDE, TRIAL_WIDTH = 120, 8, 4
HORIZONTAL = {"lat", "lon", "latitude", "longitude"}


class CaseNeeded(SystemExit):
    def __init__(self, cases: list[str]) -> None:
        super().__init__(f"Name one of the cases: {', '.join(cases)}.")
        self.cases = cases


class DataAbsent(SystemExit):
    """A file that the experiment reads is not on this machine."""


class Experiment:
    """A command line. A trial trains and scores very little, to show that a scale runs."""

    def __init__(self, summary: str | None, cases: Iterable[str] = (), **paths: str) -> None:
        parser = ArgumentParser(description=summary)
        if cases := list(cases):
            parser.add_argument("case", choices=cases, nargs="?")
        parser.add_argument("--scale", choices=["quick", "paper"], default="quick")
        parser.add_argument("--trial", action="store_true", help="two updates, on less data")
        parser.add_argument(
            "--models", type=Path, help="keep models in this folder, and reuse them"
        )
        for name, text in paths.items():
            parser.add_argument(f"--{name}", type=Path, help=text)
        self.arguments: Namespace = parser.parse_args()
        if cases and self.arguments.case is None:
            raise CaseNeeded(cases)
        self.is_paper, self.is_trial = self.arguments.scale == "paper", self.arguments.trial
        xf.set_options(progress=sys.stderr.isatty())
        print(f"{hardware()}; scale {self.arguments.scale}{', trial' * self.is_trial}")

    def choose(self, quick: Value, paper: Value) -> Value:
        return paper if self.is_paper else quick

    def count(self, quick: int, paper: int, trial: int = 2) -> int:
        return trial if self.is_trial else self.choose(quick, paper)

    def training(
        self, updates: int, *, epochs: int, examples: int, batch: int, rate: float
    ) -> dict[str, Any]:
        """Return `updates` with the defaults, or at the paper's scale its own schedule."""
        paper = {
            "max_steps": epochs * examples // batch,
            "batch_size": batch,
            "learning_rate": rate,
        }
        return self.choose({"max_steps": updates}, paper)

    def thinned(self, data: xr.Dataset) -> xr.Dataset:
        """Return the data, which in a trial keeps only a few rows and columns."""
        dims = HORIZONTAL & set(data.dims) if self.is_trial else ()
        return data.thin({dim: max(data.sizes[dim] // TRIAL_SIDE, 1) for dim in dims})

    def record(self, record: Record) -> Record:
        return replace(record, cut=lambda data: self.thinned(record.cut(data)))

    def default_model(self, record: Record) -> xf.Model:
        return self.fit(record.train) if self.is_trial else record.model(self.arguments.models)

    def fit(self, data: xr.Dataset, **options: Any) -> xf.Model:
        if self.is_trial:
            options = options | {"max_steps": 2, "max_time": None}
            data = data.tail(time=TRIAL_FRAMES)
            network = options.get("network", {})
            if not self.is_paper and METHODS[options.get("method", "flow")].has_network:
                options["network"] = network | {"width": TRIAL_WIDTH}
        if self.arguments.models is None:
            return data.flowcast.fit(**options)
        facts = repr(
            (dict(data.sizes), list(data), int(data.count().to_dataarray().sum()), options)
        )
        folder = self.arguments.models / sha256(facts.encode()).hexdigest()[:16]
        if not folder.exists():
            data.flowcast.fit(**options).save(folder)
        return xf.load_model(folder)


def public_file(name: str) -> Path:
    folder = os.environ.get("XFLOWCAST_DATA")
    if not folder or not (Path(folder) / name).exists():
        raise DataAbsent(f"Set XFLOWCAST_DATA to a folder that holds {name}.")
    return Path(folder) / name


def evenly(values: np.ndarray, count: int) -> np.ndarray:
    return values[np.unique(np.linspace(0, len(values) - 1, count).astype(int))]


def heading(title: str, *columns: object) -> None:
    print(f"\n{title}\n")
    row("", *columns)
    print("|---" * (len(columns) + 1) + "|")


def row(name: str, *cells: object) -> None:
    texts = [cell if isinstance(cell, str) else f"{float(cell):.4g}" for cell in cells]
    print("|", " | ".join([name, *texts]), "|", flush=True)


def crps_cells(
    forecast: xr.DataArray, truth: xr.DataArray, leads: Sequence[int], **options: Any
) -> list[str]:
    """Return fair CRPS, with any spread/skill in brackets, at leads that count from 1."""
    card = forecast.isel(lead_time=np.array(leads) - 1).flowcast.score(
        truth, progress=False, **options
    )
    pairs = card.sel(metric=["crps", "spread_skill"]).transpose("lead_time", "metric").values
    return [f"{crps:.4g}" + f" ({ratio:.2f})" * bool(ratio > 0) for crps, ratio in pairs]
