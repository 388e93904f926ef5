import numpy as np
import pytest
import xarray as xr
from cases import assert_close, ensemble, no_computing
from scipy.stats import norm

import xflowcast as xf

FORECAST, TRUTH = ensemble(offset=273.0, dtype="f4")


def test_probability_counts_members_and_states_its_event():
    with no_computing():
        frost = FORECAST.chunk(member=2, init_time=1).flowcast.probability(below="0 degC")
    assert_close(frost, (FORECAST < 273.15).mean("member"))
    assert (frost.units, frost.long_name) == ("1", "probability of t below 0 degC")
    between = FORECAST.rename(member="number").flowcast.probability([272, 273], 274)
    assert between.chunks is None
    assert between.threshold.values.tolist() == [272, 273]
    assert_close(between[1], ((FORECAST > 273) & (FORECAST < 274)).mean("member"))


def test_thresholds_by_place_and_month():
    limits = (
        TRUTH[:2].rename(time="month").assign_coords(month=[2, 1]).isel(lat=slice(None, None, -1))
    )
    limits[1, 0, 0] = np.nan
    january = limits.sel(month=1, drop=True)
    expected = (january < FORECAST).mean("member").where(january.notnull()).sortby("lat")
    assert_close(FORECAST.flowcast.probability(limits), expected)


def test_ties_gaps_and_moments():
    members = xr.DataArray(np.float32([0.1, 0.1, 0.2, np.nan]), dims="member")
    assert members.flowcast.probability(0.1).isnull()
    assert_close(members.flowcast.probability(0.1, skipna=True), 1 / 3)
    assert members.flowcast.probability(below=0.1, skipna=True) == 0
    moments = xr.DataArray([[1.0, 2], [1, 0]], {"x": [0, 1], "moment": ["mean", "std"]})
    assert_close(moments.flowcast.probability(0).values, [norm.sf(0, 1, 2), 1])


@pytest.mark.parametrize(
    ("forecast", "options", "message"),
    [
        (FORECAST, {}, "above=, below= or both"),
        (FORECAST, {"above": "10 mm/day"}, "Cannot convert"),
        (FORECAST, {"above": 280, "below": 270}, "Swap"),
        (FORECAST.mean("member"), {"above": 0}, "'member' dimension"),
    ],
)
def test_bad_input(forecast, options, message):
    with pytest.raises(xf.InputError, match=message):
        forecast.flowcast.probability(**options)


def record_and_forecast(freq="MS", years=12):
    """A record with an annual cycle, and six members for two starts in its last year."""
    random = np.random.default_rng(0)
    times = xr.date_range("1991", str(1991 + years), freq=freq, inclusive="left")
    cycle = xr.DataArray(3 * np.cos(2 * np.pi * times.month / 12), {"time": times})
    record = cycle + xr.DataArray(random.normal(size=(len(times), 4)), dims=("time", "site"))
    members = xr.DataArray(random.normal(size=(6, 2, 4)), dims=("number", "time", "site"))
    return record, cycle[[-9, -2]] + members


@pytest.mark.parametrize("last_year", ["2002", "2000"], ids=["within", "past the record"])
def test_categories_have_edges_from_the_same_month_of_other_years(last_year):
    record, forecast = record_and_forecast()
    record = record.sel(time=slice(last_year)).assign_attrs(units="K")
    celsius = (forecast - 273.15).assign_attrs(units="degC")
    with no_computing():
        chances = celsius.chunk(time=1, number=2).flowcast.categories(record.chunk(time=50))
    edges = record.sel(time=slice("2001")).groupby("time.month").quantile([1 / 3, 2 / 3])
    low, high = edges.sel(month=forecast.time.dt.month).transpose("quantile", ...)
    assert_close(chances.sel(category="below normal"), (forecast <= low).mean("number"))
    assert_close(chances.sel(category="above normal"), (forecast > high).mean("number"))
    assert_close(chances.sum("category"), 1)
    assert chances.units == "1"


