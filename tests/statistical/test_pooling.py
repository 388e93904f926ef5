"""Pooled regressions, against closed forms and brute force."""

import numpy as np
from cases import assert_close

from xflowcast.statistical.folds import blocked_folds
from xflowcast.statistical.geography import Geography
from xflowcast.statistical.perceptron import Perceptrons
from xflowcast.statistical.pooling import LANES, Lanes, by_place


def test_each_lane_learns_without_its_fold_and_is_judged_on_it():
    random, folds = np.random.default_rng(0), blocked_folds(50)
    x, y = random.normal(size=(50, 3)), random.normal(size=(LANES, 50))
    sums = Lanes.of(x, y, folds)
    found = np.linalg.solve(sums.gram, sums.cross[..., None])[..., 0]
    for lane in range(LANES):
        assert_close(found[lane], np.linalg.lstsq(x[folds != lane], y[lane, folds != lane])[0])
    falls = y**2 - (y - found @ x.T) ** 2
    assert_close(sums.gains(found), [falls[n, folds == n].sum() for n in range(LANES - 1)])


def test_the_means_of_many_places_shrink_as_bayes_says():
    random = np.random.default_rng(0)
    values = 3 + 0.3 * random.normal(size=(1, 3000, 1)) + random.normal(size=(1, 3000, 20))
    sums = Lanes.of(np.ones((1, 3000, 20, 1)), np.stack([values] * LANES), blocked_folds(20))
    nowhere = np.zeros((3000, 0))
    found = by_place(sums, Geography.of(nowhere, nowhere, np.full(3000, 20)))[0][-1]
    expected = 3 + (values.mean(-1) - 3) * 0.09 / (0.09 + 1 / 20)
    assert np.abs(found - expected).mean() < 0.02


def test_a_place_is_told_by_its_height_and_neighbours_and_never_by_itself():
    random = np.random.default_rng(0)
    positions, height = random.random((500, 2)), random.normal(size=(500, 1))
    values = 2 * height[:, 0] + np.sin(6 * positions[:, 0])
    geography = Geography.of(positions, height, np.ones(500))
    assert np.std(geography.from_others(values) - values) < 0.12
    noise = random.normal(size=500)
    assert np.corrcoef(geography.from_others(noise), noise)[0, 1] < 0.1


def test_the_gradients_of_the_networks_are_those_of_their_loss():
    random = np.random.default_rng(0)
    weights = [random.normal(size=shape) for shape in ((2, 3, 4), (2, 1, 4), (2, 4, 1))]
    x, y = random.normal(size=(2, 9, 3)), random.normal(size=(2, 9))
    steps = [1e-7 * random.normal(size=weight.shape) for weight in weights]

    def loss(weights):
        return ((Perceptrons(*weights).each(x) - y) ** 2).mean(1).sum() / 2

    expected = loss([a + b for a, b in zip(weights, steps, strict=True)]) - loss(weights)
    slopes = Perceptrons(*weights).gradients(x, y)
    assert_close(sum((a * b).sum() for a, b in zip(slopes, steps, strict=True)) / expected, 1, 1e-4)
