import numpy as np
import pytest
import xarray as xr
from cases import assert_close, ensemble, no_computing, verifying

import xflowcast as xf

FORECAST, TRUTH = ensemble(leads=9, rows=2, columns=3)


def by_hand(values, how, count=4):
    return getattr(values.coarsen(lead_time=count, boundary="trim", coord_func="max"), how)()


@pytest.mark.parametrize("how", ["mean", "sum", "min", "max"])
def test_windows_and_their_scores_equal_those_made_by_hand(how):
    with no_computing():
        days = FORECAST.chunk(lead_time=3).flowcast.windows("1D", how)
    expected = by_hand(FORECAST, how)
    assert_close(days, expected)
    assert days.lead_time.values.tolist() == expected.lead_time.values.tolist()
    truth = by_hand(verifying(FORECAST, TRUTH), how)
    assert_close(days.flowcast.crps(TRUTH), expected.flowcast.crps(truth))


def test_bounds_survive_a_file_and_windows_of_windows(tmp_path):
    valid = FORECAST.init_time + FORECAST.lead_time
    halves = FORECAST.to_dataset().assign_coords(valid_time=valid).flowcast.windows("12h", "sum")
    hours = halves.lead_time_bounds / np.timedelta64(1, "h")
    assert hours.values.tolist() == [[0, 12], [12, 24], [24, 36], [36, 48]]
    halves.to_netcdf(tmp_path / "halves.nc")
    days = xf.open_dataset(tmp_path / "halves.nc").flowcast.windows("1D", "sum")
    direct = FORECAST.flowcast.windows("1D", "sum")
    assert_close(days.t.flowcast.rmse(TRUTH), direct.flowcast.rmse(TRUTH))


@pytest.mark.parametrize(
    ("leads", "units", "length", "labels"),
    [
        (np.arange(9) + 0.5, "days", "4D", [3.5, 7.5]),
        (np.arange(9), "months", "3 months", [2, 5, 8]),
        (np.arange(9), "days", 4, [4, 8]),
        (np.arange(9, 0, -1), "years", "4 years", [4, 8]),
        (np.arange(1, 10) / 10, "", 0.3, [0.3, 0.6, 0.9]),
    ],
)
def test_leads_in_any_spelling(leads, units, length, labels):
    theirs = xr.DataArray(leads * 1.0, {"L": ("L", leads, {"units": units})})
    assert_close(theirs.flowcast.windows(length, "max").L.values, labels)
    assert_close(theirs.flowcast.windows(length, "max").values, labels)


def test_a_gap_spoils_only_its_own_window():
    holed = FORECAST.where(FORECAST.lead_time != FORECAST.lead_time[1])
    missing = holed.flowcast.windows("1D", "max").isnull()
    assert missing.mean(set(missing.dims) - {"lead_time"}).values.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("forecast", "arguments", "message"),
    [
        (FORECAST, ["9h"], "no multiple of the step between leads, 6 h.*12 h"),
        (FORECAST, ["7D"], "takes 28 leads"),
        (FORECAST, ["1 month"], "does not go with"),
        (FORECAST, [4], "like '18 h'"),
        (FORECAST, ["1D", "median"], "how"),
        (FORECAST.isel(lead_time=[0, 1, 3]), ["12h"], "evenly spaced"),
        (TRUTH, ["1D"], "dimension of leads"),
    ],
)
def test_bad_input(forecast, arguments, message):
    with pytest.raises(xf.InputError, match=message):
        forecast.flowcast.windows(*arguments)


def test_windows_of_another_kind_of_window_are_refused():
    with pytest.raises(xf.InputError, match="already the mean"):
        FORECAST.flowcast.windows("12h").flowcast.windows("1D", "max")
