"""Trees of up to 100 axes, and those fitted to weighted draws."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import defer
from defer._partition.histogram import histogram_tree
from partitions import LEAF, DenseGrid, approximations, assert_same_function, from_nodes


def fitted(points, weights, log_z=-3.0):
    cube = np.tile([0.0, 1.0], (points.shape[1], 1))
    with np.errstate(all="raise"):
        return defer.Approximation._of(histogram_tree(points, weights, cube, log_z), None, 0)


@given(approximations(), st.permutations(range(100)))
def test_a_function_is_the_same_among_axes_that_it_ignores(small, order):
    places, spare = sorted(order[: small.n_dim]), order[-1]
    bounds = np.tile([0.0, 1.0], (100, 1))
    bounds[places] = small.bounds
    _, _, axes, values = small._tree.to_arrays()
    axes = [LEAF if axis == LEAF else places[axis] for axis in axes]
    large = pickle.loads(pickle.dumps(from_nodes(bounds, list(zip(axes, values, strict=True)))))

    grid = DenseGrid.of(small)
    assert_same_function(large.marginal(places), grid)
    assert_same_function(large.conditional(dict.fromkeys(order[small.n_dim :], 0.5)), grid)
    assert large.entropy() == pytest.approx(small.entropy(), abs=1e-9)
    assert_allclose(large.std()[places], small.std(), rtol=1e-9)
    assert large.var()[spare] == pytest.approx(1 / 12)
    assert large.probability({spare: (0, 0.25)}) == pytest.approx(0.25)
    assert large.restrict({spare: (0, 0.25)}).kl_divergence(large) == pytest.approx(math.log(4))
    assert large.mutual_information(places, spare) == pytest.approx(0, abs=1e-9)
    assert large.prune(0.2).log_z == pytest.approx(small.log_z, abs=1e-9)
    draws = large.sample(5, rng=0)
    assert_array_equal(large.log_density(draws), small.log_density(draws[:, places]))


def test_a_tree_has_at_most_100_axes():
    with pytest.raises(ValueError, match="1 to 100 axes"):
        from_nodes([(0, 1)] * 101, [(LEAF, 0)])


@pytest.mark.parametrize("n_dim", [2, 3, 4, 100])
def test_a_tree_of_draws_keeps_their_mass_moments_and_quantiles(n_dim):
    rng, sd = np.random.default_rng(0), np.geomspace(0.03, 1e-9, n_dim)
    z = 0.9 * rng.normal(size=(20_000, 1)) + math.sqrt(0.19) * rng.normal(size=(20_000, n_dim))
    # The weights move the first axis by half a standard deviation, and the others with it.
    approx = fitted(0.3 + sd * z, np.exp(0.5 * z[:, 0]))
    shift = np.append(0.5, np.full(n_dim - 1, 0.5 * 0.81))
    assert_array_equal(approx.bounds, [(0, 1)] * n_dim)
    assert approx.log_z == pytest.approx(-3, abs=1e-9)
    assert_allclose((approx.mean() - 0.3) / sd, shift, atol=0.08)
    assert_allclose(approx.std(), sd, rtol=0.07)
    assert approx.cov()[0, -1] / (sd[0] * sd[-1]) == pytest.approx(0.81, abs=0.07)
    levels = [0.05, 0.5, 0.95]
    last = (approx.marginal(-1).quantile(levels)[:, 0] - 0.3) / sd[-1]
    assert_allclose(last, stats.norm.ppf(levels, shift[-1]), atol=0.15)


def test_a_tree_of_draws_leaves_the_gap_between_modes_empty():
    rng = np.random.default_rng(0)
    points = np.where(rng.random((1000, 1)) < 0.3, 0.2, 0.8) + 1e-3 * rng.normal(size=(1000, 8))
    approx = fitted(points, np.ones(1000))
    assert approx.probability({7: (0.19, 0.21)}) == pytest.approx((points[:, 7] < 0.5).mean())
    assert approx.probability({7: (0.21, 0.79)}) == 0


@given(
    st.integers(1, 6).flatmap(
        lambda n_dim: st.lists(
            st.lists(
                st.sampled_from([0, 5e-324, 1e-310, 0.5, math.nextafter(1, 0), 1])
                | st.floats(0, 1),
                min_size=n_dim,
                max_size=n_dim,
            ),
            min_size=1,
            max_size=8,
        )
    )
)
def test_draws_may_repeat_or_lie_on_the_faces(rows):
    points = np.array(rows, dtype=float)
    approx = fitted(points, np.ones(len(points)))
    assert approx.log_z == pytest.approx(-3, abs=1e-9)
    assert np.isfinite(approx.log_density(points)).all()


def test_no_draws_give_no_mass():
    assert fitted(np.empty((0, 40)), np.empty(0), -math.inf).log_z == -math.inf
