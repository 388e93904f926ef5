"""What the labels of a score or a scorecard mean."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.decoding import as_dataset
from xflowcast.labels.reading import Labels
from xflowcast.labels.units import units_of
from xflowcast.plots.parts.text import capitalised, event_of, joined, told_apart, with_units

FORECAST, SKILL = "forecast", "skill"
# Each metric's name in print, and words by which it is known in a single score's long name.
_NAMES = {
    "weighted_crps": ("Weighted CRPS", "weighted continuous ranked"),
    "crps": ("CRPS", "continuous ranked probability score"),
    "rps": ("RPS", "ranked probability score"),
    "rmse": ("RMSE", "root mean squared error"),
    "mae": ("MAE", "mean absolute error"),
    "acc": ("ACC", "anomaly correlation"),
    "nse": ("NSE", "nash"),
    "kge": ("KGE", "kling"),
    "spread_skill": ("Spread/skill", "spread/skill"),
    "brier": ("Brier score", "brier score"),
    "roc": ("ROC area", "area under the roc"),
    "fss": ("FSS", "fractions skill score"),
    "csi": ("CSI", "critical success index"),
    "ets": ("ETS", "equitable threat score"),
    "bias": ("Bias", "mean error"),
    "count": ("Points scored", "points scored"),
}
# Scores that can err either way, or that can be worse than no skill, are drawn about these.
_NEUTRAL = {"bias": 0.0, "spread_skill": 1.0, "frequency_bias": 1.0, "roc": 0.5}
_COMMON_NOUNS = (FORECAST, "truth", "persistence", "climatology", "strict climatology")
_CORRELATIONS = ("acc", "correlation", "ets", "nse")


@dataclass(frozen=True)
class Measure:
    """What some values are. `neutral` is a value that deserves a line, if there is one."""

    name: str
    units: str
    neutral: float | None = None
    event: str = ""
    is_gain: bool = False  # whether above `neutral` is better

    @classmethod
    def of(cls, values: xr.DataArray) -> Measure:
        """Describe a single score, or one metric of a scorecard."""
        if "metric" in values.coords and not values["metric"].ndim:
            metric, event = str(values["metric"].item()), f"{values['metric'].item()}_event"
            stated = values.coords.get(f"{values.name}_units")
            name, units = metric_name(metric), "" if stated is None else str(stated.item())
        else:
            name, event = str(values.attrs.get("long_name", "score")), "event"
            metric = _metric_called(name)
            name, units = metric_name(metric) if metric in _NAMES else name, units_of(values) or ""
            if name.startswith("skill in "):
                metric, name = SKILL, f"{metric_name(name.split()[2])} skill"
        source = values.coords.get("source")
        row = "" if source is None or source.ndim else str(source.item())
        if row == SKILL or metric == SKILL:
            against = "" if source is None else source.attrs.get("skill_against", "")
            name = joined(name if metric == SKILL else f"{name} skill", against, by=" against ")
            return cls(name, "", 0.0, event_of(values, event), True)
        if row.startswith(f"{FORECAST} - "):
            name = f"{name}, {row.replace(' - ', ' minus ', 1)}"
            return cls(name, units, 0.0, event_of(values, event))
        is_gain = metric in (*_CORRELATIONS, "roc")
        neutral = _NEUTRAL.get(metric, 0.0 if is_gain else None)
        return cls(capitalised(name), units, neutral, event_of(values, event), is_gain)

    @property
    def label(self) -> str:
        return with_units(self.name, self.units)


def read_result(result: Labelled, variable: str | None = None) -> Labels:
    data = as_dataset(result)
    if "metric" in data.coords and "metric" not in data.dims:
        data = data.expand_dims("metric")
    labels = told_apart(Labels.of(data), is_result=True)
    if labels.naming.ensemble:
        raise InputError(
            "Expected a scorecard or a score, but got an ensemble. Make one with "
            "forecast.flowcast.score(truth). To see a forecast itself, use plot_meteogram, "
            "plot_maps, plot_stamps or plot_spaghetti."
        )
    if variable is not None and variable not in labels.variables:
        raise InputError(f"Expected variable among {labels.variables}, but got {variable!r}.")
    return labels.with_data(data[labels.variables if variable is None else [variable]])


def metric_name(metric: str) -> str:
    words = metric.replace("_", " ")
    return _NAMES[metric][0] if metric in _NAMES else words[:1].upper() + words[1:]


def _metric_called(long_name: str) -> str:
    words = long_name.casefold()
    known = (metric for metric, (_, spelt) in _NAMES.items() if words.startswith(spelt))
    return next(known, words.replace(" ", "_"))


def models(card: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the forecast and its baselines, without the rows that compare them."""
    if "source" not in card.dims:
        return []
    rows = [str(row) for row in card["source"].values]
    compared = {SKILL, *(f"{first} - {row}" for first in (FORECAST, rows[0]) for row in rows)}
    return [row for row in rows if row not in compared and not row.startswith(f"{FORECAST} - ")]


def model_name(card: xr.Dataset | xr.DataArray, row: str, name: str | None = None) -> str:
    """Call the forecast by its own name, if it has one, and a built-in baseline in words."""
    if row == FORECAST:
        stated = card["source"].attrs.get("forecast_name") if "source" in card.coords else None
        return name or str(stated or row)
    return "strict climatology" if row == "strict_climatology" else row


def model_label(card: xr.Dataset | xr.DataArray, row: str, name: str | None = None) -> str:
    """Name a model in a legend. A user's own names keep their spelling."""
    words = model_name(card, row, name)
    return words.capitalize() if words in _COMMON_NOUNS else words


def central(values: xr.DataArray) -> xr.DataArray:
    return values.sel(bound="value", drop=True) if "bound" in values.dims else values


def excludes_zero(values: xr.DataArray) -> xr.DataArray:
    """Whether a band lies wholly on one side of zero."""
    lower, upper = (values.sel(bound=end, drop=True) for end in ("lower", "upper"))
    return (lower > 0) | (upper < 0)


def perfect_score(values: xr.DataArray) -> float:
    """Return the best value of one metric of a scorecard, or NaN if it has none."""
    if "perfect" in values.coords:
        return float(values["perfect"])
    released = {"acc": 1.0, "spread_skill": 1.0, "spread": np.nan, "count": np.nan}
    return released.get(str(values["metric"].item()), 0.0)


def is_one_sided(values: xr.DataArray) -> bool:
    """Whether a metric has a perfect value that it can miss in one direction only."""
    is_two_sided = values["metric"].item() in ("bias", "spread_skill", "frequency_bias", "coverage")
    return not is_two_sided and bool(np.isfinite(perfect_score(values)))


def one_metric(values: xr.DataArray, metric: str) -> xr.DataArray:
    """Select a metric, without the repeats of it along the dimensions of others."""
    if "metric" not in values.dims:
        return values
    owners = {
        "threshold": f"{metric}_event" in values.attrs,
        "size": metric == "fss",
        "interval": metric == "coverage",
    }
    repeated = {dim: 0 for dim, owns in owners.items() if dim in values.dims and not owns}
    return values.sel(metric=metric).isel(repeated, drop=True)


def held_metrics(card: xr.Dataset, asked: tuple[str, ...] = ()) -> list[str]:
    held = card["metric"].values.tolist() if "metric" in card.dims else []
    if unknown := [name for name in asked if name not in held]:
        raise InputError(f"Expected metrics among the scorecard's, {held}, but got {unknown}.")
    return list(asked) or [name for name in held if name != "count"] or held
