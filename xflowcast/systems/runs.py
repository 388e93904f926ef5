"""What the simulators share: their size, their random starts and their labels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from xflowcast import limits

RUN = "run"
LEAST_SIDE, MOST_SIDE = 8, 4096


@dataclass(frozen=True)
class Runs:
    """With no `count` there is one run, and no dimension for it."""

    frames: int
    count: int | None
    seed: int

    @classmethod
    def of(cls, frames: int, runs: int | None, seed: int, values_each: int) -> Runs:
        most = limits.SIMULATED_VALUES
        frames = limits.check_count("frames", frames, most)
        runs = None if runs is None else limits.check_count("runs", runs, most)
        limits.check_count(
            "the number of simulated values", frames * (runs or 1) * values_each, most
        )
        return cls(frames, runs, limits.check_count("seed", seed, limits.LABEL, least=0))

    def __len__(self) -> int:
        return self.count or 1

    def __iter__(self) -> Iterator[np.random.Generator]:
        """Give each run its own random numbers, so that asking for more runs changes none."""
        return (np.random.default_rng([self.seed, run]) for run in range(len(self)))

    def label(
        self,
        variables: Mapping[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]],
        coords: Mapping[str, Any],
        source: str,
    ) -> xr.Dataset:
        """Make a Dataset from arrays of (run, time, *dims)."""
        data = xr.Dataset(
            {name: ((RUN, "time", *dims), *rest) for name, (dims, *rest) in variables.items()},
            {RUN: np.arange(len(self)), **coords},
            {"source": f"simulated: {source}"},
        )
        return data if self.count else data.isel({RUN: 0}, drop=True)


def check_side(size: int) -> int:
    return limits.check_count("size", size, MOST_SIDE, least=LEAST_SIDE)


def smooth_field(random: np.random.Generator, size: int, waves: float) -> np.ndarray:
    """Return a square of unit variance, with about `waves` half waves across and 0 on its edges."""
    number = np.arange(1, size + 1)
    ratio = np.hypot(number, number[:, None]) / waves
    field = fft.idstn(random.normal(size=(size, size)) * ratio * np.exp(-(ratio**2)))
    return np.asarray(field / np.sqrt(np.mean(field**2)))
