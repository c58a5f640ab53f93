"""One test that every family passes, and the compiled loops against slow, obvious versions."""

import io
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from defer._core.mixture import log_mixture, whitened_moments
from defer._core.rosenblatt import points_at, tails_at
from defer._families.autoregressive import Autoregressive
from defer._families.base import Family, triangular
from defer._families.factorised import Factor, Factorised
from defer._families.flow import Flow
from defer._families.mixture import NormalMixture
from defer._families.weighted_sum import WeightedSum
from defer._files.container import read_record, write_record

seeds = st.integers(0, 2**32 - 1)


def mixture(rng, n_dim=2, n_parts=3):
    scales = triangular(0.5 * rng.normal(size=(n_parts, n_dim, n_dim + 4)))
    return NormalMixture(rng.dirichlet([3] * n_parts), rng.normal(size=(n_parts, n_dim)), scales)


def flow(rng):
    start = Flow(np.zeros(2), np.array([[1, 0], [0.4, 1.2]]), ()).deepened(6, rng)
    (block,) = start.blocks
    output = block.output.copy()
    output[1::2, [0, 1, 3, 4]] = rng.normal(0, 0.1, (2, 4))
    bent = replace(block, output=output, log_slopes=rng.normal(0, 0.1, block.log_slopes.shape))
    return replace(start, blocks=(bent,))


def autoregressive(rng):
    network = Autoregressive.broad(2, 1.0, rng)
    output = network.output.copy()
    output[1, :, :, :2] += rng.normal(0, 0.1, output[1, :, :, :2].shape)
    return replace(network, output=output)


def weighted_sum(rng):
    apart = replace(flow(rng), origin=np.array([11.0, 0.0]))
    return WeightedSum(np.array([0.3, 0.7]), (mixture(rng), apart))


def factorised(rng):
    """With its steps at multiples of 0.1, and so little in its tails that a grid can hold it."""
    steps = np.array([-3, -1, 0.4, 3])
    edges = np.concatenate([[-1], steps / np.sqrt(2 + steps**2), [1]])
    heights = rng.normal(0, 0.5, (2, 5)) - [9, 0, 0, 0, 9]
    return Factorised(tuple(Factor(0, 1, edges, h, rng.normal(size=5)) for h in heights), 2.0)


EXAMPLES = {"mixture": mixture, "flow": flow, "autoregressive": autoregressive, "sum": weighted_sum}
EXAMPLES["factorised"] = factorised


@pytest.mark.parametrize("kind", Family.__subclasses__(), ids=lambda kind: kind.kind)
def test_a_family_integrates_to_one_matches_its_draws_and_survives_a_file(kind):
    family = EXAMPLES[kind.kind](rng := np.random.default_rng(0))
    axis = np.arange(-20, 25, 0.1) + 0.05
    grid = np.array(np.meshgrid(axis, axis, indexing="ij")).reshape(2, -1)
    masses = np.exp(family.log_density(grid)) * 0.1**2
    assert masses.sum() == pytest.approx(1, abs=1e-3)

    z, edges = rng.standard_normal((2, 20_000)), [[-20, -1, 0, 1, 11, 25], [-20, -0.7, 0, 0.7, 25]]
    expected = 20_000 * np.histogram2d(*grid, edges, weights=masses)[0]
    for draws in family.inverse(z), family.draw(z, rng.random(20_000)):
        counts = np.histogram2d(*draws, edges)[0]
        assert (abs(counts - expected) < 4.5 * np.sqrt(expected) + 2).all()
    points = family.inverse(z[:, :200])
    back, log_volumes = family.forward(points)
    assert_allclose(back, z[:, :200], atol=1e-6)
    assert_allclose(stats.norm.logpdf(back).sum(axis=0) - log_volumes, family.log_density(points))

    write_record(stream := io.BytesIO(), family.to_record())
    loaded = Family.read(read_record(stream))
    assert_array_equal(loaded.log_density(points), family.log_density(points))


def log_terms(normals, points):
    laws = map(stats.multivariate_normal, normals.means, normals.scales @ normals.scales.mT)
    logs = [np.reshape(law.logpdf(points.T), -1) for law in laws]
    return np.log(normals.weights)[:, None] + logs


