"""A model gives the same forecast on any spelling of its data, in the caller's own spelling."""

import numpy as np
import pint
import pint_xarray  # noqa: F401
import pytest
import xarray as xr
from cases import assert_close, quick_fit, waves
from hypothesis import given
from hypothesis import strategies as st

import xflowcast as xf
from xflowcast.labels.units import conversion
from xflowcast.model.model import parts_of


def with_levels():
    levels = xr.DataArray([500, 850], dims="level", name="level")
    t = xr.concat([waves(24, seed=1).t, waves(24, seed=2).t + 20], levels).transpose("time", ...)
    return xr.Dataset({"t": t, "msl": (waves(24).t * 360).assign_attrs(units="Pa")})


DATA = with_levels()
TIMES = DATA.time.values[[5, 12]]


@pytest.fixture(scope="module")
def model():
    return quick_fit(DATA, max_steps=20)


def run(data, model):
    return data.flowcast.perturb(0.2, 2, init_times=TIMES, model=model).flowcast.forecast(
        2, model=model
    )


@pytest.fixture(scope="module")
def expected(model):
    return run(DATA, model).compute()


NAMES = st.fixed_dictionaries(
    {
        "time": st.sampled_from(["time", "valid_time", "TIME", "date"]),
        "lat": st.sampled_from(["lat", "latitude", "Latitude"]),
        "lon": st.sampled_from(["lon", "longitude", "LON"]),
        "level": st.sampled_from(["level", "pressure_level", "isobaricInhPa", "plev"]),
        "t": st.sampled_from(["t", "T", "temperature"]),
        "msl": st.sampled_from(["msl", "mean_sea_level_pressure"]),
    }
)
SHUFFLES = st.fixed_dictionaries(
    {dim: st.permutations(range(size)) for dim, size in DATA.sizes.items()}
)
CHUNKS = st.none() | st.fixed_dictionaries(
    {dim: st.integers(size // 3 + 1, size) for dim, size in DATA.sizes.items()}
)


def respelled(names, shuffles, order, chunks):
    data = DATA.isel(shuffles).transpose(*order)
    return (data if chunks is None else data.chunk(chunks)).rename(names)


@given(NAMES, SHUFFLES, st.permutations(list(DATA.dims)), CHUNKS)
def test_shuffle_transpose_rename_or_rechunk(model, expected, names, shuffles, order, chunks):
    data = respelled(names, shuffles, order, chunks)
    forecast = run(data, model).compute()
    own = [names[dim] for dim in order if dim != "time"]
    assert forecast[names["t"]].dims == ("init_time", "member", "lead_time", *own)
    assert all((forecast[dim] == data[dim]).all() for dim in own)
    back = {new: old for old, new in names.items() if old != "time"}
    xr.testing.assert_equal(
        forecast.rename(back).reindex_like(expected).transpose(*expected.t.dims), expected
    )
    assert_close(
        forecast.flowcast.crps(DATA)
        .rename({k: v for k, v in back.items() if v not in ("lat", "lon")})
        .t.sortby("level"),
        expected.flowcast.crps(data).t,
    )


@given(NAMES, SHUFFLES, st.permutations(list(DATA.dims)), CHUNKS)
def test_fitting_on_any_spelling(names, shuffles, order, chunks):
    models = [
        data.flowcast.fit(method="climatology", perturber=False)
        for data in (DATA, respelled(names, shuffles, order, chunks))
    ]
    first, second = (
        DATA.flowcast.forecast(1, members=2, init_times=TIMES, model=model).t for model in models
    )
    assert_close(first, second, 1e-6)


def test_channel_order_does_not_depend_on_the_spelling_of_names():
    fields = [
        parts_of(data.flowcast.fit(method="persistence", perturber=False)).layout.state
        for data in (DATA, DATA.rename(t="T"))
    ]
    assert [field.units for field in fields[0]] == [field.units for field in fields[1]]


def cds_with_expver():
    early = DATA.time < DATA.time[12]
    return xr.concat(
        [DATA.where(~early), DATA.where(early)], xr.DataArray([5, 1], dims="expver", name="expver")
    )


def undecoded():
    packed = (
        ((DATA.t.astype("f8") - 280) * 1e5)
        .round()
        .astype("i4")
        .assign_attrs(scale_factor=1e-5, add_offset=280.0, units="K")
    )
    return DATA.assign(t=packed)


VARIANTS = {
    "-180 to 180": lambda: DATA.assign_coords(lon=(DATA.lon + 180) % 360 - 180),
    "float32 labels": lambda: DATA.assign_coords(lat=(DATA.lat + 3e-6).astype("f4")),
    "levels in Pa": lambda: DATA.assign_coords(
        level=("level", [50000.0, 85000.0], {"units": "Pa"})
    ),
    "new CDS": lambda: DATA.assign_coords(number=0, expver=("time", ["0001"] * 24)).rename(
        time="valid_time"
    ),
    "old CDS": cds_with_expver,
    "GRIB": lambda: DATA.assign_coords(
        time=DATA.time.values - np.timedelta64(6, "h"),
        valid_time=("time", DATA.time.values),
        step=np.timedelta64(6, "h"),
    ),
    "packed": undecoded,
    "seconds": lambda: DATA.assign_coords(time=DATA.time.values.astype("M8[s]")),
    "repeats and NaT": lambda: xr.concat(
        [DATA, DATA.isel(time=[5, 6]).assign_coords(time=[TIMES[0], np.datetime64("NaT", "ns")])],
        "time",
    ),
    "extra variables": lambda: DATA.assign(crs=0, label=("time", list("ab") * 12), other=DATA.msl),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_have_them(model, expected, variant):
    data = VARIANTS[variant]()
    forecast = run(data, model)
    assert_close(forecast.t.values, expected.t.values, 1e-6)
    assert_close(forecast.flowcast.crps(data).t.values, expected.flowcast.crps(DATA).t.values, 1e-4)


def test_other_units_come_back_in_those_units(model, expected):
    data = DATA.assign(
        t=(DATA.t - 273.15).assign_attrs(units="degC"),
        msl=(DATA.msl / 100).assign_attrs(units="mb"),
    )
    quantified = data.assign(msl=data.msl.assign_attrs(units="hPa")).pint.quantify(
        unit_registry=pint.UnitRegistry(force_ndarray_like=True)
    )
    for spelling in (data, quantified):
        forecast = run(spelling, model)
        assert_close(forecast.t + 273.15, expected.t, 1e-6)
        assert_close(forecast.msl * 100, expected.msl, 1e-6)
    assert (run(data, model).t.units, run(data, model).msl.units) == ("degC", "mb")


def test_one_level_is_not_taken_for_another():
    model = DATA.sel(level=500).flowcast.fit(method="persistence", perturber=False)
    assert DATA.sel(level=[500]).flowcast.forecast(model=model).t.sizes["level"] == 1
    with pytest.raises(xf.InputError, match="grids differ"):
        DATA.sel(level=850).flowcast.forecast(model=model)


@pytest.mark.parametrize(
    ("source", "target", "one"),
    [
        *[(spelling, "K", 1) for spelling in ("Kelvin", "degrees_K", "degK", "kelvin")],
        *[(spelling, "K", 274.15) for spelling in ("C", "degC", "deg C", "°C", "degrees_Celsius")],
        ("mb", "Pa", 100),
        ("m2 s-2", "m**2 s**-2", 1),
        ("m^2/s^2", "J kg-1", 1),
        ("gpm", "km", 1e-3),
        ("(0 - 1)", "%", 100),
        ("~", "1", 1),
        ("m of water equivalent", "mm", 1000),
        ("kg m-2 s-1", "g.m-2.day-1", 86_400_000),
        ("knot", "m/s", 1852 / 3600),
        ("my own", "my own", 1),
    ],
)
def test_unit_spellings(source, target, one):
    assert conversion(source, target, "x").apply(1.0) == pytest.approx(one)


def test_the_users_registry_is_left_alone():
    before = pint.get_application_registry().get()
    conversion("mb", "Pa", "x")
    assert pint.get_application_registry().get() is before
    assert before("mb").check("[area]")
