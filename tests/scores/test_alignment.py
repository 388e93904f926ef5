"""Anyone's ensemble is matched to its truth by label, or refused."""

import numpy as np
import pint
import pint_xarray  # noqa: F401
import pytest
import xarray as xr
from cases import assert_close, band_areas, ensemble, verifying

import xflowcast as xf

FORECAST, TRUTH = ensemble()
HOURS = [6, 12, 18]


@pytest.fixture(scope="module")
def expected():
    return xf.scores.crps(FORECAST, TRUTH).values


def numeric(values, units, name="lead_time"):
    return FORECAST.assign_coords(lead_time=("lead_time", values, {"units": units})).rename(
        lead_time=name
    )


def marked(**names):
    renamed = FORECAST.rename(init_time="a", lead_time="b", member="c")
    return renamed.assign_coords(
        {dim: renamed[dim].assign_attrs(standard_name=name) for dim, name in names.items()}
    )


VALID = FORECAST.init_time + FORECAST.lead_time
SPELLINGS = {
    "WeatherBench 1": numeric(HOURS, "hours").rename(init_time="time"),
    "WeatherBench 2": FORECAST.rename(
        init_time="time",
        lead_time="prediction_timedelta",
        member="realization",
        lat="latitude",
        lon="longitude",
    ).transpose(..., "latitude"),
    "WeatherBench-X": FORECAST.rename(member="number"),
    "climpred": numeric(HOURS, "hours", "lead").rename(init_time="init"),
    "earth2studio": FORECAST.rename(init_time="time", member="ensemble"),
    "cfgrib": FORECAST.assign_coords(valid_time=VALID).rename(
        init_time="time", lead_time="step", member="number"
    ),
    "SubX": numeric([0.25, 0.5, 0.75], "days", "L").rename(init_time="S", member="M"),
    "GenCast": FORECAST.assign_coords(datetime=VALID)
    .drop_vars("init_time")
    .rename(init_time="batch", lead_time="time", member="sample"),
    "CF": marked(a="forecast_reference_time", b="forecast_period", c="realization"),
    "upper case": FORECAST.rename(init_time="TIME", lead_time="STEP", member="MEMBER", lat="LAT"),
    "exported": FORECAST.flowcast.export("weatherbench2"),
    "exported for climpred": FORECAST.flowcast.export("climpred"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_naming_is_recognised(spelling, expected):
    assert_close(xf.scores.crps(SPELLINGS[spelling], TRUTH, dim=None).values, expected)


def test_other_names_can_be_given(expected):
    with pytest.raises(xf.InputError, match="names="):
        xf.scores.crps(marked(), TRUTH)
    result = xf.scores.crps(
        marked(),
        TRUTH,
        names={"init_time": "a", "lead_time": "b", "member": "c"},
        dim=["init_time", "lat", "lon"],
    )
    assert result.dims == ("b",)
    assert_close(result.values, expected)


def test_time_marked_as_valid_time_beside_a_lead():
    forecast = FORECAST.rename(init_time="time")
    forecast = forecast.assign_coords(time=forecast.time.assign_attrs(standard_name="time"))
    with pytest.warns(xf.XflowcastWarning, match="read as the valid time"):
        result = xf.scores.bias(forecast, TRUTH, weights=None)
    assert_close(result, (forecast - TRUTH).mean(["time", "member", "lat", "lon"]))
    assert_close(
        xf.scores.bias(forecast, TRUTH, names={"init_time": "time"}),
        xf.scores.bias(FORECAST, TRUTH),
    )


TRUTHS = {
    "shuffled": TRUTH.isel(time=[3, 0, 6, 1, 5, 2, 4], lat=[4, 3, 2, 1, 0]).transpose(
        "lon", "time", "lat"
    ),
    "renamed": TRUTH.rename(time="valid_time", lat="latitude", lon="longitude")
    .rename("other")
    .assign_coords(number=0),
    "-180 to 180": TRUTH.assign_coords(lon=(TRUTH.lon + 180) % 360 - 180).sortby("lon"),
    "float32 labels": TRUTH.assign_coords(lat=(TRUTH.lat + 1e-6).astype("f4")),
    "seconds": TRUTH.assign_coords(time=TRUTH.time.values.astype("M8[s]")),
    "time zone": TRUTH.assign_coords(
        time=TRUTH.indexes["time"].tz_localize("UTC").tz_convert("Asia/Tokyo")
    ),
    "cftime": TRUTH.convert_calendar("proleptic_gregorian", use_cftime=True),
    "Celsius": (TRUTH - 273.15).assign_attrs(units="degrees_C"),
    "quantified": TRUTH.pint.quantify(
        unit_registry=pint.UnitRegistry(force_ndarray_like=True)
    ).pint.to("degF"),
    "own dimensions": verifying(FORECAST, TRUTH).isel(init_time=[2, 0, 1, 3]),
    "repeated and NaT": xr.concat(
        [TRUTH, TRUTH[:2], TRUTH[:1].assign_coords(time=[np.datetime64("NaT", "ns")])], "time"
    ),
    "one level": TRUTH.expand_dims(level=[500]),
}


@pytest.mark.parametrize("spelling", TRUTHS)
def test_any_spelling_of_the_truth(spelling, expected):
    assert_close(xf.scores.crps(FORECAST, TRUTHS[spelling]).values, expected)


def test_scalar_starts_leads_and_truth():
    every = xf.scores.crps(FORECAST, TRUTH, dim=["lat", "lon"])
    for chosen in ({"init_time": 1}, {"lead_time": 2}, {"init_time": 1, "lead_time": 2}):
        assert_close(
            xf.scores.crps(FORECAST.isel(chosen), TRUTH, dim=["lat", "lon"]), every.isel(chosen)
        )
    assert_close(
        xf.scores.crps(FORECAST, TRUTH[3]).values, np.array([every[2, 0], every[1, 1], every[0, 2]])
    )


def test_one_run_along_its_valid_times_with_cf_coordinates():
    def as_cf_output(array, start):
        start = xr.DataArray(start, attrs={"standard_name": "forecast_reference_time"})
        lead = (array.time - start).assign_attrs(standard_name="forecast_period")
        return array.assign_coords(reference=start, period=lead)

    run = (
        FORECAST[0].assign_coords(time=VALID[0]).swap_dims(lead_time="time").reset_coords(drop=True)
    )
    run = as_cf_output(run, TRUTH.time.values[0])
    truth = as_cf_output(TRUTH, np.datetime64("2000", "ns"))
    expected = xf.scores.crps(FORECAST[0], TRUTH).values
    for forecast in (run, run.drop_vars("period"), FORECAST[0]):
        assert_close(xf.scores.crps(forecast, truth, dim=["lat", "lon"]).values, expected)


def test_plain_numbers_years_and_months(expected):
    numbers = FORECAST.assign_coords(init_time=0.1 * np.arange(4), lead_time=0.1 * np.arange(1, 4))
    assert_close(
        xf.scores.crps(numbers, TRUTH.assign_coords(time=np.arange(7) / 10)).values, expected
    )
    decadal = numeric([1, 2, 3], "years").assign_coords(init_time=np.arange(1990, 1994))
    for time in (np.arange(1990, 1997), xr.date_range("1990", periods=7, freq="YS-JUL")):
        assert_close(xf.scores.crps(decadal, TRUTH.assign_coords(time=time)).values, expected)
    seasonal = numeric([1, 2, 3], "months").assign_coords(
        init_time=xr.date_range("2000", periods=4, freq="MS")
    )
    assert_close(
        xf.scores.crps(
            seasonal, TRUTH.assign_coords(time=xr.date_range("2000", periods=7, freq="ME"))
        ).values,
        expected,
    )


def test_daily_means_stamped_at_noon(expected):
    forecast = numeric([1.5, 2.5, 3.5], "days").assign_coords(
        init_time=xr.date_range("2000", periods=4)
    )
    truth = TRUTH.assign_coords(time=xr.date_range("2000", periods=7))
    with pytest.raises(xf.InputError, match="period='day'"):
        xf.scores.crps(forecast, truth)
    assert_close(xf.scores.crps(forecast, truth, period="day").values, expected)


def test_levels_are_kept_and_one_can_be_scored_against_many(expected):
    shift = xr.DataArray([0.0, 1.0], {"level": [500, 850]})
    result = xf.scores.crps(FORECAST + shift, (TRUTH + shift)[..., ::-1])
    assert result.dims == ("lead_time", "level")
    assert_close(result.sel(level=850).values, expected)
    assert_close(xf.scores.crps((FORECAST + shift).sel(level=850), TRUTH + shift).values, expected)


def test_unlabelled_dimensions_match_by_position():
    observed = verifying(FORECAST, TRUTH)
    bare = [array.drop_vars(list(array.coords)) for array in (FORECAST, observed)]
    assert_close(xf.scores.crps(*bare).values, xf.scores.crps(FORECAST, TRUTH, weights=None).values)


@pytest.mark.parametrize("start", ["init_time", "time"])
def test_weights_and_baselines_along_the_start_hold_at_every_lead(start):
    forecast = FORECAST.rename({"init_time": start}) if start == "time" else FORECAST
    weights = xr.DataArray([0, 0, 1, 0], {start: forecast[start]})
    assert_close(
        xf.scores.crps(forecast, TRUTH, weights=weights),
        xf.scores.crps(forecast[2], TRUTH, weights=None),
    )
    persisted = TRUTH.rename(time="init_time")
    assert_close(
        xf.scores.skill(forecast, TRUTH, persisted), xf.scores.skill(forecast, TRUTH, "persistence")
    )


def test_units_of_results():
    celsius = [array.assign_attrs(units="degC") for array in (FORECAST, TRUTH)]
    assert (xf.scores.rmse(*celsius).units, xf.scores.spread_skill(*celsius).units) == ("K", "1")
    assert xf.scores.spectrum(celsius[0]).units == "K^2"
    assert xf.scores.crps(*celsius, fair=False).estimator == "plain"


def weight_of_first_row(data, **options):
    """The bias of an error of 1 in the first row alone is that row's share of the weight."""
    first = xr.zeros_like(data.t)
    first[0] = 1
    return xf.scores.bias(
        data.assign(t=data.t.copy(data=first)),
        data.assign(t=data.t.copy(data=0 * first)),
        **options,
    ).t


def test_weights():
    def grid(lat):
        return xr.Dataset(
            {"t": (("lat", "lon"), np.ones((len(lat), 4)))}, {"lat": lat, "lon": [0, 90, 180, 270]}
        )

    polar, regional = grid(np.float32([90, 45, 0, -45, -90])), grid([30.0, 40.0, 50.0, 60.0])
    assert_close(weight_of_first_row(polar), (1 - np.sin(np.deg2rad(67.5))) / 2)
    assert_close(
        weight_of_first_row(regional),
        band_areas(regional.lat)[0].item() / band_areas(regional.lat).sum().item(),
    )
    assert_close(weight_of_first_row(regional, weights=None), 1 / 4)
    assert_close(weight_of_first_row(regional, weights=regional.lat[::-1]), 30 / 180)

    bounded = grid([10.0, 60.0]).assign(edges=(("lat", "end"), [[0, 30], [30, 90]]))
    bounded.lat.attrs["bounds"] = "edges"
    assert_close(weight_of_first_row(bounded), 0.5)
    assert_close(xf.scores.bias(bounded.t * [[2], [1]], bounded), 0.5)
    measured = regional.assign(cell=regional.t * [[7], [1], [1], [1]])
    measured.t.attrs["cell_measures"] = "area: cell"
    assert_close(weight_of_first_row(measured), 0.7)

    curved = xr.Dataset(
        {"t": (("y", "x"), np.ones((2, 1)))},
        {"lat": (("y", "x"), [[60], [0]]), "lon": (("y", "x"), [[0], [5]])},
    )
    assert_close(weight_of_first_row(curved), 1 / 3)
    assert_close(weight_of_first_row(curved.isel(x=0)), 1 / 2)
    with pytest.raises(xf.InputError, match="grids differ"):
        xf.scores.bias(curved, curved.assign_coords(lat=curved.lat + 1))


@pytest.mark.parametrize(
    ("forecast", "truth", "message"),
    [
        (FORECAST, TRUTH.isel(lat=slice(1, None)), "grids differ"),
        (FORECAST.isel(lon=slice(1, None)), TRUTH, "grids differ"),
        (FORECAST, TRUTH.assign_coords(lat=TRUTH.lat + 0.5), "grids differ"),
        (FORECAST, TRUTH.isel(lat=0), "grids differ"),
        (FORECAST, TRUTH.mean("lat"), "dimensions differ"),
        (FORECAST, TRUTH.mean("time"), "dimensions differ"),
        (FORECAST, TRUTH.expand_dims(level=[500, 850]), "dimensions differ"),
        (FORECAST.assign_coords(level=500), TRUTH.assign_coords(level=850), "grids differ"),
        (
            FORECAST,
            TRUTH.assign_coords(time=TRUTH.time + np.timedelta64(30, "D")),
            "no common times",
        ),
        (FORECAST, TRUTH.convert_calendar("noleap"), "calendars differ"),
        (FORECAST, TRUTH.assign_coords(time=range(7)), "calendars differ"),
        (FORECAST, TRUTH.assign_attrs(units="m"), "Cannot convert"),
        (FORECAST.assign_attrs(units="m2 s-2"), TRUTH.assign_attrs(units="gpm"), "Cannot convert"),
        (FORECAST.mean("member"), TRUTH, "'member' dimension"),
        (FORECAST.assign_coords(lead_time=HOURS), TRUTH, "bare numbers"),
        (FORECAST.drop_vars("init_time"), TRUTH, "when it starts"),
        (FORECAST.assign_coords(valid_time=VALID + np.timedelta64(6, "h")), TRUTH, "disagree"),
        (FORECAST, xr.concat([TRUTH, TRUTH[:1] + 1], "time"), "more than once"),
        (FORECAST.to_dataset(), TRUTH.to_dataset(name="rain"), "have the variable 't'"),
        (FORECAST, TRUTH.where(TRUTH.lat > -80, -9999), "fill value"),
        (FORECAST, TRUTH.where(TRUTH.lat > -80, np.inf), "infinite"),
        (FORECAST, FORECAST, "one value at each point"),
        (FORECAST, TRUTH.values, "xarray Dataset or DataArray"),
        (FORECAST[:0], TRUTH, "empty"),
    ],
)
def test_a_mismatch_is_an_error_and_never_a_number(forecast, truth, message):
    with pytest.raises(xf.InputError, match=message):
        xf.scores.crps(forecast, truth)


@pytest.mark.parametrize(
    "options",
    [
        {"dim": "height"},
        {"weights": "area"},
        {"weights": -FORECAST.lat},
        {"names": {"start": "x"}},
        {"period": "week"},
    ],
)
def test_bad_options(options):
    with pytest.raises(xf.InputError, match="Expected"):
        xf.scores.crps(FORECAST, TRUTH, **options)