@given(st.integers(1, 7), st.integers(1, 4), st.integers(1, 70), st.sampled_from([1, 300]), seeds)
def test_the_sums_of_em(n_dim, n_parts, n, reach, seed):
    normals = mixture(rng := np.random.default_rng(seed), n_dim, n_parts)
    points, weights = reach * rng.normal(size=(n_dim, n)), rng.normal(size=n)
    terms = log_terms(normals, points)
    total, shares = normals.responsibilities(points)
    assert_allclose(total, special.logsumexp(terms, axis=0), 1e-9, 1e-9)
    assert_allclose(shares, special.softmax(terms, axis=0), atol=1e-6)
    z = normals.whitening @ (points - normals.means[:, :, None])
    v = np.concatenate([z, np.ones((n_parts, 1, n))], axis=1)
    expected = (v * (shares * (shares > 0.1) * weights)[:, None]) @ v.mT
    found = whitened_moments(points, normals.means, normals.whitening, shares, weights, 0.1)
    assert_allclose(found, expected, 1e-9, 1e-9 * reach**2)


@given(st.integers(1, 4), st.integers(1, 4), seeds)
def test_rosenblatts_map_is_each_axiss_conditional_distribution(n_dim, n_parts, seed):
    normals = mixture(rng := np.random.default_rng(seed), n_dim, n_parts)
    z = rng.choice([1, 8]) * rng.uniform(-1.5, 1.5, (n_dim, 1))
    point = normals.inverse(z)
    covs = normals.scales @ normals.scales.mT
    for axis in range(n_dim):
        slopes = np.linalg.solve(covs[:, :axis, :axis], covs[:, :axis, axis, None])[:, :, 0]
        centres = normals.means[:, axis] + (
            slopes * (point[:axis, 0] - normals.means[:, :axis])
        ).sum(1)
        widths = np.sqrt(covs[:, axis, axis] - (slopes * covs[:, :axis, axis]).sum(axis=1))
        shares = normals.weights
        if axis:
            shares = special.softmax(log_terms(normals.marginal(range(axis)), point[:axis])[:, 0])
        side = -np.sign(z[axis, 0])
        tail = shares @ special.ndtr(side * (point[axis, 0] - centres) / widths)
        assert tail == pytest.approx(special.ndtr(side * z[axis, 0]), rel=1e-7, abs=0)
    assert_allclose(normals.forward(point)[0], z, atol=1e-7)


def test_rounded_axes_have_masses_that_sum_to_one_and_match_their_draws():
    limits = np.array([[-1.0, 1.0], [0.0, 3.0]])
    normals = replace(mixture(rng := np.random.default_rng(1), 3), limits=limits)
    line = np.arange(-15, 15, 0.05)
    grid = np.array(np.meshgrid([-1.0, 0, 1], [0.0, 1, 2, 3], line, indexing="ij")).reshape(3, -1)
    masses = 0.05 * np.exp(normals.log_density(grid)).reshape(3, 4, -1).sum(axis=2)
    assert masses.sum() == pytest.approx(1, abs=1e-9)
    draws = normals.inverse(rng.standard_normal((3, 20_000)))
    counts = np.histogram2d(*draws[:2], [np.arange(-1.5, 2), np.arange(-0.5, 4)])[0]
    assert (abs(counts - 20_000 * masses) < 4.5 * np.sqrt(20_000 * masses) + 2).all()
    pairs = np.ascontiguousarray(grid[:2, :: len(line)])
    assert_allclose(np.exp(normals.marginal([0, 1]).log_density(pairs)), masses.ravel(), atol=1e-9)
    assert normals.marginal([1, 2]) is None


@given(st.integers(2, 5), seeds)
def test_a_mixtures_marginal_times_its_conditional_is_the_joint(n_dim, seed):
    normals = mixture(rng := np.random.default_rng(seed), n_dim)
    order, point = rng.permutation(n_dim), rng.normal(size=(n_dim, 1))
    fixed, free = (sorted(each.tolist()) for each in np.split(order, [rng.integers(1, n_dim)]))
    rest, log_density = normals.conditional(fixed, point[fixed, 0])
    assert_allclose(log_density + rest.log_density(point[free]), normals.log_density(point))


def test_the_loops_refuse_other_shapes():
    normals, points = mixture(np.random.default_rng(0)), np.zeros((3, 5))
    parts = np.log(normals.weights), normals.means, normals.scales, normals.limits
    for call in (
        lambda: points_at(points, *parts),
        lambda: tails_at(points[:2], *parts[:3], np.zeros((3, 2))),
        lambda: log_mixture(points, normals.means, normals.whitening, normals.log_heights),
        lambda: whitened_moments(
            points[:2], normals.means, normals.whitening, points, points[0, 1:], 0
        ),
    ):
        with pytest.raises(ValueError, match=r"differ in shape|needs a weight"):
            call()
