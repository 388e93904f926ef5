"""When a value is valid, however its file says so."""

from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import assert_close

import xflowcast as xf
from xflowcast.labels.series import Series
from xflowcast.labels.step import infer_step


def counting(times, **attrs):
    """A series whose value is its own position."""
    return xr.Dataset({"v": ("time", np.arange(float(len(times))), attrs)}, {"time": times})


def bounded(edges, stamps):
    data = counting(stamps).assign(ends=(("time", "end"), np.stack([edges[:-1], edges[1:]], 1)))
    data["time"].attrs["bounds"] = "ends"
    return data


def persisted(data, init_times, steps=2):
    model = data.flowcast.fit(method="persistence", perturber=False, progress=False, validation=0)
    return data.flowcast.forecast(steps, model=model, init_times=init_times)


def errors(forecast, truth):
    return xf.scores.bias(forecast, truth, dim=[]).v.squeeze()


@pytest.mark.parametrize(
    ("freq", "calendar"),
    [("MS", "standard"), ("MS", "noleap"), ("D", "standard"), ("YS", "360_day")],
)
def test_bounds_decide_the_period_of_a_mean(freq, calendar):
    edges = xr.date_range("2001-01-01", periods=25, freq=freq, calendar=calendar)
    late, middle = bounded(edges, edges[1:]), counting(edges[:-1] + timedelta(hours=12))
    assert_close(errors(late, middle), np.zeros(24))
    assert_close(errors(middle, late), np.zeros(24))


def test_a_forecast_from_means_stamped_late_is_valid_in_their_months():
    edges = pd.date_range("2001-01-01", periods=25, freq="MS")
    late = bounded(edges, edges[1:])
    forecast = persisted(late, late.time[5])
    assert_close(forecast.v.squeeze(), [5, 5])
    assert_close(errors(forecast, counting(edges[:-1] + timedelta(14))), [-1, -2])
    assert_close(errors(forecast, late), [-1, -2])
    with pytest.warns(xf.XflowcastWarning, match="lost its bounds"):
        assert_close(errors(late, late[["v"]]), np.zeros(24))


def test_accumulations_pair_by_their_bounds():
    edges = pd.date_range("2001-01-01", periods=9, freq="6h")
    assert_close(errors(bounded(edges, edges[:-1]), bounded(edges, edges[1:])), np.zeros(8))
    assert_close(errors(counting(edges[1:]), bounded(edges, edges[1:])), np.zeros(8))
    with pytest.raises(xf.InputError, match="covers 6 hours"):
        errors(bounded(edges, edges[1:]), bounded(edges[::2], edges[2::2]))


def test_seasonal_grib_and_forecast_months():
    months = pd.date_range("2001-01-01", periods=12, freq="MS")
    starts = {"time": ("time", months[[3]], {"standard_name": "forecast_reference_time"})}
    values = (("time", "step"), [[3.0, 4, 5]], {"GRIB_dataType": "fcmean"})
    grib = xr.Dataset({"v": values}, starts | {"step": pd.to_timedelta([30, 61, 91], "D")})
    assert_close(errors(grib, counting(months)), [0, 0, 0])
    assert_close(errors(grib.flowcast.export("climpred"), counting(months)), [0, 0, 0])
    numbered = grib.rename(step="forecastMonth").assign_coords(forecastMonth=[1, 2, 3])
    assert_close(errors(numbered, counting(months)), [0, 0, 0])


def test_local_days_keep_their_date_and_hours_become_utc():
    days = pd.date_range("2021-03-20", periods=20, tz="Europe/Berlin")
    assert_close(errors(counting(days.tz_localize(None)), counting(days)), np.zeros(20))
    assert_close(errors(persisted(counting(days), days[[7]]), counting(days)), [-1, -2])
    hours = pd.date_range(days[0], periods=72, freq="h")
    assert_close(errors(counting(days[:3]), counting(hours)), [0, -23, -46])
    assert_close(errors(counting(hours), counting(hours.tz_convert(None))), np.zeros(72))


