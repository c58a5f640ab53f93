"""`Density.fit`, on other people's draws."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import defer
from densities import NAMES, NORMAL, divergence

FRESH = NORMAL.rvs(20_000, random_state=99)


def metropolis(n):
    """A sticky chain, worth about a twentieth of its length."""
    rng, chain = np.random.default_rng(0), np.empty((n, 3))
    precision, point, value = np.linalg.inv(NORMAL.cov), np.zeros(3), 0.0
    for row, step, slack in zip(
        chain, rng.normal(size=(n, 3)), rng.exponential(size=n), strict=True
    ):
        if (new := -0.5 * (point + step) @ precision @ (point + step)) > value - slack:
            point, value = point + step, new
        row[:] = NORMAL.mean + point
    return chain


def test_a_chain_without_values():
    density = defer.Density.fit(metropolis(20_000), names=NAMES, rng=0)
    assert divergence(NORMAL.logpdf, density, FRESH) < 0.02
    assert (density.names, density.log_z, density.exact) == (NAMES, 0, False)
    assert math.isnan(density.error)


def test_values_give_a_closer_fit_an_error_and_an_integral():
    chain = metropolis(3000)
    density = defer.Density.fit(chain, log_density=NORMAL.logpdf(chain) - 700, rng=0)
    kl = divergence(NORMAL.logpdf, density, FRESH)
    assert kl < divergence(NORMAL.logpdf, defer.Density.fit(chain, rng=0), FRESH) / 4
    assert density.error == pytest.approx(kl, abs=0.005)
    assert density.log_z == pytest.approx(-700, abs=0.02)


def test_weighted_points_in_order_of_likelihood_as_from_nested_sampling():
    wide = stats.multivariate_normal(NORMAL.mean, 4 * NORMAL.cov)
    points = wide.rvs(20_000, random_state=0)
    points = points[np.argsort(NORMAL.logpdf(points))]
    weights = 1e-200 * NORMAL.pdf(points) / wide.pdf(points)
    points[0], weights[0] = math.nan, 0
    assert divergence(NORMAL.logpdf, defer.Density.fit(points, weights, rng=0), FRESH) < 0.01


def test_bounds_name_the_axes_and_keep_the_density_at_an_edge():
    draws = stats.expon.rvs(size=8000, random_state=0)
    density = defer.Density.fit(draws, bounds={"wait": (0, math.inf)}, rng=0)
    assert density.names == ("wait",)
    assert_allclose(density.pdf([-0.01, 0, 1]), [0, 1, math.exp(-1)], rtol=0.1)


def test_modes_are_found_without_labels():
    rng, centres = (
        np.random.default_rng(0),
        np.array(np.meshgrid(*[[-8.0, 0, 8]] * 2)).reshape(2, -1).T,
    )

    def log_truth(x):
        squares = np.square(x[:, None] - centres).sum(axis=2)
        return np.logaddexp.reduce(-0.5 * squares, axis=1) - math.log(18 * math.pi)

    draws, fresh = centres[rng.integers(9, size=(2, 6000))] + rng.normal(size=(2, 6000, 2))
    assert divergence(log_truth, defer.Density.fit(draws, rng=0), fresh) < 0.03


def test_hundreds_of_like_modes_are_held_by_the_network():
    rng = np.random.default_rng(0)

    def log_truth(x):
        return (np.logaddexp(*stats.norm.logpdf(x, [[[-4]], [[4]]])) - math.log(2)).sum(axis=1)

    draws, fresh = rng.choice([-4.0, 4.0], (2, 8000, 8)) + rng.normal(size=(2, 8000, 8))
    density = defer.Density.fit(draws, log_density=log_truth(draws), rng=0)
    assert divergence(log_truth, density, fresh) < 0.05


def test_the_same_seed_gives_the_same_bits():
    first, second = (defer.Density.fit(FRESH[:500] ** 2, rng=3) for _ in range(2))
    assert_array_equal(first.logpdf(FRESH**2), second.logpdf(FRESH**2))


def test_values_of_another_density_give_a_warning():
    with pytest.warns(defer.ReliabilityWarning, match="fits its draws poorly"):
        noise = np.random.default_rng(0).normal(0, 2, 500)
        assert not defer.Density.fit(FRESH[:500], log_density=noise, rng=0).reliable


POINTS = FRESH[:200]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"points": POINTS.reshape(20, 10, 3)}, ValueError, "flatten"),
        ({"points": POINTS.T}, ValueError, "a row for each draw"),
        ({"points": []}, ValueError, "a row for each draw"),
        ({"points": "chain.txt"}, TypeError, "real numbers"),
        ({"points": POINTS[:10]}, ValueError, "effective draws"),
        ({"points": np.ones((99, 2))}, ValueError, "fixed"),
        ({"points": np.random.default_rng(0).random((900, 101))}, ValueError, "at most 100"),
        ({"points": POINTS * [1, math.nan, 1]}, ValueError, "draw 0 is nan on axis 1"),
        ({"weights": np.ones(3)}, ValueError, "one value a draw"),
        ({"weights": -np.ones(200)}, ValueError, "if these are logs"),
        ({"weights": np.zeros(200)}, ValueError, "not all zero"),
        ({"weights": np.arange(200) == 0}, ValueError, "effective draws|fixed"),
        ({"log_density": NORMAL.logpdf}, TypeError, "not a function"),
        ({"log_density": np.full(200, -math.inf)}, ValueError, "must be finite"),
        ({"bounds": {2: (0, 1)}}, ValueError, "within the bounds"),
        ({"bounds": [(0, 1)]}, ValueError, "a pair for each"),
        ({"names": ["a", "a", "b"]}, ValueError, "different names"),
        ({"names": {"a", "b", "c"}}, TypeError, "no order"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        defer.Density.fit(**{"points": POINTS} | arguments)
