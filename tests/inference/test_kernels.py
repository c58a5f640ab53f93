"""The compiled mixture sums, against SciPy's densities and plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from defer._core.mixture import mixture_sums, nearest_components, residual_sums, square_distances
from defer._inference.proposals.mixture import Mixture
from defer._inference.proposals.space import Points, Warp


@st.composite
def cases(draw):
    """A mixture and points, in numbers on both sides of the kernels' block size."""
    n_dim, n_parts = draw(st.integers(1, 12)), draw(st.integers(1, 6))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    scales = np.tril(rng.normal(0, 0.03, (n_parts, n_dim, n_dim)), -1)
    scales += rng.uniform(0.05, 0.3, (n_parts, n_dim, 1)) * np.eye(n_dim)
    means = rng.normal(0, 0.1, (n_parts, n_dim))
    mixture = Mixture(Warp(rng.random(n_dim) < 0.5), rng.dirichlet(np.ones(n_parts)), means, scales)
    return mixture, rng.normal(0, 0.15, (n_dim, draw(st.integers(1, 70)))), rng


def squared_distances(mixture, points):
    offsets = points - mixture.means[:, :, None]
    return (np.linalg.solve(mixture.scales, offsets) ** 2).sum(axis=1)


@given(cases())
def test_densities_are_those_of_scipy(case):
    mixture, coordinates, _ = case
    points = Points.from_warped(coordinates, mixture.warp)
    _, log_prior = points.warped(mixture.warp)
    normals = tails = 0
    for weight, mean, scale in zip(mixture.weights, mixture.means, mixture.scales, strict=True):
        cov = scale @ scale.T
        normals += weight * stats.multivariate_normal(mean, cov).pdf(coordinates.T)
        tails += weight * stats.multivariate_t(mean, cov, mixture.tail_dof).pdf(coordinates.T)
    with np.errstate(divide="ignore"):
        found = np.exp(mixture.log_densities(points) + log_prior)
    assert_allclose(found, np.reshape([normals, tails], (2, -1)), rtol=1e-8, atol=1e-60)


@given(cases())
def test_distances_and_nearest_components_are_those_of_a_scan(case):
    mixture, points, _ = case
    found = nearest_components(points, mixture.means, mixture.whitening)
    assert_array_equal(found, squared_distances(mixture, points).argmin(axis=0))
    squares = square_distances(points, mixture.means, mixture.whitening)
    assert_allclose(squares, squared_distances(mixture, points), rtol=1e-9)


@given(cases())
def test_residual_sums_are_those_of_plain_numpy(case):
    mixture, points, rng = case
    n = points.shape[1]
    volumes, background = rng.uniform(0.5, 2, n), rng.uniform(0, 1e-3, n)
    target = rng.random(n) * (rng.random(n) < 0.7)
    parts = mixture.weights[:, None] * np.exp(-0.5 * squared_distances(mixture, points)) * volumes
    model = parts.sum(axis=0) + background
    shares = np.where(parts / model > 0.02, parts / model, 0)
    error, both = target - model, target + model
    vectors = np.concatenate([points - mixture.means[:, :, None], np.ones((len(parts), 1, n))], 1)
    expected = (
        model,
        np.einsum("kn,kin,kjn->kij", shares * error, vectors, vectors),
        shares @ both,
        shares**2 @ both**2,
        shares @ (error**2 / both),
    )
    components = mixture.means, mixture.whitening, mixture.weights
    found = residual_sums(points, *components, volumes, target, background)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


def test_far_and_infinite_points_have_no_density():
    points = np.array([[30.0, 1e200, np.inf]])
    normals, tails = mixture_sums(points, np.zeros((1, 1)), np.ones((1, 1, 1)), np.ones(1), 3)
    assert_array_equal(normals, 0)
    assert_allclose(tails, [301.0**-2, 0, 0])


@pytest.mark.parametrize(
    ("points", "means", "whitening"),
    [((2, 5), (1, 3), (1, 3, 3)), ((2, 5), (2, 2), (1, 2, 2)), ((101, 5), (1, 101), (1, 101, 101))],
)
def test_shapes_that_differ_are_refused(points, means, whitening):
    with pytest.raises(ValueError, match="differ in shape"):
        mixture_sums(np.ones(points), np.ones(means), np.ones(whitening), np.ones(1), 4)


def test_densities_hold_in_a_hundred_dimensions():
    rng = np.random.default_rng(0)
    scale = np.tril(rng.normal(0, 0.002, (100, 100)), -1) + 0.03 * np.eye(100)
    mixture = Mixture(Warp(np.ones(100, bool)), np.ones(1), np.zeros((1, 100)), scale[None])
    points = mixture.draw(rng.random(50), rng.random((50, 100)), from_tails=False)
    coordinates, log_prior = points.warped(mixture.warp)
    normals, tails = mixture.log_densities(points) + log_prior
    cov = scale @ scale.T
    assert_allclose(normals, stats.multivariate_normal(cov=cov).logpdf(coordinates.T))
    assert_allclose(tails, stats.multivariate_t(shape=cov, df=4).logpdf(coordinates.T))
