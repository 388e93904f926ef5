"""Variables that describe the data, such as bounds and grid mappings."""

from __future__ import annotations

import xarray as xr

REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables")


def bookkeeping(data: xr.Dataset) -> dict[str, str]:
    """Return the variables that describe the data rather than measure anything, with reasons."""
    reasons: dict[str, str] = {}
    for variable in data.variables.values():
        for key in REFERENCES:
            named = str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
            reasons |= dict.fromkeys(named, f"named as {key}")
    for name, array in data.data_vars.items():
        if array.dtype.kind not in "iuf":
            reasons[str(name)] = "not numeric"
        elif "grid_mapping_name" in array.attrs:
            reasons[str(name)] = "a grid mapping"
        elif {"flag_values", "flag_masks", "flag_meanings"} & array.attrs.keys():
            reasons[str(name)] = "a flag"
        elif str(name).casefold().endswith(("_bnds", "_bounds")):
            reasons[str(name)] = "cell bounds"
    return {name: why for name, why in reasons.items() if name in data.data_vars}


def bounds_of(data: xr.Dataset, name: str) -> xr.Variable | None:
    """Return the CF bounds of a scalar or 1-D coordinate as (*its dims, 2), if it has any."""
    coordinate = data.variables[name]
    bounds = coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds")
    bounds = bounds or next((n for n in (f"{name}_bnds", f"{name}_bounds") if n in data), None)
    if bounds not in data.variables or not set(coordinate.dims) <= set(data[bounds].dims):
        return None
    # Concatenating files gives bounds a time dimension, along which they repeat.
    ends = data.variables[bounds].transpose(*coordinate.dims, ...)
    others = ends.dims[coordinate.ndim :]
    vertex = next((dim for dim in others[::-1] if ends.sizes[dim] == 2), None)
    if vertex is None:
        return None
    return ends.isel({dim: 0 for dim in others if dim != vertex}).compute()
