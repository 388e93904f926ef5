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
