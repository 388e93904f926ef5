"""Factors of a covariance, against NumPy's own."""

import numpy as np

from xflowcast.statistical.covariance import add_to_factor, correlation_factor, eofs, exact_factor

RANDOM = np.random.default_rng(0)
SAMPLES = (RANDOM.normal(size=(3000, 40)) * 0.7 ** np.arange(40)) @ RANDOM.normal(size=(40, 40))


def test_eofs_are_the_leading_singular_vectors():
    overlap = eofs(SAMPLES.astype("f4"), 6) @ np.linalg.svd(SAMPLES, full_matrices=False)[2][:6].T
    np.testing.assert_allclose(np.abs(overlap), np.eye(6), atol=1e-3)


def test_eofs_that_the_samples_cannot_give_are_zero():
    lengths = np.linalg.norm(eofs(SAMPLES[:6].astype("f4"), 5), axis=1)
    np.testing.assert_allclose(lengths, [1, 1, 1, 0, 0], atol=1e-5)


def test_the_exact_factor_gives_the_covariance_even_of_few_samples():
    for samples in (SAMPLES, SAMPLES[:7]):
        factor = exact_factor(samples)
        assert factor.shape == (40, 40)
        np.testing.assert_allclose(factor.T @ factor, samples.T @ samples / len(samples), atol=1e-9)


def test_a_sketch_in_pieces_has_the_correlation_of_its_samples():
    factor, samples = np.zeros((500, 41), "f4"), np.pad(SAMPLES, ((0, 0), (0, 1)))
    for first in range(0, 3000, 700):
        add_to_factor(factor, samples[first : first + 700], first)
    factor = correlation_factor(factor)
    found = factor.T @ factor
    np.testing.assert_allclose(found.diagonal(), 1, atol=1e-5)
    assert np.abs(found[:40, :40] - np.corrcoef(SAMPLES.T)).mean() < 0.04
