"""Each operation on trees against brute force over `cells()`, alone and in chains."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from partitions import (
    LEAF,
    DenseGrid,
    approximations,
    assert_same_function,
    boxes,
    clipped_grid,
    faces_of,
    positions,
    shares,
    some_axes,
    sub_boxes,
)

# Each of these applies one operation, checks it, and returns the result to go on with.


def marginal(data, approx):
    axes = data.draw(some_axes(approx.n_dim))
    result = approx.marginal(axes)
    assert_same_function(result, DenseGrid.of(approx).marginal(axes))
    return result


def conditional(data, approx):
    axes = data.draw(some_axes(approx.n_dim, least=min(approx.n_dim - 1, 1), most=approx.n_dim - 1))
    values = {axis: data.draw(positions(approx, axis)) for axis in axes}
    expected = DenseGrid.of(approx).conditional(values)
    if expected.log_z == -math.inf:
        with pytest.raises(ValueError, match="no mass is left"):
            approx.conditional(values)
        return approx
    result = approx.conditional(values)
    assert_same_function(result, expected)
    return result


def restrict(data, approx):
    limits = data.draw(sub_boxes(approx))
    expected = clipped_grid(approx, limits)
    if expected is None or expected.log_z == -math.inf:
        assert approx.probability(limits) == 0
        with pytest.raises(ValueError, match="no mass is left" if expected else "leave nothing"):
            approx.restrict(limits)
        return approx
    probability = math.exp(expected.log_z - approx.log_z)
    assert approx.probability(limits) == pytest.approx(probability, rel=1e-10, abs=1e-300)
    result = approx.restrict(limits)
    assert_same_function(result, expected)
    return result


def reweight(data, approx):
    axis = data.draw(st.integers(0, approx.n_dim - 1))
    edge, width = data.draw(positions(approx, axis)), np.diff(approx.bounds[axis])
    lower, upper, log_density, _ = approx.cells()
    centres = lower + (upper - lower) / 2
    if data.draw(st.booleans()):
        result = approx.reweight(lambda x: (x[:, axis] - edge) / width)
        expected = log_density + (centres[:, axis] - edge) / width
    else:
        expected = np.where(centres[:, axis] > edge, log_density, -np.inf)
        if expected.max() == -np.inf:
            with pytest.raises(ValueError, match="no mass is left"):
                approx.reweight(lambda x: x[:, axis] > edge)
            return approx
        result = approx.reweight(lambda x: x[:, axis] > edge)
    for got, wanted in zip(result.cells()[:3], (lower, upper, expected), strict=True):
        np.testing.assert_array_equal(got, wanted)
    return result


def prune(data, approx):
    # Irrational, so that no subtree ties with it.
    least = data.draw(st.sampled_from([0, 1e-9, 0.01, 0.05, 0.2, 0.6])) * math.sqrt(2)
    lower, upper, _, log_mass = approx.cells()
    nodes, leaves = iter(approx._tree.to_arrays()[2]), iter(range(approx.n_cells))

    def merged_groups():
        if next(nodes) == LEAF:
            return [[next(leaves)]]
        groups = merged_groups() + merged_groups()
        cells = [cell for group in groups for cell in group]
        return [cells] if np.exp(log_mass[cells] - approx.log_z).sum() < least else groups

    groups, result = merged_groups(), approx.prune(least)
    got = result.cells()
    np.testing.assert_array_equal(got.lower, [lower[group].min(axis=0) for group in groups])
    np.testing.assert_array_equal(got.upper, [upper[group].max(axis=0) for group in groups])
    expected = [logsumexp(log_mass[group]) for group in groups]
    np.testing.assert_allclose(got.log_mass, expected, rtol=1e-13, atol=1e-11)
    return result


def round_trip(data, approx):
    result = pickle.loads(pickle.dumps(approx))
    assert_same_function(result, DenseGrid.of(approx))
    return result


OPERATIONS = [marginal, conditional, restrict, reweight, prune, round_trip]


def check_quantiles(approx):
    levels = np.array([0, 0.001, 0.25, 0.5, 0.9, 1])
    quantiles, grid = approx.quantile(levels), DenseGrid.of(approx)
    for axis, edges in enumerate(grid.edges):
        log_mass = grid.marginal([axis]).log_mass
        cdf = np.append(0, np.cumsum(np.exp(log_mass - grid.log_z)))
        x = quantiles[:, axis]
        slack = 4 * np.spacing(np.abs(edges).max())
        assert (np.interp(x - slack, edges, cdf) <= levels + 1e-10).all()
        assert (np.interp(x + slack, edges, cdf) >= levels - 1e-10).all()
        support = np.flatnonzero(log_mass > -np.inf)
        assert (x[0], x[-1]) == (edges[support[0]], edges[support[-1] + 1])


def check_expectation(approx):
    lower, upper, _, log_mass = approx.cells()
    width = np.diff(approx.bounds).T

    def g(x):
        return np.cos(x / width)[:, :, None] * [1, 2]

    weighted = np.exp(log_mass - approx.log_z)[:, None, None] * g(lower + (upper - lower) / 2)
    np.testing.assert_allclose(approx.expect(g), weighted.sum(axis=0), atol=1e-10)


def check_mutual_information(data, approx):
    axes = data.draw(some_axes(approx.n_dim, least=2))
    n_a = data.draw(st.integers(1, len(axes) - 1))
    grid = DenseGrid.of(approx).marginal(axes)
    joint = np.exp(grid.log_mass - grid.log_z).reshape(math.prod(grid.log_mass.shape[:n_a]), -1)
    a, b = np.nonzero(joint)
    log_ratio = np.log(joint[a, b]) - np.log(joint.sum(axis=1)[a]) - np.log(joint.sum(axis=0)[b])
    got = approx.mutual_information(axes[:n_a], axes[n_a:])
    assert got == pytest.approx(joint[a, b] @ log_ratio, abs=1e-9)


def check_divergence(first, second):
    p, q = (DenseGrid.of(each, faces_of(first, second)) for each in (first, second))
    where = p.log_density > -np.inf
    log_ratio = (p.log_density[where] - p.log_z) - (q.log_density[where] - q.log_z)
    if np.isinf(log_ratio).any():
        assert first.kl_divergence(second) == math.inf
    else:
        expected = np.exp(p.log_mass[where] - p.log_z) @ log_ratio
        assert first.kl_divergence(second) == pytest.approx(expected, rel=1e-10, abs=1e-9)


@pytest.mark.parametrize("operation", [marginal, conditional, restrict, reweight, prune])
@given(st.data(), approximations(min_dim=2))
def test_operation(operation, data, approx):
    operation(data, approx)


@given(st.data(), approximations(min_dim=3))
def test_conditional_of_a_marginal_of_a_restriction(data, approx):
    conditional(data, marginal(data, restrict(data, approx)))


@settings(max_examples=2 * settings().max_examples)
@given(st.data(), approximations(min_dim=2), st.lists(st.sampled_from(OPERATIONS), max_size=4))
def test_any_chain_answers_every_query(data, approx, operations):
    start = approx
    for operation in operations:
        approx = operation(data, approx)
    check_quantiles(approx)
    check_expectation(approx)
    assert approx.kl_divergence(approx) == 0
    if approx.n_dim > 1:
        check_mutual_information(data, approx)
    if approx.n_dim == start.n_dim:
        check_divergence(approx, start)
    assert np.isfinite(approx.logpdf(approx.sample(5, rng=0))).all()


@given(st.data(), approximations(min_dim=2))
def test_mutual_information(data, approx):
    check_mutual_information(data, approx)


@pytest.mark.parametrize("has_zeros", [False, True])
@given(st.data(), boxes(), st.one_of(st.just(0), shares))
def test_divergence(has_zeros, data, bounds, margin):
    wider = [(low - margin * (high - low), high) for low, high in bounds]
    first = data.draw(approximations(bounds))
    second = data.draw(approximations(wider, has_zeros=has_zeros))
    assume(math.prod(map(len, faces_of(first, second))) < 50_000)
    check_divergence(first, second)
    check_divergence(second, first)


@given(st.data(), approximations(min_dim=2))
def test_a_marginal_has_no_needless_cells(data, approx):
    axes = data.draw(some_axes(approx.n_dim))
    lower, upper, _, _ = approx.cells()
    result = approx.marginal(axes)
    corners = result.cells().lower[:, None]
    covered_by = ((lower[:, axes] <= corners) & (corners < upper[:, axes])).all(axis=-1)
    assert len(np.unique(covered_by, axis=0)) == result.n_cells
