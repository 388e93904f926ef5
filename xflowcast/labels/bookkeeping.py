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