def test_other_categories_ties_and_gaps():
    record, forecast = record_and_forecast()
    record[:, 0], record[:, 1], forecast[:, 1] = np.nan, 0, 0
    chances = forecast.flowcast.categories(record, [0.1, 0.5, 0.9])
    assert chances.chunks is None
    assert chances.category.values[[0, 1, 3]].tolist() == ["below 10%", "10% to 50%", "above 90%"]
    assert_close(chances.climatological_probability, [0.1, 0.4, 0.4, 0.1])
    assert chances.isel(site=0).isnull().all()
    assert chances.isel(site=1, time=0).values.tolist() == [1, 0, 0, 0]
    assert forecast.flowcast.categories(record, 0.5).sizes["category"] == 2


def test_the_edges_of_weekly_means_are_those_of_weekly_means():
    random = np.random.default_rng(0)
    days = xr.date_range("1981", "2000-12-31")
    record = xr.DataArray(random.normal(size=(len(days), 30)), {"time": days, "site": range(30)})
    coords = {"member": range(50), "lead_time": np.arange(1, 15).astype("m8[D]"), "site": range(30)}
    forecast = xr.DataArray(random.normal(size=(50, 14, 30)), coords)
    weeks = forecast.assign_coords(init_time=days[-1]).flowcast.windows("7D")
    assert_close(weeks.flowcast.categories(record).mean(["lead_time", "site"]), 1 / 3, 0.12)


def test_probabilities_are_scored_only_as_probabilities():
    chances = FORECAST.flowcast.probability(273)
    assert_close(
        chances.flowcast.brier(TRUTH, 273), FORECAST.flowcast.brier(TRUTH, 273, fair=False)
    )
    with pytest.raises(xf.InputError, match="probabilities"):
        chances.flowcast.crps(TRUTH)


def test_categories_need_a_long_record():
    record, forecast = record_and_forecast(years=2)
    with pytest.raises(xf.InputError, match=r"2 other years.*longer record"):
        forecast.flowcast.categories(record)


def test_a_sum_of_rates_takes_an_amount_as_its_threshold():
    rate, _ = ensemble(leads=4, offset=10.0)
    total = rate.assign_attrs(units="mm/day").flowcast.windows("1D", "sum")
    expected = (rate.sum("lead_time") * 6 / 24 > 10).mean("member")
    assert 0.3 < expected.mean() < 0.7
    field = xr.full_like(rate[0, 0, 0], 10).reset_coords(drop=True).assign_attrs(units="kg m-2")
    for amount in ("1 cm", field, {"t": "10 mm"}):
        assert_close(total.flowcast.probability(amount).squeeze("lead_time"), expected)
    with pytest.raises(xf.InputError, match=r"threshold from 'mm' to 'mm/day'.*plain number"):
        rate.assign_attrs(units="mm/day").flowcast.probability("10 mm")


def test_fixed_edges_count_the_members_between_them():
    rain = xr.DataArray(np.float32([0, 0.001, 0.002, 0.01, 0.02]), dims="member")
    chances = rain.assign_attrs(units="m").flowcast.categories(edges=["1 mm", "10 mm"])
    assert chances.category.values.tolist() == ["up to 1 mm", "1 mm to 10 mm", "above 10 mm"]
    assert_close(chances.values, [0.4, 0.4, 0.2])
    assert_close(rain.flowcast.categories(edges=0).values, [0.2, 0.8])


def test_fixed_edges_may_be_maps():
    edges = TRUTH.quantile([0.2, 0.7], "time").rename(quantile="edge")
    with no_computing():
        chances = FORECAST.flowcast.categories(edges=edges.chunk(edge=1))
    assert chances.category[1] == "edge 1 to edge 2"
    assert_close(chances[1], ((edges[0] < FORECAST) & (edges[1] >= FORECAST)).mean("member"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a record"),
        ({"record": TRUTH, "edges": [1]}, "either a record"),
        ({"quantiles": [0.5], "edges": [1]}, "either a record"),
        ({"edges": ["1 degC", 273]}, "to rise"),
    ],
)
def test_bad_edges(options, message):
    with pytest.raises(xf.InputError, match=message):
        FORECAST.flowcast.categories(**options)
