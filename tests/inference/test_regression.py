"""The regression of a mixture's misses, against least squares and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from defer._families.mixture import NormalMixture
from defer._learning import regression
from defer._learning.regression import quadratic_form, regressed


@given(st.integers(1, 2), st.integers(0, 1000))
def test_the_form_is_that_of_ridge_regression(n_dim, seed):
    """With so few terms, conjugate gradients are exact."""
    rng = np.random.default_rng(seed)
    z, targets, weights = rng.normal(size=(n_dim, 60)), rng.normal(size=60), rng.dirichlet([3] * 60)
    inputs = np.vstack([z, np.ones(60)])
    terms = np.einsum("in,jn->ijn", inputs, inputs).reshape(-1, 60)
    terms -= (terms @ weights)[:, None]
    ridge = regression.RIDGE * len(terms) * (weights @ weights) * np.eye(len(terms))
    expected = np.linalg.solve((terms * weights) @ terms.T + ridge, (terms * weights) @ targets)
    assert_allclose(quadratic_form(z, targets, weights).ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("n_modes", [1, 2])
def test_normals_that_are_far_out_are_matched_in_a_few_steps(n_modes):
    rng, n_dim, n = np.random.default_rng(0), 10, 1500 * n_modes
    means = 40.0 * np.arange(n_modes)[:, None] + rng.normal(size=(n_modes, n_dim))
    cov = stats.wishart(15, np.eye(n_dim) / 15).rvs(random_state=rng)
    mixture = NormalMixture(
        np.full(n_modes, 1 / n_modes), means + 1, np.tile(np.eye(n_dim), (n_modes, 1, 1))
    )
    for _ in range(5):
        steps = mixture.scales @ rng.normal(size=(n_modes, n_dim, n // n_modes))
        points = np.hstack(list(mixture.means[:, :, None] + steps))
        values = np.max([stats.multivariate_normal(m, cov).logpdf(points.T) for m in means], axis=0)
        mixture = regressed(mixture, points, values - 1e4, np.full(n, 1 / n))
    assert_allclose(mixture.means, means, atol=0.01)
    assert_allclose(mixture.scales @ mixture.scales.mT, [cov] * n_modes, atol=0.01)


def test_a_normal_stays_if_it_has_no_misses_or_no_draws():
    mixture = NormalMixture(np.full(2, 0.5), np.array([[0.0], [99]]), np.ones((2, 1, 1)))
    points = np.random.default_rng(0).normal(size=(1, 100))
    moved = regressed(mixture, points, mixture.responsibilities(points)[0], np.full(100, 0.01))
    assert_allclose(moved.means, mixture.means)
    assert_allclose(moved.scales, mixture.scales)
