"""The error model, against closed forms and laws that are known."""

import numpy as np
import pytest
from scipy import stats

from xflowcast.statistical import error_model
from xflowcast.statistical.error_model import Cases, Levels, Support

COUNT = 6000
NORMAL = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


def cases_of(truth, predictor, lower=-np.inf, rooted=0.0):
    ones = np.ones(len(truth))
    support = Support(lower * ones, np.inf * ones, rooted * ones)
    return Cases(np.c_[ones, predictor], 0 * ones, ones, truth, ones, 0 * ones.astype(int), support)


def fitted(cases):
    precision = np.eye(2) / error_model.PRIORS[:, None, None] ** 2
    return error_model.fit_errors(cases, np.zeros((4, 2)), precision, len(cases.truth), 60)


def members(weights, predictor):
    shift, scale, skew, tail = error_model.shaped(weights @ [1, predictor], np)
    return scale * (shift + error_model.quantile(NORMAL, skew, tail))


def test_with_no_weights_the_crps_is_that_of_a_normal():
    truth = np.array([-1.5, 0.0, 0.4, 2.0])
    levels = Levels.at(np.linspace(-5, 5, 2001)[:, None].repeat(4, 1))
    crps, _ = error_model.crps_and_gradient(np.zeros((4, 2)), cases_of(truth, truth), levels, 1)
    expected = truth * (2 * stats.norm.cdf(truth) - 1) + 2 * stats.norm.pdf(truth) - np.pi**-0.5
    np.testing.assert_allclose(crps, expected, atol=2e-4)


@pytest.mark.parametrize(("lower", "rooted"), [(-np.inf, 0.0), (-0.3, 0.0), (-0.3, 1.0)])
def test_the_gradient_is_that_of_finite_differences(lower, rooted):
    random = np.random.default_rng(0)
    cases = cases_of(*random.normal(size=(2, 2000)), lower, rooted)
    levels, share = Levels.at(random.uniform(-3, 3, (10, 2000))), random.random(2000) / 1000
    weights, steps = 0.4 * random.normal(size=(4, 2)), 2e-3 * np.eye(8).reshape(8, 4, 2)

    def total(weights):
        return share @ error_model.crps_and_gradient(weights, cases, levels, share)[0]

    expected = [(total(weights + step) - total(weights - step)) / 4e-3 for step in steps]
    gradient = error_model.crps_and_gradient(weights, cases, levels, share)[1]
    np.testing.assert_allclose(gradient.ravel(), expected, atol=2e-3, rtol=0.01)


@pytest.mark.parametrize("skew", [-9, 9])
@pytest.mark.parametrize("tail", [0, 9])
def test_quantiles_rise_at_the_most_extreme_shapes(skew, tail):
    assert (np.diff(members(np.array([[0, 0], [0, 0], [skew, 0], [tail, 0]]), 0)) > 0).all()


def test_it_finds_a_spread_that_follows_a_predictor_and_a_skew():
    random = np.random.default_rng(0)
    predictor, law = random.normal(size=COUNT), stats.skewnorm(3, loc=-0.757)
    weights = fitted(cases_of(np.exp(0.5 * predictor) * law.rvs(COUNT, random), predictor))
    levels = [0.05, 0.5, 0.95]
    for value in (-1, 1):
        found = np.quantile(members(weights, value), levels) / np.exp(0.5 * value)
        np.testing.assert_allclose(found, law.ppf(levels), atol=0.06)


def test_it_finds_how_the_chance_of_rain_follows_a_predictor():
    predictor, noise = np.random.default_rng(0).normal(size=(2, COUNT))
    weights = fitted(
        cases_of((predictor - 1 + noise).clip(min=0), predictor, lower=0.0, rooted=1.0)
    )
    for value in (-0.5, 1, 2):
        assert (members(weights, value) > 0).mean() == pytest.approx(
            stats.norm.cdf(value - 1), abs=0.03
        )


@pytest.mark.parametrize("wet", [0.02, 0.1, 0.5, 0.9])
def test_crowding_gives_back_the_normal_that_a_bound_has_cut(wet):
    cut = (NORMAL + stats.norm.ppf(wet)).clip(min=0)
    crowding = error_model.crowding(cut.mean() / cut.std(), np)
    uncut = cut.mean() + cut.std() * np.exp(crowding) * (error_model.CUT_SHIFT * crowding + NORMAL)
    assert (uncut > 0).mean() == pytest.approx(wet, rel=0.15)
    assert uncut.clip(min=0).mean() == pytest.approx(cut.mean(), rel=0.2)
