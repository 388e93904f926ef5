"""The shared regression, against least squares on the cases themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xflowcast.statistical import ridge
from xflowcast.statistical.folds import FOLDS, blocked_folds, independent_points, jackknife_variance
from xflowcast.statistical.ridge import CrossValidation, Sums


def table(cases, predictors=4, targets=3, noise=1.0, seed=0):
    random = np.random.default_rng(seed)
    x, slopes = random.normal(size=(cases, predictors)), random.normal(size=(predictors, targets))
    return x, x @ slopes + noise * random.normal(size=(cases, targets)), slopes


def sums_of(x, y):
    return Sums.of(x, y, np.ones_like(y))


@given(st.integers(1, 39), st.sampled_from([1e-8, 1e-2, 3.0]))
def test_sums_of_any_two_parts_solve_the_ridge_of_the_whole(cut, penalty):
    x, y, _ = table(40)
    root = np.sqrt(penalty * (x**2).sum(0).max()) * np.eye(4)
    expected = np.linalg.lstsq(np.vstack([x, root]), np.vstack([y, np.zeros((4, 3))]))[0]
    found = ridge.solve(sums_of(x[:cut], y[:cut]) + sums_of(x[cut:], y[cut:]), penalty)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_each_target_can_have_its_own_penalty():
    sums, penalties = sums_of(*table(40)[:2]), np.array([1e-8, 0.5, 1e-8])
    expected = [ridge.solve(sums, penalty)[:, n] for n, penalty in enumerate(penalties)]
    np.testing.assert_allclose(ridge.solve(sums, penalties).T, expected)


def test_a_target_that_half_the_cases_lack_keeps_its_slopes():
    x, y, slopes = table(20_000, noise=0.1)
    seen = np.ones_like(y)
    seen[::2, 1] = 0
    np.testing.assert_allclose(ridge.solve(Sums.of(x, y * seen, seen), 1e-8), slopes, atol=0.06)


def test_the_gain_is_the_fall_in_squared_error():
    x, y, slopes = table(50)
    sums = sums_of(x, y)
    expected = (y**2).sum(0) - ((y - x @ slopes) ** 2).sum(0)
    np.testing.assert_allclose(ridge.gain(sums, slopes, sums.share_seen), expected)


@pytest.mark.parametrize(("strength", "expected"), [(0, [1, 3]), (1, [1.5, 2.5]), (1e6, [2, 2])])
def test_pooling_draws_places_together_whatever_their_size(strength, expected):
    x = np.random.default_rng(0).normal(size=(2, 30, 1)) * np.array([1, 100])[:, None, None]
    sums = sums_of(x, x * np.array([1, 3])[:, None, None])
    found = ridge.solve(ridge.pooled(sums, strength), 1e-10)
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-5)


def test_a_fold_is_left_out_with_its_neighbours():
    x, y, _ = table(50)
    rests = CrossValidation.of(x, y, np.ones_like(y), x[:, :0], gap=2).rests
    kept = np.r_[:8, 22:50]
    np.testing.assert_allclose(rests.cross[1], x[kept].T @ y[kept])
    np.testing.assert_allclose(rests.cross[FOLDS], x.T @ y)


def test_cross_validation_keeps_a_signal_and_drops_noise():
    x, y, slopes = table(200, predictors=60, targets=2, noise=0.3)
    y[:, 1] = np.random.default_rng(1).normal(size=200)
    sums = CrossValidation.of(x, y, np.ones_like(y), x[:, :0], gap=0)
    penalties = sums.penalties(np.arange(2), np.arange(2))
    found = ridge.solve(sums.rests, penalties)[-1]
    assert np.abs(found[:, 0] - slopes[:, 0]).max() < 0.1
    assert np.abs(found[:, 1]).max() < 0.01


def test_the_jackknife_of_a_mean_is_its_squared_standard_error():
    values = np.random.default_rng(0).normal(size=9)
    left_out = np.array([np.delete(values, n).mean() for n in range(9)])
    assert jackknife_variance(left_out) == pytest.approx(values.var(ddof=1) / 9)


def test_folds_are_blocks_in_order():
    assert blocked_folds(10).tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]


def test_copies_of_a_point_are_not_independent():
    fields = np.random.default_rng(0).normal(size=(250, 1, 5)).repeat(20, 2)
    assert independent_points(fields) == pytest.approx(5, rel=0.05)
