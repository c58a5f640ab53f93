"""Flows: their kernels against SciPy, their Jacobians and gradients against differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_interp_spline

from defer._core.flow import (
    KNOTS,
    apply_maps,
    fill_units,
    invert_splines,
    pull_back_maps,
    scales_of,
)
from defer._files.stored import from_record, to_record
from defer._inference.proposals.flow import INTEGRATION, Block, Flow
from defer._inference.proposals.flow_lessons import capped
from defer._inference.proposals.flow_starts import whitenings
from defer._inference.proposals.flow_training import Learner, Lesson, trained

seeds = st.integers(0, 1000)


def random_block(n_dim, n_units, rng):
    learner = Learner(Block.identity(n_dim, n_units, rng))
    for matrix in learner.matrices:
        matrix.entries += 0.1 * rng.standard_normal(matrix.mask.shape) * matrix.mask
    block = learner.block.astype(np.float64)
    return replace(block, log_slopes=rng.normal(0, 0.3, block.log_slopes.shape))


def random_flow(n_dim, n_units, rng):
    blocks = tuple(random_block(n_dim, n_units, rng) for _ in range(2))
    return Flow(rng.normal(size=n_dim), np.eye(n_dim) + rng.normal(0, 0.1, (n_dim, n_dim)), blocks)


def log_density(flow, points):
    latent, log_volumes = flow.straighten(points)
    return -0.5 * (latent**2).sum(axis=0) - log_volumes - len(points) / 2 * np.log(2 * np.pi)


def apply_splines(points, slopes, heights):
    outputs = np.zeros((2 * len(points), points.shape[1]))
    stack, log_slopes = apply_maps(points, outputs, slopes, heights, np.inf)
    return stack[-1], np.exp(log_slopes)


@given(seeds, st.sampled_from([(np.float32, 1e-4), (np.float64, 1e-11)]))
def test_units_shifts_and_scales_are_their_formulas(seed, precision):
    rng, (dtype, rtol) = np.random.default_rng(seed), precision
    inputs, outputs = np.split(rng.normal(0, 20, (9, rng.integers(40))).astype(dtype), [3])
    reaches, slopes, values = np.array([1, 5, 30], dtype), inputs.copy(), np.empty_like(inputs)
    fill_units(slopes, reaches, values)
    roots = np.hypot(1, inputs / reaches[:, None])
    assert_allclose(values, inputs**2 / (1 + roots), rtol)
    assert_allclose(slopes, inputs / roots, rtol)

    straight = np.ones((3, len(KNOTS)))
    stack, log_slopes = apply_maps(inputs, outputs, straight, straight @ INTEGRATION, 1e4)
    log_scales = outputs[3:] / np.hypot(1, outputs[3:] / 10)
    assert_allclose(stack[2], ((inputs - outputs[:3]) / np.exp(log_scales)).clip(-1e4, 1e4), rtol)
    assert_allclose(log_slopes, -log_scales.sum(axis=0), atol=rtol)
    assert_allclose(scales_of(outputs[3].astype(float)), np.exp(log_scales[0]), rtol)


@given(seeds)
def test_a_spline_is_the_integral_of_its_interpolated_slopes(seed):
    rng = np.random.default_rng(seed)
    slopes, points = (
        np.exp(rng.normal(size=(1, len(KNOTS)))),
        np.append(rng.normal(0, 6, 30), KNOTS),
    )
    images, found = apply_splines(points[None], slopes, slopes @ INTEGRATION)
    line = make_interp_spline([-99, *KNOTS, 99], np.pad(slopes[0], 1, "edge"), k=1)
    assert_allclose(found, line(points))
    assert_allclose(images[0], [line.integrate(0, each) for each in points], atol=1e-12)
    assert_allclose(invert_splines(images, slopes, slopes @ INTEGRATION)[0], points, atol=1e-10)


def test_splines_pass_on_what_is_not_finite_and_refuse_other_shapes():
    points, slopes = np.array([[np.nan, np.inf, -np.inf]]), np.ones((1, len(KNOTS)))
    assert_array_equal(apply_splines(points, slopes, slopes @ INTEGRATION)[0], points)
    assert_array_equal(invert_splines(points, slopes, slopes @ INTEGRATION), points)
    with pytest.raises(ValueError, match="each knot"):
        apply_splines(np.zeros((2, 3)), slopes, slopes)
    with pytest.raises(ValueError, match="a shift and a scale"):
        apply_maps(points, points, slopes, slopes, 1)
    with pytest.raises(ValueError, match="a reach"):
        fill_units(points, np.ones(2), points)
    stack = np.zeros((4, 1, 3), np.float32)
    with pytest.raises(ValueError, match="a score and a weight"):
        pull_back_maps(stack, slopes, stack[0], np.ones(2, np.float32))


@settings(max_examples=30)
@given(st.integers(1, 6), st.sampled_from([0, 9]), seeds)
def test_a_flow_has_an_exact_inverse_and_jacobian(n_dim, n_units, seed):
    rng = np.random.default_rng(seed)
    flow, points = random_flow(n_dim, n_units, rng), rng.normal(size=(n_dim, 5))
    latent, log_volumes = flow.straighten(points)
    assert_allclose(flow.restore(latent), points, atol=1e-8)
    ahead, behind = (
        flow.straighten(points[:, :1] + step * np.eye(n_dim))[0] for step in (1e-6, -1e-6)
    )
    assert_allclose(np.linalg.slogdet((ahead - behind) / 2e-6)[1], -log_volumes[0], atol=1e-4)


def test_a_new_block_changes_nothing_and_a_saved_flow_is_the_same():
    rng = np.random.default_rng(0)
    flow, points = random_flow(3, 9, rng), rng.normal(size=(3, 1100))
    assert_allclose(log_density(flow.deepened(9, rng), points), log_density(flow, points))
    assert_array_equal(log_density(from_record(to_record(flow)), points), log_density(flow, points))


@pytest.mark.parametrize("name", ["linear", "hidden", "output", "log_slopes"])
def test_gradients_are_those_of_differences(name):
    rng = np.random.default_rng(1)
    block, points, pulls = random_block(4, 9, rng), rng.normal(size=(4, 50)), rng.normal(size=50)
    learner, single = Learner(block), points.astype(np.float32)
    trace = learner.block.trace(single)
    _, gradients = learner.pull_back(single, trace, -trace.images, pulls.astype(np.float32), None)
    step = 1e-7 * rng.standard_normal(getattr(block, name).shape)
    before, after = (
        pulls @ log_density(Flow(np.zeros(4), np.eye(4), (each,)), points)
        for each in (block, replace(block, **{name: getattr(block, name) + step}))
    )
    gradient = gradients[["linear", "hidden", "output", "log_slopes"].index(name)]
    assert_allclose((gradient * step).sum(), after - before, rtol=1e-3)


def test_training_learns_a_turned_banana_with_a_skewed_margin():
    rng = np.random.default_rng(0)
    wide, noise, skewed = *rng.normal(size=(2, 4000)), np.log(rng.exponential(size=4000))
    values = -0.5 * (wide**2 + noise**2) + skewed - np.exp(skewed) - np.log(2 * np.pi * 3 * 0.2)
    points = np.linalg.qr(rng.normal(size=(3, 3)))[0] @ [3 * wide, wide**2 + 0.2 * noise, skewed]
    even = np.full(2000, 1 / 2000)
    start = whitenings(points[:, :2000], even)[1].deepened(30, rng)
    flow = trained(start, Lesson(points[:, :2000], values[:2000], even, even), 500, 0.4, rng)
    misses = (values - log_density(flow, points))[2000:]
    assert (values - log_density(start, points)).mean() > 1
    assert abs(misses.mean()) < 0.03
    assert_allclose(flow.restore(flow.straighten(points)[0]), points, atol=1e-7)


def test_the_axis_that_sets_the_scale_of_the_others_comes_first():
    points = np.random.default_rng(0).normal(size=(6, 1000))
    points[np.arange(6) != 4] *= np.exp(points[4] / 2)
    first = whitenings(points, np.full(1000, 1e-3))[0].whitening[0]
    assert_array_equal(abs(first) > 1e-9, np.arange(6) == 4)


@given(seeds, st.integers(1, 40))
def test_capping_changes_only_the_largest_weights(seed, size):
    log_weights = np.sort(np.random.default_rng(seed).normal(0, 5, 50))
    weights = capped(np.append(-np.inf, log_weights), size)
    assert weights[0] == 0 and weights.sum() == pytest.approx(1)
    assert weights.max() <= (1 + 1e-9) / size
    assert_allclose(np.diff(np.log(weights[1:11])), np.diff(log_weights[:10]), atol=1e-9)
