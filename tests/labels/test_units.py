"""Units, kinds of quantity and thresholds."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, ensemble

import xflowcast as xf
from xflowcast.labels.quantities import full_turn, is_anomaly
from xflowcast.labels.thresholds import Thresholds
from xflowcast.labels.units import conversion, difference_units
from xflowcast.scores.engine.alignment import read_forecast
from xflowcast.scores.engine.thresholds import threshold_values


def described(name=None, **attrs):
    return xr.DataArray(0.0, name=name, attrs=attrs)


@pytest.mark.parametrize(
    ("source", "target", "one"),
    [
        ("kg m-2 s-1", "mm/day", 86400),
        ("mm d-1", "kg/m2/s", 1 / 86400),
        ("m of water equivalent", "kg m**-2", 1000),
        ("mm/6hr", "mm hr-1", 1 / 6),
        ("Deg. C", "degrees Fahrenheit", 33.8),
        ("℃", "Kelvin", 274.15),
        ("psu", "1e-3", 1),
        ("PSU", "1", 1),
        ("g/kg", "0.001", 1),
        ("kts", "METERS/SECOND", 1852 / 3600),
        ("W m^{-2}", "W/m2", 1),
        ("m³/s", "L/s", 1000),
        ("cfs", "m3 s-1", 0.3048**3),
        ("Pascals", "mbar", 0.01),
        ("10**-5 s-1", "1/s", 1e-5),
        ("degrees_true", "radians", np.pi / 180),
        ("%", "(0 - 1)", 0.01),
        ("ppb", "ppmv", 1e-3),
        ("degC day-1", "K/hour", 1 / 24),
        ("K m-1", "°C/km", 1000),
        ("degree_Celsius d", "degrees F day", 1.8),
        ("degF2", "K^2", 25 / 81),
        ("delta_degC", "degF", 1.8),
    ],
)
def test_spellings(source, target, one):
    assert conversion(source, target, "x").apply(1.0) == pytest.approx(one)


@pytest.mark.parametrize(
    ("source", "target", "array"),
    [
        ("kg m-2", "m", described(standard_name="surface_snow_thickness")),
        ("kg m-2", "cm", described(long_name="Snow depth")),
        ("kg m-2", "mm", described(standard_name="vegetation_carbon_content")),
        ("kg m-3", "1", described()),
        ("mm", "mm/day", described()),
    ],
)
def test_only_water_is_both_a_mass_and_a_depth(source, target, array):
    with pytest.raises(xf.InputError, match="Cannot convert"):
        conversion(source, target, "x", array)


def test_anomalies_take_no_offset():
    for anomaly in (
        described("ssta"),
        described("t_anom"),
        described(long_name="Temperature Anomalies"),
        described(units_metadata="temperature: difference"),
    ):
        assert conversion("degF", "K", "x", anomaly).apply(9.0) == pytest.approx(5)
    assert not is_anomaly(described("tas", long_name="Bias-corrected air temperature"))


def test_directions_are_known_by_name_and_units():
    assert full_turn(described("mwd", units="Degree true")) == 360
    assert full_turn(described(standard_name="wind_to_direction", units="rad")) == 2 * np.pi
    assert full_turn(described(long_name="Wind speed in the x direction", units="m/s")) is None
    assert full_turn(described(long_name="Directional spread", units="degree")) is None


def test_the_users_pint_registry_is_left_alone():
    script = """
import numpy as np, pint, xarray as xr
from xflowcast.labels.decoding import as_dataset
from xflowcast.labels.units import conversion
data = as_dataset(xr.DataArray(pint.Quantity(np.ones(2), "km"), name="x"))
assert conversion(data.x.units, "m", "x").factor == 1000
assert type(pint.Quantity(1.0, "m").magnitude) is float
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def resolve(forecast, threshold):
    return threshold_values(read_forecast(forecast), "t", Thresholds.of(threshold))


