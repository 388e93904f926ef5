"""A scorecard as text or CSV."""

from __future__ import annotations

import pandas as pd
import xarray as xr

from xflowcast.storage.tables.writing import in_hours, inert_csv


def as_text(card: xr.Dataset) -> str:
    """Return a table for each variable, with a column for each metric."""
    tables = []
    for name in card.data_vars:
        units = dict(zip(card["metric"].values, card[f"{name}_units"].values, strict=True))
        wide = card[name].reset_coords(drop=True).to_dataset("metric")
        table = (
            wide.to_dataframe() if wide.dims else wide.expand_dims("row").to_dataframe()
        ).reset_index(drop=not wide.dims)
        table = in_hours(table).rename(
            columns={m: f"{m} ({u})" for m, u in units.items() if u not in ("", "1")}
        )
        tables.append(f"{name}\n{table.to_string(index=False, float_format=_number)}")
    return "\n\n".join(tables)


def as_csv(card: xr.Dataset) -> str:
    """Return one row for each value, with its labels and units."""
    parts = []
    for name in card.data_vars:
        rows = card[name].reset_coords(drop=True).to_dataframe("value").reset_index()
        rows.insert(0, "variable", str(name))
        rows["units"] = card[f"{name}_units"].sel(metric=rows["metric"].to_numpy()).values
        if "skill_against" in card.coords.get("source", card).attrs:
            rows.loc[rows["source"] == "skill", "units"] = "1"
        parts.append(rows)
    table = in_hours(pd.concat(parts))
    table = table[[*table.columns.drop(["value", "units"]), "value", "units"]]
    return inert_csv(table)


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 1e4 else f"{value:.4g}"
