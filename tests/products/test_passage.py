import numpy as np
import pytest
import xarray as xr
from cases import ensemble, no_computing

import xflowcast as xf

FORECAST, TRUTH = ensemble(leads=6, offset=273.0, dtype="f4")


def searched(is_event, dim="lead_time"):
    return is_event.idxmax(dim).where(is_event.any(dim))


def assert_same(actual, expected):
    assert 0 < expected.isnull().mean() < 1
    xr.testing.assert_equal(actual.transpose(*expected.dims), expected)


def test_it_is_the_first_lead_in_any_order_and_chunks():
    shuffled = FORECAST.isel(lead_time=[3, 0, 5, 1, 4, 2]).chunk(lead_time=2, member=2)
    with no_computing():
        frost = shuffled.flowcast.first_passage(below="-1 degC")
    assert_same(frost, searched(FORECAST < 272.15))
    assert frost.long_name == "first lead with t below -1 degC"


def test_thresholds_may_be_lists_pairs_and_fields_that_change_with_time():
    listed = xf.first_passage(FORECAST.to_dataset(), [273, 273.5], 274).t
    assert_same(
        listed.sel(threshold=273.5, drop=True), searched((FORECAST > 273.5) & (FORECAST < 274))
    )
    moving = TRUTH.sel(time=FORECAST.init_time + FORECAST.lead_time).drop_vars("time")
    assert_same(xf.first_passage(FORECAST, TRUTH), searched(moving < FORECAST))


def test_numbered_leads_keep_their_units_and_ties_and_gaps_are_no_event():
    leads = {"L": ("L", [1, 2, 3], {"units": "months"})}
    rain = xr.DataArray(np.float32([[0.1, np.nan, 0.2], [0.1, 0, np.nan]]), leads, ("M", "L"))
    first = rain.flowcast.first_passage(0.1)
    np.testing.assert_array_equal(first, [3, np.nan])
    assert (first.dims, first.units) == (("M",), "months")
    assert rain[0].flowcast.first_passage(0.1) == 3


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_record_gives_times(calendar):
    days = xr.date_range("2001", periods=3, calendar=calendar)
    first = xf.first_passage(xr.DataArray([[0, 2, 2], [0, 0, 0]], {"x": [0, 1], "time": days}), 1)
    assert first.values[0] == days.values[1]
    assert first[1].isnull()


def test_it_can_be_written(tmp_path):
    first = FORECAST.flowcast.first_passage(274)
    first.to_netcdf(tmp_path / "first.nc")
    assert_same(xr.load_dataarray(tmp_path / "first.nc", decode_timedelta=True), first)


def test_bad_input():
    with pytest.raises(xf.InputError, match="dimension of leads"):
        FORECAST.isel(lead_time=0).flowcast.first_passage(1)
    with pytest.raises(xf.InputError, match="Expected an event"):
        FORECAST.flowcast.first_passage()
