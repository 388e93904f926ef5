"""The sparse smoother against dense algebra on the same law."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xflowcast.statistical.autoregression import Autoregression, Parents
from xflowcast.statistical.places import Terrain, coarse_to_fine, nearest_earlier, on_lattice
from xflowcast.statistical.smoother import smooth

AGE = np.array([0, 1, 2, 3, 4, 0, 1])


@pytest.fixture(scope="module")
def law():
    rng = np.random.default_rng(0)
    frames = rng.normal(size=(60, 2, 4, 5)).cumsum(2).cumsum(1) / 3
    frames[1:] += 0.7 * frames[:-1]
    plain = Autoregression.plain(Parents.of(Terrain(rng.random((2, 4, 5)) < 0.9, True), frames, 2))
    values = plain.parents.values_of(frames)
    return plain.fitted(values, np.isfinite(values), np.arange(60))


def covariance_of(law):
    parents, width = law.parents, len(law.parents.order)
    rows = np.eye(len(AGE) * width)
    for frame, age in enumerate(AGE.clip(max=law.lags)):
        for value in range(width):
            row = rows[frame * width + value]
            columns = (frame - parents.lag) * width + parents.index[value]
            np.subtract.at(row, columns, law.weights[age, value])
            row /= law.size[age, value]
    return np.linalg.inv(rows.T @ rows)


@pytest.mark.parametrize("error", [None, 0.3])
def test_the_mean_and_the_draws_are_exact(law, error):
    rng, prior = np.random.default_rng(1), covariance_of(law)
    values = rng.multivariate_normal(np.zeros(len(prior)), prior).reshape(len(AGE), -1)
    values[rng.random(values.shape) < 0.5], values[2] = np.nan, np.nan
    seen = ~np.isnan(values.ravel())
    gain = prior[:, seen] @ np.linalg.inv(
        prior[seen][:, seen] + (error or 0) ** 2 * np.eye(seen.sum())
    )
    unknown, errors = ~seen | bool(error), error and np.full(values.shape, error)
    mean = smooth(law, values, AGE, None, errors, 1e-5)
    assert_allclose(mean[:, 0], (gain @ values.ravel()[seen])[unknown], atol=1e-3)
    # The answer is linear in the noise, so unit noises give a factor of its covariance.
    noise = np.eye(len(prior) * (1 + bool(error)), dtype="f4")
    factor = smooth(law, values, AGE, noise, errors, 1e-5) - mean
    assert_allclose(factor @ factor.T, (prior - gain @ prior[seen])[unknown][:, unknown], atol=1e-3)


def test_the_first_points_cover_the_grid_and_each_finds_the_nearest_before_it():
    positions = on_lattice((30, 40))
    positions = positions[coarse_to_fine(positions)]
    apart = np.linalg.norm(positions[:, None] - positions, axis=2)
    assert apart[:48].min(0).max() < 6
    for point, near in enumerate(nearest_earlier(positions, 8)):
        assert_allclose(apart[point, near[near >= 0]], np.sort(apart[point, :point])[:8])