@pytest.mark.parametrize("freq", ["D", "MS"])
def test_one_local_day_or_month_keeps_its_date(freq):
    data = counting(pd.date_range("2021-03-10", periods=24, freq=freq, tz="Europe/Berlin"))
    model = data.flowcast.fit(method="persistence", perturber=False, progress=False)
    with pytest.warns(xf.XflowcastWarning, match="select with a list"):
        data.isel(time=18).flowcast.forecast(2, model=model)
    assert_close(errors(data.isel(time=[18]).flowcast.forecast(2, model=model), data), [-1, -2])


@pytest.mark.parametrize("frames", [24, [24, 48]])
def test_local_midnights_are_instants_to_an_hourly_model(frames):
    data = counting(pd.date_range("2021-01-01", periods=60, freq="h", tz="Asia/Tokyo"))
    model = data.flowcast.fit(method="persistence", perturber=False, progress=False)
    midnights = data.isel(time=frames)
    forecast = midnights.flowcast.forecast(1, model=model)
    assert forecast.init_time[0] == np.datetime64("2021-01-01T15:00")
    assert_close(errors(forecast, data), -1)
    in_utc = data.assign_coords(time=data.indexes["time"].tz_convert(None)).isel(time=frames)
    assert_close(errors(midnights, in_utc), 0)
    assert_close(errors(in_utc, midnights), 0)


def test_a_start_at_local_midnight_leaves_hourly_times_alone():
    hours = pd.date_range("2021-01-01", periods=30, freq="h", tz="Asia/Tokyo")
    forecast = counting(hours).assign_coords(init_time=hours[0])
    assert_close(errors(forecast, counting(hours)), np.zeros(30))


TOKYO = pd.date_range("2020-01-01", periods=30, freq="h", tz="Asia/Tokyo")


@pytest.mark.parametrize(
    "wanted",
    [
        "2020-01-01T10:00+09:00",
        "2020-01-01T01:00:00Z",
        ["2020-01-01T01:00Z"],
        "2020-01-01_01:00:00",
        TOKYO[10],
        TOKYO[10].to_pydatetime().astimezone(timezone(timedelta(hours=-5))),
        counting(TOKYO).time[10],
        counting(TOKYO).time[10:11],
        slice("2020-01-01T10:00+09:00", "2020-01-01T01:30Z"),
        slice(counting(TOKYO).time[10], TOKYO[10]),
    ],
)
def test_zoned_and_iso_times_select_starts(wanted):
    series = Series.of(counting(TOKYO))
    assert series.select(wanted, infer_step(series.times)).tolist() == [10]


def test_the_latest_start():
    assert_close(persisted(counting(TOKYO).isel(time=slice(None, None, -1)), "latest").v, 29)


@pytest.mark.parametrize("origin", ["2019-01-01", "1900-01-01"])
def test_times_stored_as_float32(origin):
    hours = pd.date_range("2020-01-01", periods=48, freq="h")
    days = ((hours - pd.Timestamp(origin)) / pd.Timedelta("1D")).values.astype("f4")
    data = xr.decode_cf(counting(xr.Variable("time", days, {"units": f"days since {origin}"})))
    assert (Series.of(data).times == hours).all()
    assert_close(errors(persisted(data, data.time[[7]]), counting(hours)), [-1, -2])


@pytest.mark.parametrize("days", [[1, 11, 21], [10, 20, 0], [5, 15, 25], [1, 16], [1, 15], [15, 0]])
def test_parts_of_a_month(days):
    every = pd.date_range("2003-01-01", "2004-12-31")
    times = every[every.day.isin(days) | (every.is_month_end & (0 in days))]
    forecast = persisted(counting(times), times[:-4], 4)
    assert_close(errors(forecast, counting(times)), np.tile([-1, -2, -3, -4], (len(times) - 4, 1)))
    assert (forecast.valid_time[:, 2] == times[3:-1]).all()


