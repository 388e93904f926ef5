"""A forecast of means, sums or extremes over leads is scored against the same of the truth."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, ensemble, no_computing, verifying

import xflowcast as xf
from xflowcast.labels.windows import Window

SIX_HOURS = 6 * 3600


def pairs(array, how):
    reduced = getattr(array.coarsen(lead_time=2, coord_func="max"), how)()
    return reduced.assign_attrs(array.attrs)


def windowed(forecast, how):
    return Window(how, 2, SIX_HOURS, "seconds").mark(pairs(forecast, how).to_dataset(), "lead_time")


def mae(forecast, truth, **options):
    return xf.scores.mae(forecast, truth, weights=None, **options)


def by_hand(forecast, observed, how):
    error = pairs(forecast, how).mean("member") - pairs(observed, how)
    return abs(error).mean(["init_time", "lat", "lon"])


@pytest.mark.parametrize("how", ["mean", "sum", "min", "max"])
def test_the_truth_is_reduced_over_the_same_frames(how):
    forecast, truth = ensemble(leads=4)
    expected = by_hand(forecast, verifying(forecast, truth), how)
    celsius = (truth - 273.15).assign_attrs(units="degC").isel(time=slice(None, None, -1))
    weeks = windowed(forecast, how)
    assert_close(mae(weeks, truth.to_dataset()).t, expected)
    assert_close(mae(weeks.t, celsius), expected)
    assert_close(mae(weeks.t, verifying(forecast, truth)), expected)
    assert mae(weeks.t, truth).chunks is None
    with no_computing():
        lazy = mae(weeks.t, truth.chunk(time=1))
    assert_close(lazy, expected)


def test_baselines_and_edges_are_of_the_windowed_truth():
    random, days = np.random.default_rng(0), xr.date_range("2001", "2004-12-31")
    truth = xr.DataArray(random.normal(size=(len(days), 3)), {"time": days, "site": range(3)})
    coords = {"init_time": days[20:-20:60], "lead_time": np.arange(1, 7).astype("m8[D]")}
    members = random.normal(size=(24, 6, 4, 3))
    forecast = xr.DataArray(members, coords | {"site": range(3)}, (*coords, "member", "site"))
    maxima, rolled = forecast.flowcast.windows("3D", "max"), truth.rolling(time=3).max()
    plain = maxima.assign_coords(lead_time=maxima.lead_time.values).drop_attrs()
    options = {"metrics": ["crps", "rps"], "baselines": "persistence", "skill": "climatology"}
    assert_close(maxima.flowcast.score(truth, **options), plain.flowcast.score(rolled, **options))


def test_plain_cf_bounds_and_cell_methods_are_enough():
    forecast, truth = ensemble(leads=4)
    theirs = windowed(forecast, "max")
    theirs["lead_time"].attrs = {"bounds": "lead_time_bounds"}
    expected = by_hand(forecast, verifying(forecast, truth), "max")
    assert_close(mae(theirs, truth.to_dataset()).t, expected)


def test_a_window_with_a_frame_missing_is_left_out():
    forecast, truth = ensemble(leads=4)
    holed = truth.where(truth.time != truth.time[2])
    observed = verifying(forecast, holed).coarsen(lead_time=2, coord_func="max").reduce(np.mean)
    error = abs(pairs(forecast, "mean").mean("member") - observed)
    scored = mae(windowed(forecast, "mean").t, truth.drop_isel(time=2))
    assert_close(scored, error.mean(["init_time", "lat", "lon"]))


def test_a_record_at_another_step_and_hidden_fill_values_are_refused():
    forecast, truth = ensemble(leads=4)
    weeks = windowed(forecast, "mean").t
    with pytest.raises(xf.InputError, match="mean of 2 frames"):
        mae(weeks, truth.isel(time=slice(None, None, 2)))
    with pytest.raises(xf.InputError, match="fill value"):
        mae(weeks, truth.where(truth.time != truth.time[3], -9999))
