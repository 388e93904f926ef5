"""Units, names and positions are written as a paper prints them."""

import pytest
import xarray as xr

from xflowcast.plots.parts import text


@pytest.mark.parametrize(
    ("given", "printed"),
    [
        ("m**2 s**-2", "m² s⁻²"),
        ("m2 s-2", "m² s⁻²"),
        ("m^2/s^2", "m²/s²"),
        ("kg.m-2.s-1", "kg m⁻² s⁻¹"),
        ("(K)^2", "K²"),
        ("degK", "K"),
        ("degree_Celsius", "°C"),
        ("delta_degF", "°F"),
        ("degR^2", "°F²"),
        ("mm/day", "mm/day"),
        ("1e-3", "1e-3"),
        ("kg CO2e", "kg CO2e"),
        ("kg CO2 m-2", "kg CO2 m⁻²"),
        ("mm/6h", "mm/6h"),
        ("(0 - 1)", ""),
    ],
)
def test_units(given, printed):
    assert text.typeset(given) == printed


@pytest.mark.parametrize(
    ("name", "attrs", "printed"),
    [
        ("t", {"long_name": "air temperature"}, "Air temperature"),
        ("x", {"standard_name": "sea_ice_area_fraction"}, "Sea ice area fraction"),
        ("msl", {"standard_name": "unknown"}, "Mean sea level pressure"),
        ("pH", {}, "pH"),
        ("z", {}, "z"),
    ],
)
def test_names(name, attrs, printed):
    assert text.quantity(xr.DataArray(0, name=name, attrs=attrs)) == printed


def test_positions():
    east = [text.degrees(value, "EW") for value in (285, -75, 0, 180, 360, 12.5)]
    assert east == ["75°W", "75°W", "0°", "180°", "0°", "12.5°E"]
    assert [text.degrees(value, "NS") for value in (-33.9, 0, 90)] == ["33.9°S", "0°", "90°N"]


@pytest.mark.parametrize(
    ("given", "lines"),
    [
        ("Start 1 May, mean over 7 days to 8 May", ["Start 1 May,", "mean over 7 days to 8 May"]),
        ("Mean daily precipitation flux (mm d)", ["Mean daily precipitation", "flux (mm d)"]),
        ("Air temperature at the surface too", ["Air temperature at", "the surface too"]),
        (
            "Mean over seven days to 5 Nov 1993 (lead 7 days)",
            ["Mean over seven days to", "5 Nov 1993 (lead 7 days)"],
        ),
    ],
)
def test_a_long_label_breaks_at_a_comma_or_evenly(given, lines):
    assert text.wrapped(given, 30).split("\n") == lines