def test_every_tenth_day_is_not_a_dekad():
    times = pd.date_range("2001-04-01", periods=6, freq="10D").values
    assert str(infer_step(times)) == "10 d"


DAYS = pd.date_range("2020-02-20", periods=24)


@pytest.mark.parametrize(
    "data",
    [
        counting(DAYS.to_period()),
        counting(DAYS.date),
        counting(DAYS.strftime("%Y-%m-%d").values),
        counting(DAYS)
        .drop_vars("time")
        .assign(xtime=("time", np.array(DAYS.strftime("%Y-%m-%d_%H:%M:%S    "), "S"))),
    ],
)
def test_periods_dates_and_text(data):
    assert_close(errors(counting(DAYS)[["v"]].isel(time=[3, 9]), data), [0, 0])
    assert_close(errors(persisted(data, "2020-02-28"), data), [-1, -2])


def test_text_times_in_a_models_own_calendar():
    text = ["0001-02-28_06:00:00", "0001-03-01_06:00:00"]
    run = xr.Dataset({"v": ("Time", [0.0, 1]), "xtime": ("Time", np.array(text, "S"))})
    series = Series.of(run.assign_attrs(config_calendar_type="gregorian_noleap"))
    assert (series.calendar, str(infer_step(series.times))) == ("noleap", "1 d")
    assert series.times[0].hour == 6


def test_a_reanalysis_on_time_and_step_is_one_record():
    hours = pd.date_range("2020-01-01 07:00", periods=36, freq="h")
    starts = (
        "time",
        hours[::12] - timedelta(hours=1),
        {"standard_name": "forecast_reference_time"},
    )
    coords = {"time": starts, "step": pd.to_timedelta(np.arange(1, 13), "h")}
    era5 = xr.Dataset({"v": (("time", "step"), np.arange(36.0).reshape(3, 12))}, coords)
    assert_close(errors(counting(hours), era5), np.zeros(36))
    assert_close(errors(persisted(era5, hours[[10]], 3), era5.chunk(time=1)), [-1, -2, -3])


def test_a_mean_over_leads_is_refused_and_the_advice_works():
    forecast = persisted(counting(DAYS), DAYS[:3]).mean("lead_time")
    with pytest.raises(xf.InputError, match="windows"):
        errors(forecast, counting(DAYS))
    assert_close(xf.scores.mae(forecast, counting(DAYS), names={"valid_time": "init_time"}).v, 0)


def test_means_stamped_on_the_last_day_are_valid_on_last_days():
    ends = pd.date_range("2020-01-31", periods=24, freq="ME")
    assert (persisted(counting(ends), ends[1], 3).valid_time[0] == ends[2:5]).all()


def test_a_backtest_of_means_stamped_late_starts_after_its_training():
    edges = pd.date_range("2001-01-01", periods=41, freq="MS")
    past = bounded(edges, edges[1:]).flowcast.backtest(
        1, folds=1, method="persistence", progress=False
    )
    assert_close(past.v.isel(member=0, lead_time=0), np.arange(20, 39))


def test_persistence_of_daily_means_with_bounds_is_the_day_before():
    leads = xr.Variable("L", [0.5, 1.5], {"units": "days"})
    forecast = xr.Dataset({"v": (("S", "L"), np.zeros((3, 2)))}, {"S": DAYS[4:7], "L": leads})
    truth = bounded(DAYS, DAYS[:-1])
    card = xf.scores.score(forecast, truth, metrics="bias", baselines="persistence", progress=False)
    assert_close(card.v.sel(metric="bias", source="persistence"), [-1, -2])


def test_times_that_drop_out_are_reported():
    truth = counting(DAYS)
    with pytest.warns(xf.XflowcastWarning, match="1 of the forecast's 24 times have no date"):
        xf.scores.mae(counting(DAYS.where(DAYS[3] != DAYS)), truth)
    with pytest.warns(xf.XflowcastWarning, match="threshold has no value for 4 of"):
        xf.scores.brier(truth.expand_dims(member=2), truth, 0 * truth.v[:20] + 5)


