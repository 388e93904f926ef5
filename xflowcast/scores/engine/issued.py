"""Forecasts that were issued as quantiles or as probabilities, and so have no members."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.quantities import wording_of
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import units_of
from xflowcast.scores.engine.points import Ensemble, once

QUANTILES, PROBABILITIES = "quantiles", "probabilities"
SCORES = {
    QUANTILES: ("crps", "pinball", "coverage", "mae", "bias", "rmse", "count"),
    PROBABILITIES: (
        *("brier", "reliability", "roc", "rps", "contingency", "count"),
        *("hit_rate", "false_alarm_ratio", "frequency_bias", "csi", "ets"),
    ),
}
DIGITS = 6  # of a level or a probability, which float32 keeps
_QUANTILE_DIMS = ("quantile", "quantiles", "quantile_level", "percentile", "percentiles")


@dataclass(frozen=True)
class Quantiles(Ensemble):
    """Values at rising `levels`. Their median stands in for a mean."""

    levels: tuple[float, ...] = ()

    @once
    def mean(self) -> np.ndarray:
        return self.quantiles([0.5])[0]

    def quantiles(self, levels: Sequence[float], by_rank: bool = False) -> list[np.ndarray]:
        found = []
        for place in np.interp(np.round(levels, DIGITS), self.levels, range(len(self.levels))):
            low, high = (self.layer(int(end(place))) for end in (np.floor, np.ceil))
            found.append(low + place % 1 * (high - low))
        return found


@dataclass(frozen=True)
class Probabilities(Ensemble):
    """The chance of each event in a list."""

    def stated_shares(self) -> list[np.ndarray]:
        shares = [self.layer(n).round(DIGITS) for n in range(self.values.shape[self.axis])]
        if self.census.low < -1e-4 or self.census.high > 1 + 1e-4:
            raise InputError(
                f"Expected probabilities from 0 to 1, but got {self.census.low:g} to "
                f"{self.census.high:g}. If they are percentages, set their units to '%'."
            )
        return [share.clip(0, 1) for share in shares]


def levels_of(forecast: Labels) -> tuple[float, ...]:
    """Return those of a forecast of quantiles, or nothing."""
    is_stated = forecast.issued == QUANTILES
    return tuple(forecast.data[forecast.naming.member].values.tolist()) if is_stated else ()


def as_quantiles(forecast: Labels, truth: Labels) -> Labels:
    """Recognise a dimension of quantiles, which the truth lacks."""
    dims = (str(dim) for dim in forecast.data.dims if dim not in truth.data.dims)
    dim = next((dim for dim in dims if dim.casefold() in _QUANTILE_DIMS), None)
    if dim is None or forecast.naming.ensemble:
        return forecast
    levels = forecast.data[dim].values
    if dim in forecast.data.coords and levels.dtype.kind in "iuf":
        is_percent = "percent" in dim.casefold() or levels.max() > 1
        levels = (levels.astype("f8") / (100 if is_percent else 1)).round(DIGITS)
        if ((levels >= 0) & (levels <= 1)).all() and len(set(levels)) == len(levels):
            data = forecast.data.assign_coords({dim: levels}).sortby(dim)
            return replace(forecast.with_data(data, member=dim), issued=QUANTILES)
    raise InputError(
        f"Expected the labels of {dim!r} to be the distinct levels of its quantiles, such as "
        f"[0.1, 0.5, 0.9], but got {forecast.data[dim].values[:5].tolist()}. Assign those."
    )


def check_reach(forecast: Labels, wanted: Sequence[float], score: str) -> None:
    """Nothing is known of the tails beyond the outermost quantiles."""
    levels, wanted = levels_of(forecast), np.round(wanted, DIGITS).tolist()
    if levels and not levels[0] <= min(wanted) <= max(wanted) <= levels[-1]:
        raise InputError(
            f"{score} needs the quantiles {wanted}, but the forecast's run only from "
            f"{levels[0]:g} to {levels[-1]:g}. Ask for ones in that range."
        )


def check_score(forecast: Labels, score: str) -> None:
    if forecast.issued and score not in SCORES[forecast.issued]:
        raise InputError(
            f"{score} cannot score a forecast that is issued as {forecast.issued}. Use one of "
            f"{list(SCORES[forecast.issued])}, or pass the members that it was made from."
        )
    if score in ("mae", "bias", "rmse"):
        check_reach(forecast, [0.5], score)


def is_probability(array: xr.DataArray) -> bool:
    is_named = re.search(r"probabilit|\b(prob|pop|chance)\b", wording_of(array))
    return bool(is_named) and units_of(array) in (None, "1", "%", "percent")
