"""Readable labels, in which a user's names stay text."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xflowcast.labels.calendars import DAY
from xflowcast.labels.naming import read_leads


def literal(text: object) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(name: object, units: object) -> str:
    return literal(name if units in (None, "", "1") else f"{name} ({units})")


def lead_axis(lead: xr.DataArray) -> tuple[np.ndarray, str]:
    """Return leads in a unit that suits their length, and a label that names it."""
    values, unit = read_leads(lead)
    if unit != "seconds":
        return values, with_units("lead", None if unit == "number" else unit)
    lengths = {"days": DAY, "hours": 3600, "minutes": 60}
    name, size = next(
        ((name, size) for name, size in lengths.items() if values.max() > 3 * size), ("seconds", 1)
    )
    return values / size, f"lead ({name})"


def place_label(coordinate: xr.DataArray, is_lead: bool = False) -> str:
    """Describe one label, as in "level 500 hPa"."""
    value, units = coordinate.values, coordinate.attrs.get("units", "")
    if is_lead:
        number, label = lead_axis(coordinate)
        return f"lead {float(number):g} {label.partition('(')[2].rstrip(')')}".strip()
    if value.dtype.kind == "M":
        return str(value.astype("M8[m]")).replace("T", " ")
    text = f"{value:.5g}" if value.dtype.kind == "f" else str(value)
    units = {"degrees_north": "°N", "degrees_east": "°E"}.get(units, f" {units}")
    return literal(f"{coordinate.name} {text}{units}".strip())
