"""Pooling and predictors, on simulated stations whose true law is known."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, no_computing

import xflowcast as xf

DAY = np.timedelta64(1, "D")


def network(days=50, count=200):
    """A forecast whose bias goes by height, position and chance. Its errors have size 1."""
    random = np.random.default_rng(0)
    north, east, height = random.uniform([[40], [0], [0]], [[50], [15], [2000]], (3, count))
    coords = {"time": xr.date_range("2020-01-01", periods=days)}
    coords["station"] = [f"s{n}" for n in range(count)]
    weather = xr.DataArray(3 * random.normal(size=(days, count)), coords, name="t")
    where = {"lat": north, "lon": east, "height": height}
    weather = weather.assign_coords({key: ("station", x) for key, x in where.items()})
    bias = 0.002 * height + 1.5 * np.sin(east / 2) + 0.7 * random.normal(size=count)
    return weather + bias, weather + random.normal(size=weather.shape)


def error(forecast, truth):
    return float(np.sqrt(((forecast.mean("member") - truth) ** 2).mean()))


def spread_skill(forecast, truth):
    return float(np.sqrt(forecast.var("member", ddof=1).mean())) / error(forecast, truth)


def test_a_short_history_is_pooled_as_bayes_would():
    raw, truth = network()
    mended = raw[10:].flowcast.calibrate(truth[:10], raw[:10])
    assert error(mended, truth) < 1.02 * (1 + 1 / (10 + 1 / 0.49)) ** 0.5
    assert_close(spread_skill(mended, truth), 1, 0.07)


@pytest.mark.parametrize("lacking", ["values", "truth", "hindcast", "calibration"])
def test_a_station_with_no_history_goes_by_height_and_neighbours(lacking):
    raw, truth = network()
    past, seen = raw[:25], truth[:25, 50:]
    if lacking == "values":
        seen = seen.reindex(station=truth.station).assign_coords(truth[:25].coords)
    if lacking == "calibration":
        mended = raw[25:, :50].flowcast.calibrate(past[:, 50:].flowcast.fit_calibration(seen))
    elif lacking == "hindcast":
        mended = raw[25:, :50].flowcast.calibrate(seen, past[:, :49:-1].rename(station="site"))
    else:
        mended = raw[25:].flowcast.calibrate(seen, past)[..., :50]
    assert error(mended, truth) < 1.35  # 1.22 at best; 1.6 by height alone, and 2 by neither
    assert_close(spread_skill(mended, truth), 1, 0.12)


def test_height_may_come_from_the_truth_or_from_a_static_predictor():
    raw, truth = network()
    expected = raw[25:].flowcast.calibrate(truth[:25, 50:], raw[:25]).drop_vars("height")
    height = raw.height.reset_coords("height", drop=True)[::-1]
    raw, seen = raw.drop_vars("height"), truth[:25].where(truth.station.isin(truth.station[50:]))
    assert_close(raw[25:].flowcast.calibrate(seen, raw[:25]), expected, 1e-3)
    found = raw[25:].flowcast.calibrate(seen.drop_vars("height"), raw[:25], predictors=height)
    assert_close(found, expected, 1e-3)


def test_places_of_very_different_sizes_each_get_their_own():
    raw, truth = network(days=200, count=20)
    size = xr.DataArray(np.logspace(-2, 3, 20), dims="station")
    mended = (raw * size)[100:].flowcast.calibrate(truth * size, (raw * size)[:100]) / size
    for part in (slice(5), slice(15, None)):
        assert error(mended[..., part], truth) < 1.08
        assert_close(spread_skill(mended[..., part], truth), 1, 0.15)


def test_members_that_are_different_models_get_their_own_weights():
    raw, truth = network(days=120, count=30)
    sizes = xr.DataArray([0.3, 2, 3], {"member": ["ifs", "gfs", "icon"]})
    models = raw + sizes * raw.expand_dims(member=3).copy(
        data=np.random.default_rng(1).normal(size=(3, *raw.shape))
    )
    calibration = models[:60].flowcast.fit_calibration(truth)
    mended = models[60:].flowcast.calibrate(calibration)
    assert error(mended, truth) < 1.1  # their plain mean has 1.57
    assert "member ifs" in repr(calibration)
    assert_close(models[60:, :, ::-1].flowcast.calibrate(calibration)[..., ::-1], mended)
    with pytest.raises(xf.InputError, match="weighs the members"):
        models[60:, :, :2].flowcast.calibrate(calibration)


def gauge(count=80):
    random, days = np.random.default_rng(0), xr.date_range("2000-01-01", periods=2000)
    others = xr.DataArray(random.normal(size=(2000, count)), {"time": days, "p": range(count)})
    raw = xr.DataArray(2 * random.normal(size=2000), {"time": days}, name="x")
    return raw, others.rename("others"), raw + 1 + random.normal(size=2000)


@pytest.mark.parametrize("weight", [0, 0.7])
def test_eighty_predictors_do_no_harm_and_the_one_that_matters_is_found(weight):
    raw, others, truth = gauge()
    floor = float((truth - raw)[700:].std())
    truth = truth + weight * others.sel(p=5, drop=True)
    calibration = raw[:700].flowcast.fit_calibration(truth, predictors=others)
    assert error(raw[700:].flowcast.calibrate(calibration, predictors=others), truth) < 1.02 * floor
    assert ("others (p 5)" in repr(calibration)) == bool(weight)


def test_a_predictor_may_tell_the_size_of_the_error():
    raw, others, truth = gauge(5)
    size = np.exp(0.5 * others.sel(p=2, drop=True))
    truth = raw + (truth - raw - 1) * size
    mended = raw[1000:].flowcast.calibrate(truth, raw[:1000], predictors=others)
    assert np.median(abs(np.log(mended.std("member") / size))) < 0.12


def test_a_direction_is_read_on_its_circle():
    raw, others, truth = gauge(1)
    angles = (others.squeeze(drop=True) * 1000 % 360).rename("wind_from_direction")
    truth = truth + 2 * np.cos(np.deg2rad(angles))
    angles.attrs = {"units": "degree", "standard_name": "wind_from_direction"}
    assert error(raw[700:].flowcast.calibrate(truth, raw[:700], predictors=angles), truth) < 1.05


def test_the_truth_as_its_own_predictor_is_reported():
    raw, _, truth = gauge(1)
    with pytest.warns(xf.XflowcastWarning, match="truth itself"):
        raw[:200].flowcast.fit_calibration(truth, predictors=truth.rename("obs"))


def with_leads(record):
    starts = xr.Coordinates({"init_time": record.time.values[1:-2], "lead_time": [DAY, 2 * DAY]})
    return record.sel(time=starts["init_time"] + starts["lead_time"]).drop_vars("time")


def test_earlier_observations_are_read_at_the_start_and_never_later():
    random, days = np.random.default_rng(0), xr.date_range("2000-01-01", periods=900)
    walk = np.zeros(900)
    for n in range(1, 900):
        walk[n] = 0.8 * walk[n - 1] + 0.6 * random.normal()
    truth = xr.DataArray(walk, {"time": days}, name="x")
    raw = with_leads(truth * 0)
    mended = raw[500:].flowcast.calibrate(truth, raw[:498], predictors=truth.rename("seen"))
    misses = mended.mean("member") - with_leads(truth)
    assert_close(misses.std("init_time"), [0.6, 0.768], 0.08)
    now = raw.assign_coords(lead_time=raw.lead_time - DAY)  # the first lead is the start itself
    mended = now[500:].flowcast.calibrate(truth, now[:498], predictors=truth.rename("seen"))
    assert_close((mended.mean("member")[:, 0] - truth[501:-2].values).std(), 0.6, 0.08)


def test_a_blend_takes_another_ensemble_in_its_own_names_units_and_gaps():
    raw, truth = network(days=160, count=12)
    random = np.random.default_rng(1)
    best = with_leads(raw).assign_attrs(units="K")
    ours = best + 2 * random.normal(size=best.shape)
    theirs = best.expand_dims(number=5) + 0.5 * random.normal(size=(5, *best.shape))
    theirs = theirs.rename("other").rename(init_time="time", lead_time="step")[..., ::-1]
    theirs.attrs["units"] = "K"
    calibration = ours[:80].flowcast.fit_calibration(truth, predictors=theirs)
    lazy = theirs.copy(data=theirs.chunk(time=30).data)
    with no_computing():
        mended = ours[82:].flowcast.calibrate(calibration, predictors=lazy)
    assert error(mended, with_leads(truth)) < 1.08  # ours alone has 1.94
    celsius = (theirs - 273.15).assign_attrs(units="degC")
    assert_close(ours[82:].flowcast.calibrate(calibration, predictors=celsius), mended, 1e-3)
    without = ours[82:].flowcast.calibrate(calibration, predictors=theirs * np.nan)
    assert error(without, with_leads(truth)) < 2.05
    with pytest.raises(
        xf.InputError, match=r"needs the predictors \['other', 'other \(spread\)'\]"
    ):
        ours[82:].flowcast.calibrate(calibration)


def test_stations_that_the_truth_lacks_altogether_are_refused():
    raw, truth = network(count=20)
    with pytest.raises(xf.InputError, match="Select the same places"):
        raw[:, :10].flowcast.calibrate(truth[:, 10:])


def test_a_network_learns_what_no_regression_can():
    raw, truth = network(days=300, count=30)
    random = np.random.default_rng(1)
    others = xr.Dataset({name: raw.copy(data=random.normal(size=raw.shape)) for name in "uv"})
    for weight in (0, 1):
        observed = truth + weight * others.u * others.v
        calibration = raw[:200].flowcast.fit_calibration(observed, predictors=others)
        mended = raw[200:].flowcast.calibrate(calibration, predictors=others)
        assert ("a network" in repr(calibration)) == bool(weight)
        assert error(mended, observed) < 1.08  # a regression leaves 1.41
        assert_close(spread_skill(mended, observed), 1, 0.06)


def test_plain_years_may_have_a_trend():
    random, years = np.random.default_rng(0), {"year": np.arange(1980, 2020)}
    raw = xr.DataArray(random.normal(size=40), years)
    truth = raw + np.linspace(0, 6, 40) + 0.5 * random.normal(size=40)
    assert error(raw.flowcast.calibrate(truth), truth) < 0.7  # 1.8 with no trend
