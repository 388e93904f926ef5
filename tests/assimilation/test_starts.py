"""Holes in the start of a forecast are drawn given what is seen."""

import numpy as np
import pytest
from laws import Ring, given_the_seen, rms, weather
from numpy.testing import assert_allclose

import xflowcast as xf

RING = Ring()


def test_at_stations_the_forecast_is_that_of_the_kalman_filter(tmp_path):
    RING.record(4000).flowcast.fit(method="linear", perturber=False).save(tmp_path / "model")
    start = RING.record(2, seed=6) * 2
    start[:, 1:4] = np.nan
    model = xf.load_model(tmp_path / "model")
    made = (
        start.flowcast.forecast(1, members=2000, init_times="latest", model=model)
        .squeeze()
        .compute()
    )
    mean, covariance = given_the_seen(RING.covariance(3), np.r_[start.values, [[np.nan] * 6]])
    assert_allclose(made.mean("member"), mean[12:], atol=0.15)
    assert_allclose(made.std("member"), covariance.diagonal()[12:] ** 0.5, rtol=0.1)


@pytest.fixture(scope="module")
def sparse():
    record = weather(300)
    return record, record.where(np.random.default_rng(0).random((12, 16)) < 0.12)


def test_a_deterministic_model_gets_the_best_guess(sparse):
    record, seen = sparse
    model = record[:270].flowcast.fit(method="persistence", perturber=False)
    made = seen[270:].flowcast.forecast(1, model=model).squeeze().values
    flat, given = (x.values.reshape(len(x), -1) - 280 for x in (weather(4000, seed=9), seen[270:]))
    best = np.stack([given_the_seen(np.cov(flat.T), frame)[0] for frame in given])
    truth = record[270:].values
    assert rms(made - truth) < 1.15 * rms(280 + best.reshape(truth.shape) - truth)


def test_a_member_does_not_depend_on_the_others(sparse):
    record, seen = sparse
    model = record.flowcast.fit(method="var", perturber=False)
    many = seen.flowcast.forecast(1, members=40, init_times=seen.time[5:8], model=model)
    one = seen.flowcast.forecast(1, members=range(35, 36), init_times=seen.time[6], model=model)
    assert_allclose(one, many[1:2, 35:36], atol=1e-4)


def test_a_model_fills_a_record_too_short_to_learn_from():
    model = RING.record(3000).flowcast.fit(method="var", perturber=False, progress=False)
    short = RING.record(3, seed=4)
    short[1, :4] = np.nan
    with pytest.raises(xf.InputError, match="at least 4 frames"):
        xf.fill(short)
    whole = xf.fill((short - 273.15).assign_attrs(units="degC"), 300, model=model) + 273.15
    mean, covariance = given_the_seen(RING.covariance(3), short)
    assert_allclose(whole.mean("member").values.ravel(), mean, atol=0.15)
    assert_allclose(
        whole.std("member").values.ravel(), abs(covariance.diagonal()) ** 0.5, atol=0.08
    )
