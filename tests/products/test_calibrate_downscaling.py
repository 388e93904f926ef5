"""Simulated fine fields, from their means over 4 x 4 points."""

import numpy as np
import pytest
import xarray as xr
from cases import assert_close, no_computing
from scipy.ndimage import gaussian_filter

import xflowcast as xf
from xflowcast.products.calibration import flow, texture


def fields(seed=0, frames=160):
    noise = np.random.default_rng(seed).normal(size=(frames, 16, 16))
    smooth = gaussian_filter(noise, (0, 1.3, 1.3), mode="wrap")
    coords = {"time": xr.date_range("2020-01-01", periods=frames)}
    coords |= {"lat": np.arange(16) / 4, "lon": np.arange(16) / 4}
    return xr.DataArray(smooth / smooth.std(), coords, name="t")


def coarsened(fine):
    return fine.coarsen(dict.fromkeys(fine.dims[-2:], 4)).mean()


def roughness(values, dim="lon"):
    return float((values.diff(dim) ** 2).mean())


def spread_skill(members, truth):
    misses = ((members.mean("member") - truth) ** 2).mean()
    return float(np.sqrt(members.var("member", ddof=1).mean() / misses))


@pytest.mark.parametrize("source", ["deterministic", "ensemble"])
def test_members_have_the_fine_structure_of_the_truth(source):
    hills = 2 * fields(1)[0].drop_vars("time")
    truth = fields() + hills
    coarse = coarsened(truth)
    if source == "ensemble":
        misses = [coarsened(fields(seed)) for seed in range(2, 13)]
        truth, coarse = truth + fields(2), coarse + 0.7 * xr.concat(misses[1:], "member")
    mended = coarse[100:].flowcast.calibrate(truth, coarse[:100])
    assert mended.lat.equals(truth.lat)
    assert abs(mended.mean(["time", "member"]) - hills).mean() < 0.2
    assert_close(roughness(mended - hills), roughness(truth - hills), 0.2)
    assert_close(spread_skill(mended, truth), 1, 0.1)


@pytest.mark.parametrize("labels", ["two-dimensional", "projected", "none", "other names"])
def test_grids_may_be_labelled_in_any_way(labels):
    truth = fields()
    if labels == "two-dimensional":
        north, east = (x.values for x in xr.broadcast(truth.lat, truth.lon))
        truth = xr.DataArray(truth.values, {"time": truth.time}, ("time", "y", "x"))
        truth = truth.assign_coords(lat=(("y", "x"), north), lon=(("y", "x"), east))
    elif labels != "other names":
        truth = truth.rename(lat="y", lon="x")
        truth = truth.drop_vars(["y", "x"]) if labels == "none" else truth
    coarse = coarsened(truth)
    if labels == "other names":
        coarse = coarse.rename(lat="latitude", lon="longitude")[:, ::-1].transpose("time", ...)
    coming = coarse[100:].copy(data=coarse[100:].chunk(time=25).data)
    with no_computing():
        mended = coming.flowcast.calibrate(truth, coarse[:100])
    assert (mended.mean("member") - truth).std() < 0.61  # 0.56 at best; the cell has 0.67


def test_a_truth_that_shares_the_coarse_points_is_finer_all_the_same():
    truth = fields()[:, :13, :13]
    coarse = truth[:, ::4, ::4]
    assert coarse[100:].flowcast.calibrate(truth, coarse[:100]).sizes["lat"] == 13
    part = truth[:, 2:6, 3:7]
    assert part[100:].flowcast.calibrate(truth + fields(1), part[:100]).sizes["lat"] == 4


def test_a_grid_goes_to_stations_with_predictors_on_another_grid():
    truth, other = fields(), fields(1).rename("other")
    where = {"lat": ("station", [1.0, 2.25, 3.0]), "lon": ("station", [0.75, 2.0, 1.5])}
    where = xr.Dataset(where, {"station": list("abc")})
    gauges = (truth + other).sel(where) + xr.DataArray([5, 0, -5], dims="station")
    coarse = coarsened(truth)
    mended = coarse[100:].flowcast.calibrate(gauges, coarse[:100], predictors=other)
    assert mended.dims == ("member", "time", "station")
    assert np.sqrt(((mended.mean("member") - gauges) ** 2).mean()) < 0.75  # 1.15 without it
    one = coarse[100:].flowcast.calibrate(gauges.sel(station="a"), coarse[:100])
    assert abs(one.mean() - 5) < 0.5


def test_a_saved_downscaling_takes_its_grid_in_any_order_and_no_other(tmp_path):
    truth = fields(frames=60)
    coarse = coarsened(truth)
    calibration = coarse[:50].flowcast.fit_calibration(truth)
    calibration.save(tmp_path)
    turned = coarse[50:, ::-1].transpose("time", "lon", "lat")
    found = turned.flowcast.calibrate(xf.load_calibration(tmp_path))
    xr.testing.assert_allclose(found, coarse[50:].flowcast.calibrate(calibration))
    with pytest.raises(xf.InputError, match="downscales from lat"):
        coarse[50:, 1:].flowcast.calibrate(calibration)


def test_grids_that_do_not_meet_are_refused():
    truth = fields(frames=30)
    with pytest.raises(xf.InputError, match="no point of the truth is within"):
        coarsened(truth).flowcast.calibrate(truth.assign_coords(lon=truth.lon + 50))


def showers(frames=120):
    """Rain on a few frames, whose grain is smooth along the rows."""
    grain = gaussian_filter(np.random.default_rng(1).normal(size=(frames, 16, 16)), (0, 0, 2))
    wetness = 2 * np.random.default_rng(2).normal(size=(frames, 1, 1)) - 0.5 + grain / grain.std()
    return fields(frames=frames).copy(data=wetness.clip(0) ** 2).rename("pr")


def test_a_flow_gives_rain_the_grain_that_dry_days_cannot(monkeypatch):
    monkeypatch.setattr(flow, "UPDATES", 150)
    truth = showers(200)
    coarse, misses = coarsened(truth), []
    for least in (texture.LEAST_VALUES, np.inf):
        monkeypatch.setattr(texture, "LEAST_VALUES", least)
        calibration = coarse[:140].flowcast.fit_calibration(truth)
        assert ("from a flow" in repr(calibration)) == np.isfinite(least)
        mended = coarse[140:].flowcast.calibrate(calibration, members=20)
        assert mended.min() == 0
        misses.append(abs(roughness(mended**0.5, "lat") / roughness(truth[140:] ** 0.5, "lat") - 1))
    assert misses[0] < 0.7 * misses[1]


def test_the_flow_learns_a_known_law_and_can_be_undone(monkeypatch):
    """Where it is told 1, values are shared along each row. Elsewhere they are independent."""
    monkeypatch.setattr(flow, "UPDATES", 200)
    random = np.random.default_rng(0)
    noise = random.standard_normal((400, 1, 8, 8), "f4")
    given = np.broadcast_to(np.arange(400, dtype="f4")[:, None, None, None] % 2, noise.shape)
    data = np.where(given, 0.8 * noise[..., :1] + 0.6 * noise[::-1], noise)
    weights = flow.train(data, given, np.ones((400, 8, 8)))
    fresh = random.standard_normal(noise.shape, "f4")
    drawn = flow.follow(weights, fresh, given, is_forward=True)
    for some, expected in ((drawn[::2], 0), (drawn[1::2], 0.64)):
        assert abs(np.corrcoef(some[..., 3].ravel(), some[..., 4].ravel())[0, 1] - expected) < 0.12
    assert np.std(flow.follow(weights, drawn, given, is_forward=False) - fresh) < 0.1
