"""A scorecard or a score as a pandas table, of numbers to work with or of text to read."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xflowcast.errors import InputError
from xflowcast.labels.axes import Labelled
from xflowcast.labels.units import units_of
from xflowcast.limits import Names, as_names
from xflowcast.plots.parts import cards, text

MOST_CELLS = 100_000
BOUNDS = ["value", "lower", "upper"]


def to_dataframe(result: Labelled) -> pd.DataFrame:
    """Return a scorecard or a score with one row for each value.

    Parameters
    ----------
    result : Dataset or DataArray
        From `score`, or from a single score.

    Returns
    -------
    DataFrame
        Its columns are "variable", each dimension, "value", "lower" and "upper" if there are
        bands, and "units". A label that a variable lacks, such as a level, is missing.
    """
    labels, parts = cards.read_result(result), []
    for name in labels.variables:
        array = labels.data[name]
        for values in _each_metric(
            array, array["metric"].values if "metric" in array.dims else [""]
        ):
            bounds = values if "bound" in values.dims else values.expand_dims(bound=BOUNDS[:1])
            if "metric" in values.coords:
                bounds = bounds.expand_dims("metric")
            wide = bounds.reset_coords(drop=True).to_dataset("bound")
            rows = (
                wide.to_dataframe().reset_index() if wide.dims else pd.DataFrame(wide.to_pandas()).T
            )
            stated = values.coords.get(f"{name}_units")
            units = (units_of(values) or "") if stated is None else stated.item()
            is_skill = rows["source"] == cards.SKILL if "source" in rows else False
            parts.append(
                rows.assign(
                    variable=rows.get("variable", name), units=np.where(is_skill, "1", units)
                )
            )
    frame = pd.concat(parts, ignore_index=True)
    last = [column for column in (*BOUNDS, "units") if column in frame]
    return frame[["variable", *frame.columns.drop(["variable", *last]), *last]]


def table(result: Labelled, metrics: Names = None, *, name: str | None = None) -> pd.DataFrame:
    """Return a scorecard or a score as a table to read, with a column for each lead.

    Parameters
    ----------
    result : Dataset or DataArray
        From `score`, or from a single score.
    metrics : str or list of str, optional
        Of a scorecard. The default is all but the count.
    name : str, optional
        What to call the forecast.

    Returns
    -------
    DataFrame
        Of text, with three significant digits and any band in brackets. A star marks a difference
        or a skill whose band excludes zero.
    """
    labels = cards.read_result(result)
    if (size := sum(array.size for array in labels.data.values())) > MOST_CELLS:
        raise InputError(
            f"This has {size:,} values, past a table's limit of {MOST_CELLS:,}. Select some, or "
            "use to_dataframe."
        )
    card, leads = labels.data[labels.variables].compute(), labels.lead_dims
    shown, models = cards.held_metrics(card, as_names(metrics)) or [""], cards.models(card)
    keys, cells = [], []
    for values in (values for array in card.values() for values in _each_metric(array, shown)):
        sizes = {str(dim): n for dim, n in values.sizes.items() if dim not in (*leads, "bound")}
        sizes = dict(sorted(sizes.items(), key=lambda item: item[0] == "source"))
        measure = cards.Measure.of(values)
        for index in np.ndindex(*sizes.values()):
            row = values.isel(dict(zip(sizes, index, strict=True)))
            key = {dim: text.label_of(row[dim]) for dim in sizes}
            is_comparison = "source" in key and row["source"].item() not in models
            if is_comparison and row.isnull().all():
                continue  # a metric that has no skill
            if "source" in key:
                key["source"] = _source_name(row, name)
            event = "" if "threshold" in sizes else measure.event
            metric = text.joined(measure.label, event, by=" ")
            keys.append({"variable": text.quantity(row, is_result=True), "metric": metric} | key)
            cells.append(_cells(row, is_comparison))
    names = pd.DataFrame(keys).fillna("")
    names = names[sorted(names, key=lambda column: column == "source")]
    columns = pd.Index(["value"])
    if leads:
        columns = pd.Index([text.lead_text(x) for x in card[labels.naming.lead_time]], name="lead")
    return pd.DataFrame(cells, pd.MultiIndex.from_frame(names), columns)


def _each_metric(array: xr.DataArray, metrics: list[str] | np.ndarray) -> list[xr.DataArray]:
    return [cards.one_metric(array, metric) for metric in metrics]


def _source_name(row: xr.DataArray, name: str | None) -> str:
    source = str(row["source"].item())
    if source == cards.SKILL:
        against = cards.model_name(row, row["source"].attrs.get("skill_against", ""))
        return text.joined(source, against, by=" against ")
    return " - ".join(cards.model_name(row, part, name) for part in source.split(" - "))


def _cells(row: xr.DataArray, is_comparison: bool) -> list[str]:
    if "bound" not in row.dims:
        return [_number(value) for value in np.atleast_1d(row.values)]
    ends = row.sel(bound=BOUNDS).transpose(..., "bound").values.reshape(-1, 3)
    stars = np.atleast_1d(cards.excludes_zero(row).values) & is_comparison
    return [
        f"{_number(value)} [{_number(low)}, {_number(high)}]{'*' * int(star)}"
        if np.isfinite(value)
        else ""
        for (value, low, high), star in zip(ends, stars, strict=True)
    ]


def _number(value: float) -> str:
    if not np.isfinite(value):
        return ""
    return f"{value:.0f}" if 99.95 <= abs(value) < 1e9 else f"{value:#.3g}"
