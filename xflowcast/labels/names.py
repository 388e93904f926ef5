"""The names that xflowcast gives to dimensions, and those that others give to the same things."""

from __future__ import annotations

MEMBER = "member"
INIT_TIME = "init_time"
LEAD_TIME = "lead_time"
VALID_TIME = "valid_time"
LAG = "lag"
MOMENT = "moment"
ENSEMBLE = "__ensemble__"  # whatever some data calls its members or moments
PERTURBATION = "perturbation"  # the attribute of the members that gives its size
CATEGORY = "category"
EDGE_DIMS = ("edge", "edges", "category_edge")
UNSEEN_POINTS = "unseen_points"  # an attribute of the starts, if their model lacks some places
FILLED = "filled"
HIDDEN = "hidden"
HIDDEN_CHANNEL = "hidden_channel"

STANDARD_NAMES = {
    MEMBER: "realization",
    INIT_TIME: "forecast_reference_time",
    LEAD_TIME: "forecast_period",
    VALID_TIME: "time",
}

# ECMWF's short names against the long ones of the CDS and WeatherBench 2.
_LONG_NAMES = {
    "z": "geopotential",
    "t": "temperature",
    "u": "u_component_of_wind",
    "v": "v_component_of_wind",
    "w": "vertical_velocity",
    "q": "specific_humidity",
    "r": "relative_humidity",
    "vo": "vorticity",
    "pv": "potential_vorticity",
    "t2m": "2m_temperature",
    "d2m": "2m_dewpoint_temperature",
    "u10": "10m_u_component_of_wind",
    "v10": "10m_v_component_of_wind",
    "msl": "mean_sea_level_pressure",
    "sp": "surface_pressure",
    "sst": "sea_surface_temperature",
    "tp": "total_precipitation",
    "tcc": "total_cloud_cover",
    "tisr": "toa_incident_solar_radiation",
    "siconc": "sea_ice_cover",
    "lsm": "land_sea_mask",
    "slt": "soil_type",
}


def find_variable(wanted: str, available: list[str]) -> str | None:
    """Return the name under which a variable is available: itself, or its only other spelling."""
    if wanted in available:
        return wanted
    spellings = [name for name in available if canonical(name) == canonical(wanted)]
    return spellings[0] if len(spellings) == 1 else None


def canonical(name: str) -> str:
    return _LONG_NAMES.get(name.casefold(), name.casefold())
