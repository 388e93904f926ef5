"""A perfect forecast has no error against a record of any step, or the call says why not."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xflowcast as xf

HOURS = pd.date_range("2020-01-01 01:00", periods=24 * 12, freq="h")
STARTS = pd.date_range("2020-01-03", periods=5)
TOTAL = {"units": "mm", "cell_methods": "time: sum"}
SIX = range(6, 49, 6)


def gauge(**attrs):
    values = np.random.default_rng(0).gamma(0.5, 2, (len(HOURS), 2))
    return xr.DataArray(values, {"time": HOURS}, ("time", "site"), "tp", attrs)


def perfect(record, hours, how="sum", since=None, **attrs):
    """Reduce the hours up to each lead by brute force."""
    begins = [0] * len(hours) if since else [2 * hours[0] - hours[1], *hours[:-1]]
    values = [
        [
            getattr(record.values[first + a : first + b], how)(0)
            for a, b in zip(begins, hours, strict=True)
        ]
        for first in HOURS.get_indexer(STARTS) + 1
    ]
    coords = {"init_time": STARTS, "lead_time": pd.to_timedelta(list(hours), "h")}
    return xr.DataArray(values, coords, ("init_time", "lead_time", "site"), "tp", attrs)


def with_bounds(values, step, at_end):
    stamps = values.time.values
    ends = (stamps - step, stamps) if at_end else (stamps, stamps + step)
    data = values.to_dataset().assign(time_bnds=(("time", "nv"), np.stack(ends, 1)))
    return data.assign_coords(time=data.time.assign_attrs(bounds="time_bnds"))


def assert_perfect(forecast, truth, **options):
    error = xf.scores.mae(forecast, truth, **options)
    np.testing.assert_allclose(error.tp if isinstance(error, xr.Dataset) else error, 0, atol=1e-9)


@pytest.mark.parametrize("hours", [SIX, [24, 48], [3, 6, 9, 12, 18, 24, 30]])
@pytest.mark.parametrize(("how", "method"), [("sum", "sum"), ("mean", "mean"), ("max", "maximum")])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_finer_truth_is_reduced_as_the_forecast_says(hours, how, method, is_lazy):
    truth = gauge(units="mm")
    forecast = perfect(truth, hours, how, units="mm", cell_methods=f"time: {method}")
    assert_perfect(forecast, truth.chunk(time=50) if is_lazy else truth)


def test_instants_beside_amounts_are_read_at_their_time():
    truth = xr.Dataset({"tp": gauge(**TOTAL), "t": gauge(units="K") + 270})
    forecast = perfect(truth.tp, SIX, **TOTAL).to_dataset()
    forecast["t"] = truth.t.sel(time=forecast.init_time + forecast.lead_time).drop_vars("time")
    np.testing.assert_allclose(xf.scores.mae(forecast, truth).to_dataarray(), 0, atol=1e-9)


def test_an_amount_that_only_its_name_shows_comes_with_a_warning():
    truth = gauge(units="mm")
    with pytest.warns(xf.XflowcastWarning, match="taken as the total over the 6 h"):
        assert_perfect(perfect(truth, SIX, units="mm"), truth)


def test_a_period_with_a_missing_hour_is_left_out():
    truth = gauge(**TOTAL)
    assert_perfect(perfect(truth, SIX, **TOTAL), truth.drop_isel(time=75))


@pytest.mark.parametrize(("units", "factor"), [("mm/h", 1), ("kg m-2 s-1", 1 / 3600)])
def test_rates_and_amounts_convert_over_their_period(units, factor):
    amounts = gauge(**TOTAL)
    rates = (amounts * factor).drop_attrs().assign_attrs(units=units)
    assert_perfect(perfect(amounts, SIX, **TOTAL), rates)
    means = perfect(rates, SIX, "mean", units=units, cell_methods="time: mean")
    assert_perfect(means, amounts)
    daily = xf.windows(means, "1D", "sum")
    assert daily.units in ("mm", "kg m-2")
    np.testing.assert_allclose(daily, perfect(amounts, [24, 48]))
    assert_perfect(daily, rates)
    assert_perfect(daily, amounts)


def test_a_speed_in_other_units_is_not_taken_for_an_amount():
    truth = gauge(units="m s-1").rename("wind")
    valid = xr.DataArray(STARTS, {"init_time": STARTS}) + perfect(truth, SIX).lead_time
    knots = (truth.sel(time=valid) * 3600 / 1852).drop_vars("time").assign_attrs(units="knots")
    assert_perfect(knots, truth)


def test_totals_since_the_start_are_taken_apart_once():
    truth, grib = gauge(**TOTAL), {"units": "mm", "GRIB_stepType": "accum"}
    running = perfect(truth, SIX, since=True, **grib)
    assert_perfect(running, truth)
    np.testing.assert_allclose(xf.windows(running, "1D", "sum"), perfect(truth, [24, 48]))
    by_step = perfect(truth, SIX, **grib)  # as `diff` leaves it, with the same labels
    np.testing.assert_allclose(xf.windows(by_step, "1D", "sum"), perfect(truth, [24, 48]))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("how", ["mean", "sum"])
def test_days_make_up_months_on_either_side(calendar, how):
    days = xr.date_range("2000-01-10", "2001-06-20", calendar=calendar)
    daily = xr.DataArray(np.random.default_rng(0).random(len(days)), {"time": days}, name="v")
    monthly = getattr(daily.resample(time="MS"), how)().assign_attrs(cell_methods=f"time: {how}")
    assert_perfect(daily, monthly)  # the first and the last month are incomplete
    assert_perfect(monthly, daily)


@pytest.mark.parametrize("apart", [3, 7, 12])
def test_months_picked_from_a_series_stay_single_months(apart):
    months = pd.date_range("2000", periods=60, freq="MS")
    monthly = xr.DataArray(np.random.default_rng(0).random(60), {"time": months}, name="v")
    assert_perfect(monthly[::apart], monthly)
    assert_perfect(monthly, monthly[::apart])


def test_a_monthly_forecast_against_a_daily_record():
    days = pd.date_range("2000-01-01", "2001-12-31")
    daily = xr.DataArray(np.random.default_rng(0).random(len(days)), {"time": days}, name="v")
    monthly = daily.resample(time="MS").mean()
    coords = {
        "init_time": monthly.time.values[:12],
        "lead_time": ("lead_time", [1, 2, 3], {"units": "months"}),
    }
    values = monthly.values[np.arange(12)[:, None] + [1, 2, 3]]
    forecast = xr.DataArray(values, coords, ("init_time", "lead_time"), "v")
    assert_perfect(forecast, daily)
    season = xf.windows(forecast, "3 months")
    assert season[0].item() == pytest.approx(daily.sel(time=slice("2000-02", "2000-04")).mean())
    assert_perfect(season, daily)
    assert_perfect(season, monthly)


@pytest.mark.parametrize("at_end", [True, False])
def test_a_coarser_gauge_needs_windows(at_end):
    hourly = gauge(**TOTAL)
    daily = hourly.resample(time="1D", closed="right", label="right" if at_end else "left").sum()
    truth = with_bounds(daily, pd.Timedelta("1D").to_numpy(), at_end)
    forecast = perfect(hourly, SIX, **TOTAL).to_dataset()
    with pytest.raises(xf.InputError, match=r"windows\('1 d', 'sum'\)"):
        xf.scores.mae(forecast, truth)
    assert_perfect(xf.windows(forecast, "1D", "sum"), truth)
    assert_perfect(xf.windows(forecast, "2D", "sum"), truth)
    if not at_end:
        assert_perfect(xf.windows(forecast.tp, "1D", "sum"), daily, period="day")


def test_our_own_forecast_of_daily_totals_against_hours():
    hourly = gauge(**TOTAL)
    daily = hourly.resample(time="1D").sum()
    model = xf.fit(daily[:3], method="persistence", perturber=False, validation=0, progress=False)
    forecast = xf.forecast(daily, 4, model=model, init_times=daily.time[3:7]).isel(lead_time=[0, 3])
    expected = xf.scores.mae(forecast, daily)
    np.testing.assert_allclose(xf.scores.mae(forecast, hourly, period="day"), expected)
    with pytest.warns(xf.XflowcastWarning, match="from its date on"):
        np.testing.assert_allclose(xf.scores.mae(forecast, hourly), expected)


def test_one_lead_of_totals_does_not_say_its_period():
    truth = gauge(**TOTAL)
    with pytest.warns(xf.XflowcastWarning, match="what period"):
        xf.scores.mae(perfect(truth, [24, 48], **TOTAL).isel(lead_time=0), truth)


def test_baselines_are_reduced_too():
    truth = gauge(**TOTAL)
    forecast = perfect(truth, SIX, **TOTAL)
    card = xf.scores.score(forecast, truth, metrics="mae", baselines="persistence", progress=False)
    before = truth.rolling(time=6).sum().sel(time=STARTS).rename(time="init_time")
    expected = abs(forecast - before).mean(["init_time", "site"])
    np.testing.assert_allclose(card.sel(source="persistence", metric="mae"), expected)


def test_windows_that_overlap_and_leads_that_widen():
    truth = gauge(**TOTAL)
    widening = perfect(truth, [3, 6, 9, 12, 18, 24, 30, 36], **TOTAL)
    overlapping = xf.windows(widening, "12h", "sum", every="6h")
    rolled = truth.rolling(time=12).sum().sel(time=overlapping.init_time + overlapping.lead_time)
    assert list(overlapping.lead_time / np.timedelta64(1, "h")) == [12, 18, 24, 30, 36]
    np.testing.assert_allclose(overlapping, rolled)
    assert_perfect(overlapping, truth)
    means = perfect(truth, [3, 6, 9, 12, 18, 24], "mean", units="K", cell_methods="time: mean")
    np.testing.assert_allclose(
        xf.windows(means, "24h")[:, 0], perfect(truth, [24, 48], "mean")[:, 0]
    )


def test_stamps_some_seconds_off_are_paired():
    truth = gauge()
    assert_perfect(truth, truth.assign_coords(time=HOURS - pd.Timedelta("38s")))


def test_a_start_that_is_there_twice():
    truth = gauge(**TOTAL)
    forecast = perfect(truth, [1, 2], **TOTAL) + np.arange(5)[:, None, None]
    np.testing.assert_allclose(
        xf.scores.mae(xr.concat([forecast, forecast[3:]], "init_time"), truth), 2
    )
    with pytest.raises(xf.InputError, match="more than once"):
        xf.scores.mae(xr.concat([forecast, forecast[3:] + 1], "init_time"), truth)