def test_thresholds_come_in_the_variables_units():
    forecast, _ = ensemble()
    assert_close(resolve(forecast, "-5 degC"), 268.15)
    assert_close(resolve(forecast, ["32degF", 280]), [273.15, 280])
    assert_close(resolve(forecast.assign_attrs(long_name="anomaly"), "1 degC"), 1)
    assert Thresholds.of(["1 mm", "1 cm"]).coordinate.values.tolist() == [1, 10]
    with pytest.raises(xf.InputError, match="no 'units'"):
        resolve(forecast.drop_attrs(), "0 degC")
    for bad in ("warm", "1,5 mm", np.nan, [], None):
        with pytest.raises(xf.InputError, match="Expected threshold"):
            Thresholds.of(bad)


@pytest.mark.parametrize("part", ["month", "dayofyear", "season", "one year"])
def test_thresholds_are_looked_up_by_valid_time_and_by_place(part):
    forecast, _ = ensemble()
    forecast["init_time"] = xr.date_range("2001-02-28 18:00", periods=4, freq="92D")
    days = xr.date_range("1990-01-01", periods=365)
    record = xr.DataArray(np.arange(365.0), {"time": days}) + forecast.lat
    valid = forecast.init_time + forecast.lead_time
    if part == "one year":
        threshold, expected = record, valid.dt.dayofyear - 1 + forecast.lat
    else:
        threshold = record.groupby(f"time.{part}").mean()
        expected = threshold.sel({part: getattr(valid.dt, part)})
    assert_close(resolve(forecast, threshold.sortby("lat", ascending=False)), expected)


def test_the_moments_of_directions_go_the_short_way_round():
    days = {"time": xr.date_range("2001-01-01", periods=24)}
    attrs = {"units": "degree", "standard_name": "wind_from_direction"}
    record = xr.DataArray(np.arange(24.0) * 15, days, name="d", attrs=attrs)
    model = record.flowcast.fit(method="persistence", perturber=False, progress=False)
    states = record[:1].expand_dims(member=2).copy(data=[[345.0], [5.0]])
    moments = states.flowcast.forecast(1, model=model, output="moments")
    np.testing.assert_allclose(moments.squeeze(), [355, 200**0.5], rtol=1e-4)


@pytest.mark.parametrize(
    ("attrs", "others", "expected"),
    [
        ({"cell_methods": "time: range within days time: mean over days"}, {}, 10),
        ({"cell_methods": "time: mean (comment: range checked)"}, {}, 283.15),
        ({"units_metadata": "temperature: on_scale"}, {"long_name": "air, bias removed"}, 283.15),
        ({"units_metadata": "temperature: unknown", "long_name": "anomaly"}, {}, 10),
    ],
)
def test_cf_overrules_the_names(attrs, others, expected):
    convert = conversion("degC", "K", "x", described(**attrs), described(**others))
    assert convert.apply(10) == pytest.approx(expected)


def test_a_difference_has_units_with_no_offset():
    for units in ("Celsius", "°F", "delta_degF"):
        assert conversion(difference_units(units), "K", "x").offset == 0
    assert difference_units("degF") == "degR"


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("source", "target", "factor", "offset"),
    [
        ("mm", "m", "1/1000", "0"),
        ("degC", "K", "1", "273.15"),
        ("degF", "degC", "5/9", "-160/9"),
        ("mm/day", "kg m-2 s-1", "1/86400", "0"),
        ("knot", "m/s", "1852/3600", "0"),
    ],
)
def test_a_value_on_a_threshold_stays_on_it(source, target, factor, offset, dtype):
    readings = [Fraction(n, 10) for n in range(-300, 1000)]
    exact = np.array([float(x * Fraction(factor) + Fraction(offset)) for x in readings])
    readings = np.array(readings, "f8")
    there, back = conversion(source, target, "x"), conversion(target, source, "x")
    np.testing.assert_array_equal(there.exactly(readings.astype(dtype)), there.exactly(readings))
    np.testing.assert_array_equal(there.exactly(readings).astype("f4"), exact.astype("f4"))
    np.testing.assert_array_equal(back.exactly(exact.astype(dtype)), readings)


def test_other_values_move_by_no_more_than_their_rounding():
    values = np.random.default_rng(0).lognormal(0, 15, 10_000).astype("f4")
    values[:4] = np.nan, np.inf, 0, np.nextafter(np.float32(0.2), 1)
    converted = conversion("mm", "m", "x").exactly(values)
    np.testing.assert_array_equal((converted * 1000).astype("f4"), values)