def test_valid_times_that_just_miss_an_uneven_record_are_reported():
    """Composites of eight days begin again on each 1 January."""
    years = [pd.date_range(year, periods=46, freq="8D") for year in ("2001", "2002")]
    data = counting(years[0].append(years[1]))
    with pytest.warns(xf.XflowcastWarning, match="2 valid times fall between"):
        xf.scores.mae(persisted(data, data.time[40:50]), data)
    counted = counting(np.arange(92))
    assert_close(errors(persisted(counted, counted.time[40:50]), counted), [[-1, -2]] * 10)


@pytest.mark.filterwarnings("error")
def test_only_starts_inside_the_training_period_are_reported():
    data = counting(DAYS)
    model = data.isel(time=slice(20)).flowcast.fit(method="persistence", perturber=False)
    forecast = data.flowcast.forecast(1, model=model, init_times=DAYS[17:22])
    with pytest.warns(xf.XflowcastWarning, match="2 of the 5 starts lie in the model's training"):
        forecast.v.flowcast.mae(data.v)
    assert_close(forecast.v[2:].flowcast.mae(data.v), [1])


def test_periods_survive_perturbing_a_store_and_forcings(tmp_path):
    edges = pd.date_range("2001-01-01", periods=25, freq="MS")
    late, middle = bounded(edges, edges[1:]), counting(edges[:-1] + timedelta(14))
    model = late.flowcast.fit(method="persistence", perturber=False, progress=False)
    states = late.flowcast.perturb(1e-9, 2, method="gaussian", init_times=edges[[6]], model=model)
    states.flowcast.to_zarr(tmp_path / "states", progress=False)
    forecast = xf.open_dataset(tmp_path / "states").flowcast.forecast(2, model=model)
    assert_close(errors(forecast, middle), [-1, -2])

    sun = ("time", np.random.default_rng(0).normal(size=24))
    driven = middle.assign(sun=sun, v=sun)
    model = driven.flowcast.fit(method="var", forcings="sun", perturber=False, progress=False)
    options = {"model": model, "members": 2, "init_times": driven.time[[5]]}
    given = driven[["v"]].flowcast.forecast(2, forcings=late.assign(sun=sun), **options)
    assert_close(given.v, driven.flowcast.forecast(2, **options).v)


@pytest.mark.parametrize(
    "choose",
    [
        lambda first: first.isel(lead_time=[1]),
        lambda first: first.isel(lead_time=1).drop_vars("valid_time"),
        lambda first: first.isel(lead_time=[1]).flowcast.export("weatherbench2"),
        lambda first: first.isel(lead_time=[1]).flowcast.export("climpred"),
        lambda first: first.isel(init_time=0, lead_time=[0, 1]).drop_vars("valid_time"),
        lambda first: first.isel(member=0, lead_time=[1], drop=True).flowcast.perturb(
            0, 2, method="gaussian"
        ),
    ],
)
def test_a_forecast_goes_on_from_the_valid_time_of_another(choose):
    data = counting(DAYS)
    model = data.flowcast.fit(method="persistence", perturber=False, progress=False)
    with xf.set_options(model=model):
        start = choose(data.flowcast.forecast(2, init_times=DAYS[[3]]))
        second = start.flowcast.forecast(1, init_times="latest")
    assert second.v.dims == ("init_time", "member", "lead_time")
    assert second.init_time == DAYS[5]
    assert_close(errors(second, data), -3)


def test_moments_cannot_start_a_forecast_and_the_advice_works():
    moments = persisted(counting(DAYS), DAYS[[3]], 1).isel(member=[0, 0]).rename(member="moment")
    moments["moment"] = ["mean", "std"]
    model = counting(DAYS).flowcast.fit(method="persistence", perturber=False, progress=False)
    with pytest.raises(xf.InputError, match="Select moment='mean'"):
        moments.flowcast.forecast(1, model=model)
    second = moments.sel(moment="mean").flowcast.forecast(1, model=model)
    assert_close(errors(second, counting(DAYS)), -2)
