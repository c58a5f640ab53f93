"""What is read from a finished tree: cells, lookups, draws and moments."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp, softmax

import defer
from core.cases import ORDINARY_INTERVALS, Case, cases
from core.oracle import scan
from defer._core.alias import AliasTable
from defer._core.leaves import LeafReader
from defer._core.tree import tree_from_arrays

WITH_MASS = ("constant", "steps", "peak", "ridge", "noise")


@st.composite
def approximations(draw, cases=cases()):  # noqa: B008
    case = draw(cases)
    loop = case.grown_loop(draw(st.sampled_from([200, 40, 7, 1])))
    return defer.Approximation._of(loop.snapshot()[0], None, loop.n_evals)


@given(approximations())
def test_cells_tile_the_box(approx):
    lower, upper, *_ = approx.cells()
    low, high = approx.bounds.T
    overlap = np.minimum(upper[:, None], upper) > np.maximum(lower[:, None], lower)
    np.testing.assert_array_equal(overlap.all(axis=-1), np.eye(approx.n_cells, dtype=bool))
    assert (lower >= low).all()
    assert (upper <= high).all()
    assert ((upper - lower) / (high - low)).prod(axis=1).sum() == pytest.approx(1, abs=1e-13)


@given(approximations())
def test_masses_are_density_times_volume_and_sum_to_z(approx):
    cells = approx.cells()
    log_mass = cells.log_density + np.log(cells.upper - cells.lower).sum(axis=1)
    np.testing.assert_allclose(cells.log_mass, log_mass, rtol=1e-13, atol=1e-9)
    assert approx.log_z == pytest.approx(logsumexp(log_mass), rel=1e-13, abs=1e-9)


@given(approximations())
def test_lookup_equals_a_linear_scan(approx):
    cells, (low, high) = approx.cells(), approx.bounds.T
    rng = np.random.default_rng(0)
    corners = np.where(rng.random(cells.lower.shape) < 0.5, cells.lower, cells.upper)
    anywhere = low + (high - low) * rng.uniform(-0.05, 1.05, (100, approx.n_dim))
    points = np.vstack([corners, np.nextafter(corners, -np.inf), anywhere, [low, high]])
    expected = scan(cells, approx.bounds, points)
    np.testing.assert_array_equal(approx.log_density(points), expected)
    if approx.log_z > -np.inf:
        np.testing.assert_allclose(approx.logpdf(points), expected - approx.log_z, atol=1e-9)


def test_lookup_of_nan_is_nan_and_of_infinity_is_zero_density():
    approx = defer.approximate(np.sum, [(0, 1)] * 2, max_evals=50, rng=0)
    points = [[np.nan, 0.5], [2, np.nan], [np.inf, 0.5], [0.5, -np.inf], [0.5, 0.5]]
    np.testing.assert_array_equal(approx.log_density(points), [np.nan] * 2 + [-np.inf] * 2 + [1])


def staircase(log_densities):
    """A 1-D tree of unit cells."""
    n = len(log_densities)
    axes = np.tile(np.int8([0, -1]), n)[:-1]
    values = np.column_stack([np.arange(1.0, n + 1), log_densities]).ravel()[:-1]
    axes[-1], values[-1] = -1, log_densities[-1]
    return tree_from_arrays(np.zeros(1), np.full(1, float(n)), axes, values)


@given(
    st.lists(st.sampled_from([-np.inf, 0.0, -800.0]) | st.floats(-50, 50), max_size=60).map(
        lambda log_densities: staircase([*log_densities, 0.0])
    )
    | cases(WITH_MASS).map(lambda case: case.grown_loop(300).snapshot()[0])
)
def test_alias_probabilities_equal_the_masses(tree):
    lower, upper, log_density, _ = LeafReader(tree).read(tree.n_cells)
    shares = softmax(log_density - log_density.max() + np.log(upper - lower).sum(axis=1))
    held = AliasTable(tree).probabilities()
    # Which of the masses near underflow count as positive depends on rounding.
    np.testing.assert_allclose(held[held > 1e-290], shares[shares > 1e-290], rtol=1e-10)


def test_draws_follow_the_masses_and_are_uniform_within_cells():
    log_densities = np.array([0, -np.inf, 2, -3, 1, -np.inf, 0.5])
    draws = AliasTable(staircase(log_densities)).sample(100_003, np.random.default_rng(0))[:, 0]
    counts, has_mass = np.bincount(draws.astype(int)), log_densities > -np.inf
    assert not counts[~has_mass].any()
    expected = softmax(log_densities[has_mass]) * len(draws)
    assert stats.chisquare(counts[has_mass], expected).pvalue > 1e-3
    for cell in np.flatnonzero(has_mass):
        assert stats.kstest(draws[draws.astype(int) == cell] % 1, "uniform").pvalue > 1e-3


@given(st.integers(0, 200), st.integers(1, 9), st.integers(0, 2**32))
def test_draws_equal_those_made_from_numpys_sfc64(n, n_dim, seed):
    # Two halves, with 1/4 and 3/4 of the mass: the first slot keeps its own cell half the time.
    values = np.array([0.5, 0, np.log(3)])
    tree = tree_from_arrays(np.zeros(n_dim), np.ones(n_dim), np.int8([0, -1, -1]), values)
    stream = np.random.SFC64()
    words = np.append(np.random.PCG64(seed).random_raw(3), np.uint64(1))
    stream.state = stream.state | {"state": {"state": words}}
    stream.random_raw(12)
    rng = np.random.Generator(stream)
    early_picks, uniforms = rng.random(64), rng.random((n, n_dim + 1))  # picks run 64 draws ahead
    picks, expected = np.append(early_picks, uniforms[:, -1])[:n], uniforms[:, :-1]
    expected[:, 0] = (expected[:, 0] + (picks >= 0.25)) / 2
    np.testing.assert_array_equal(AliasTable(tree).sample(n, np.random.default_rng(seed)), expected)


@pytest.mark.parametrize("bit_generator", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_successive_calls_on_one_generator_are_independent(bit_generator):
    table, rng = AliasTable(staircase([0.0] * 4)), np.random.Generator(bit_generator(0))
    cells = np.array([table.sample(1, rng)[0, 0] for _ in range(2000)], int)
    assert stats.chisquare(np.bincount(4 * cells[::2] + cells[1::2], minlength=16)).pvalue > 1e-3


@given(approximations(cases(("coins", "island", "peak"))))
def test_draws_never_land_where_the_density_is_zero(approx):
    if approx.log_z == -np.inf:
        with pytest.raises(ValueError, match="no mass"):
            approx.sample(1)
    else:
        assert np.isfinite(approx.log_density(approx.sample(500, rng=0))).all()


def test_draws_have_the_approximations_moments():
    case = Case("ridge", [(-5, 3), (0, 1), (2, 4)], 100, 0)
    approx = defer.approximate(case, case.bounds, max_evals=500, vectorized=True, rng=0)
    draws = (approx.sample(200_000, rng=0) - approx.mean()) / approx.std()
    correlation = approx.cov() / np.outer(approx.std(), approx.std())
    np.testing.assert_allclose(draws.mean(axis=0), 0, atol=0.01)
    np.testing.assert_allclose(np.cov(draws.T), correlation, atol=0.015)


@given(approximations(cases(WITH_MASS, ORDINARY_INTERVALS)))
def test_moments_equal_sums_over_the_cells(approx):
    lower, upper, log_density, _ = approx.cells()
    centres, sides = (lower + upper) / 2, upper - lower
    log_volumes = np.log(sides).sum(axis=1)
    weights = softmax(log_density - log_density.max() + log_volumes)
    mean = weights @ centres
    cov = (weights * (centres - mean).T) @ (centres - mean) + np.diag(weights @ sides**2 / 12)
    std = np.sqrt(np.diag(cov))

    np.testing.assert_allclose((approx.mean() - mean) / std, 0, atol=1e-8)
    np.testing.assert_allclose((approx.cov() - cov) / np.outer(std, std), 0, atol=1e-8)
    np.testing.assert_allclose([approx.std(), np.sqrt(approx.var())], [std, std], rtol=1e-8)
    assert approx.entropy() == pytest.approx(stats.entropy(weights) + weights @ log_volumes)
    np.testing.assert_allclose(
        approx.mode(), centres[np.argmax(log_density)], atol=1e-6 * std.min()
    )


@pytest.mark.parametrize("max_evals", [1, 100])
def test_a_constant_has_the_moments_of_the_uniform_distribution(max_evals):
    approx = defer.approximate(lambda x: 3.0, [(-1, 5), (2, 3)], max_evals=max_evals, rng=0)
    assert approx.log_z == pytest.approx(3 + np.log(6))
    assert approx.entropy() == pytest.approx(np.log(6))
    np.testing.assert_allclose(approx.mean(), [2, 2.5])
    np.testing.assert_allclose(approx.cov(), np.diag([3, 1 / 12]), atol=1e-14)


@pytest.mark.parametrize(("origin", "scale"), [(0, 1), (1126259642.3, 0.01), (0, 1e-150)])
def test_a_normal_has_its_closed_form_moments(origin, scale):
    normal = stats.multivariate_normal([0.7, -1.1], [[1, 0.6], [0.6, 0.8]])
    approx = defer.approximate(
        lambda x: normal.logpdf((x - origin) / scale),
        [(origin - 9 * scale, origin + 9 * scale)] * 2,
        max_evals=20_000,
        vectorized=True,
        rng=0,
    )
    assert approx.log_z == pytest.approx(2 * np.log(scale), abs=0.003)
    assert approx.entropy() == pytest.approx(normal.entropy() + 2 * np.log(scale), abs=0.01)
    np.testing.assert_allclose((approx.mean() - origin) / scale, normal.mean, atol=0.003)
    np.testing.assert_allclose((approx.mode() - origin) / scale, normal.mean, atol=0.05)
    np.testing.assert_allclose(approx.cov() / scale**2, normal.cov, atol=0.01)


@pytest.mark.parametrize(
    ("axes", "values", "fault"),
    [
        ([0, -1], [0.5, 0], "lacks a child"),
        ([-1, -1], [0, 0], "follow the last leaf"),
        ([1, -1, -1], [0.5, 0, 0], "axis that does not exist"),
        ([-2, -1, -1], [0.5, 0, 0], "axis that does not exist"),
        ([0, -1, -1], [1, 0, 0], "outside its cell"),
        ([0, -1, 0, -1, -1], [0.5, 0, 0.4, 0, 0], "outside its cell"),
        ([0, -1, -1], [np.nan, 0, 0], "outside its cell"),
        ([-1], [np.nan], "NaN"),
        ([-1], [np.inf], "NaN"),
        ([-1], [0, 0], "differ in length"),
        ([], [], "empty"),
    ],
)
def test_arrays_that_make_no_tree_are_refused(axes, values, fault):
    with pytest.raises(ValueError, match=fault):
        tree_from_arrays(np.zeros(1), np.ones(1), np.int8(axes), np.array(values, float))
