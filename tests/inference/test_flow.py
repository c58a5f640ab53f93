"""Flows: their kernels against SciPy, their Jacobians and gradients against differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import make_interp_spline

from defer._basics.weights import capped
from defer._core.flow import KNOTS
from defer._core.training import Learner, Matrix, Trainer
from defer._families.flow import Block, Flow
from defer._files.stored import from_record, to_record
from defer._learning.flow_starts import rescaling, whitenings
from defer._learning.flow_training import (
    SPLINE_METRIC,
    TrainingSet,
    learner_of,
    metrics_of,
    trained,
    whitener,
)

seeds = st.integers(0, 1000)
MATRICES = "linear", "hidden", "output"


def random_block(n_dim, n_units, rng):
    block = Block.identity(n_dim, n_units, rng)
    matrices = {
        name: getattr(block, name) + 0.1 * rng.standard_normal(metric.mask.shape) * metric.mask
        for name, metric in zip(MATRICES, metrics_of(block), strict=True)
    }
    return replace(block, log_slopes=rng.normal(0, 0.3, block.log_slopes.shape), **matrices)


def random_flow(n_dim, n_units, rng):
    blocks = tuple(random_block(n_dim, n_units, rng) for _ in range(2))
    return Flow(rng.normal(size=n_dim), np.eye(n_dim) + rng.normal(0, 0.1, (n_dim, n_dim)), blocks)


def log_density(flow, points):
    latent, log_volumes = flow.forward(points)
    return -0.5 * (latent**2).sum(axis=0) - log_volumes - len(points) / 2 * np.log(2 * np.pi)


@settings(max_examples=40)
@given(st.integers(1, 7), st.integers(0, 12), st.integers(0, 110), seeds)
def test_a_block_is_its_formulas(n_dim, n_units, n, seed):
    rng = np.random.default_rng(seed)
    block, points = random_block(n_dim, n_units, rng), rng.normal(0, 6, (n_dim, n))
    ones = np.ones((1, n))
    known = np.vstack([ones, block.linear @ np.vstack([ones, points])])
    inputs = block.hidden @ known
    units = inputs**2 / (1 + np.hypot(1, inputs / block.reaches[:, None]))
    shifts, outputs = np.split(block.output @ np.vstack([known, units]), 2)
    log_scales = outputs / np.hypot(1, outputs / 10)
    standards = (known[1:] - shifts) / np.exp(log_scales)

    images, log_slopes = block.apply(points)
    for x, image, slopes in zip(standards, images, np.exp(block.log_slopes), strict=True):
        line = make_interp_spline([-99, *KNOTS, 99], np.pad(slopes, 1, "edge"), k=1)
        assert_allclose(image, [line.integrate(0, each) for each in x], 1e-10, 1e-12)
        log_slopes -= np.log(line(x))
    assert_allclose(log_slopes, -log_scales.sum(axis=0), atol=1e-10)
    assert_allclose(block.inverse(images), points, atol=1e-6)


def test_a_block_passes_on_what_is_not_finite_and_refuses_other_shapes():
    block = Block.identity(1, 0, np.random.default_rng(0))
    points = np.array([[np.nan, np.inf, -np.inf]])
    for mapped in block.apply(points)[0], block.inverse(points):
        assert_allclose(mapped, points.clip(-1e15, 1e15))
    for call in block.apply, block.inverse:
        with pytest.raises(ValueError, match="every axis"):
            call(np.zeros((2, 3)))
    with pytest.raises(ValueError, match="shapes of a block"):
        replace(block, reaches=np.ones(2)).apply(points)


@settings(max_examples=30)
@given(st.integers(1, 6), st.sampled_from([0, 9]), seeds)
def test_a_flow_has_an_exact_inverse_and_jacobian(n_dim, n_units, seed):
    rng = np.random.default_rng(seed)
    flow, points = random_flow(n_dim, n_units, rng), rng.normal(size=(n_dim, 5))
    latent, log_volumes = flow.forward(points)
    assert_allclose(flow.inverse(latent), points, atol=1e-8)
    ahead, behind = (
        flow.forward(points[:, :1] + step * np.eye(n_dim))[0] for step in (1e-6, -1e-6)
    )
    assert_allclose(np.linalg.slogdet((ahead - behind) / 2e-6)[1], -log_volumes[0], atol=1e-4)


def test_a_new_block_changes_nothing_and_a_saved_flow_is_the_same():
    rng = np.random.default_rng(0)
    flow, points = random_flow(3, 9, rng), rng.normal(size=(3, 1100))
    assert_allclose(log_density(flow.deepened(9, rng), points), log_density(flow, points))
    assert_array_equal(log_density(from_record(to_record(flow)), points), log_density(flow, points))


def trainer_at(points, values, anchors, blocks):
    learners = [learner_of(block, metrics_of(block), len(values)) for block in blocks]
    trainer = Trainer(learners)
    order = np.roll(np.arange(len(values)), 1)
    rows = np.ascontiguousarray(points.T[order], np.float32)
    spread = trainer.look(rows, values[order], anchors[order], order.argsort())
    return trainer, learners, spread


@settings(max_examples=30)
@given(st.integers(1, 6), st.sampled_from([0, 9]), st.integers(0, 30), seeds)
def test_points_pull_by_their_bounded_residuals(n_dim, n_units, n_walled, seed):
    rng, n = np.random.default_rng(seed), 40
    flow = Flow(np.zeros(n_dim), np.eye(n_dim), random_flow(n_dim, n_units, rng).blocks)
    points, values, anchors = rng.normal(0, 1.5, (n_dim, n)), rng.normal(0, 3, n), rng.random(n)
    values[:n_walled] = -np.inf
    trainer, _, spread = trainer_at(points, values, anchors, flow.blocks)

    offset = flow._log_determinant - n_dim / 2 * np.log(2 * np.pi)
    assert_allclose(trainer.residuals, values - log_density(flow, points) + offset, 1e-3, 1e-3)
    furthest = np.square(flow.forward(points)[0]).max(axis=0)
    finite = np.sort(trainer.residuals[abs(trainer.residuals) < 1e7])
    low, middle, high = finite[len(finite) * np.arange(1, 4) // 4]
    pulls = ((trainer.residuals - middle) / (scale := max((high - low) / 1.35, 1))).clip(-1, 3)
    pulls[:n_walled] *= np.exp(np.minimum(2.5**2 - furthest[:n_walled], 0) / 2)
    wanted = (pulls - pulls.mean() + (pulls.std() + 0.2) * anchors) * np.minimum(16 / furthest, 1)
    assert_allclose(n * trainer.pulls, wanted, atol=1e-3)
    assert spread == pytest.approx(scale * pulls.std(), rel=1e-3)


@settings(max_examples=30)
@given(st.integers(1, 5), st.integers(0, 1), st.integers(0, 3), seeds)
def test_gradients_are_those_of_differences(n_dim, depth, which, seed):
    rng, name = np.random.default_rng(seed), (*MATRICES, "log_slopes")[which]
    blocks = list(random_flow(n_dim, 9, rng).blocks)
    points, weights = rng.normal(size=(n_dim, 50)), rng.normal(size=50)
    trainer, learners, _ = trainer_at(points, weights, weights, blocks)
    trainer.pull_back(weights.astype(np.float32))
    trainer.move(0, 1)
    learner, entries = learners[depth], getattr(blocks[depth], name)
    gradient = [*(each.gradient for each in learner.matrices), learner.spline_gradient][which]
    mask = [*(each.mask for each in metrics_of(blocks[depth])), 1][which]
    step, sums = 1e-7 * rng.standard_normal(entries.shape) * mask, []
    for moved in entries - step, entries + step:
        blocks[depth] = replace(blocks[depth], **{name: moved})
        sums += [weights @ log_density(Flow(np.zeros(n_dim), np.eye(n_dim), tuple(blocks)), points)]
    error = 1e-3 * np.linalg.norm(gradient * step)
    assert (gradient * step).sum() == pytest.approx((sums[1] - sums[0]) / 2, abs=error)


@settings(max_examples=20)
@given(st.integers(1, 5), seeds)
def test_steps_have_their_length_in_the_metric_and_gather_momentum(n_dim, seed):
    rng = np.random.default_rng(seed)
    block, points = random_block(n_dim, 9, rng), rng.normal(size=(n_dim, 50))
    trainer, (learner,), _ = trainer_at(points, rng.normal(size=50), rng.random(50), [block])
    trainer.pull_back(trainer.trust)
    metrics, whitenings = metrics_of(block), []
    for matrix, metric in zip(learner.matrices, metrics, strict=True):
        metric.refresh(matrix, trainer.trust)
        sides = zip(metric.moments, metric.orders, strict=True)
        whitenings.append([whitener(*side, 0, 0.1) for side in sides])
        matrix.set_whitening(*whitenings[-1])
        for moments, each in zip(metric.moments, whitenings[-1], strict=True):
            identity = np.eye(len(each))
            assert_allclose(each @ (moments + 0.1 * identity) @ each.T, identity, atol=1e-3)
    trainer.pull_back(trainer.pulls)
    trainer.move(0.05, 0.5)
    steps = [
        left @ each.gradient @ right.T * metric.mask
        for each, metric, (left, right) in zip(learner.matrices, metrics, whitenings, strict=True)
    ]
    spline_step = 0.5 * learner.spline_gradient @ SPLINE_METRIC
    square = sum(np.vdot(s, s) for s in steps) + np.vdot(spline_step, learner.spline_gradient)
    trainer.move(0, 1)
    rate = 1.8 * 0.05 / np.sqrt(square)
    assert_allclose(learner.log_slopes - block.log_slopes, rate * spline_step, atol=1e-5)
    for k, (each, (left, right)) in enumerate(zip(learner.matrices, whitenings, strict=True)):
        moved = each.entries - getattr(block, MATRICES[k])
        assert_allclose(moved, rate * left.T @ steps[k] @ right, atol=1e-5)
        assert not each.entries[~metrics[k].mask].any()


@settings(max_examples=60)
@given(st.integers(0, 20), st.integers(1, 600), st.integers(1, 70), st.floats(0, 1), seeds)
def test_products_that_skip_zeros_are_numpys(n_rows, n_columns, n, share, seed):
    rng = np.random.default_rng(seed)
    mask = rng.random((n_rows, n_columns)) < share
    matrix = Matrix(np.zeros(mask.shape), mask, n)
    for table in matrix.inputs, matrix.scores:
        table[:] = rng.normal(size=table.shape)
    left, right = (
        np.float32(rng.normal(size=(k, k)) * (rng.random((k, k)) < share) / np.sqrt(k + 1))
        for k in mask.shape
    )
    matrix.set_whitening(left, right)
    matrix.set_gradient()
    assert_allclose(matrix.gradient, matrix.scores @ matrix.inputs.T * mask, atol=1e-4)
    step = left @ matrix.gradient @ right.T * mask
    assert matrix.whiten() == pytest.approx(np.square(step).sum(), rel=1e-4)
    matrix.move(1)
    assert_allclose(matrix.entries, left.T @ step @ right, atol=1e-4)
    matrix.apply()
    matrix.pull_back()
    assert_allclose(matrix.product, matrix.entries @ matrix.inputs, atol=1e-3)
    assert_allclose(matrix.at_inputs, matrix.entries.T @ matrix.scores, atol=1e-3)
    with pytest.raises(ValueError, match="needs a whitening"):
        matrix.set_whitening(left, right[1:])


def test_a_trainer_refuses_other_shapes_and_stays_put_where_nothing_is_finite():
    rng = np.random.default_rng(0)
    block, points = random_block(2, 3, rng), np.full((2, 8), np.nan)
    trainer, (learner,), spread = trainer_at(points, np.zeros(8), np.zeros(8), [block])
    trainer.pull_back(trainer.pulls)
    trainer.move(1, 1)
    assert spread == 0
    assert_allclose(learner.matrices[0].entries, block.linear, rtol=1e-6)
    with pytest.raises(ValueError, match="a value and an anchor"):
        trainer.look(np.zeros((8, 2), np.float32), np.zeros(7), np.zeros(8), np.arange(8))
    with pytest.raises(ValueError, match="needs a point"):
        trainer.look(np.zeros((7, 2), np.float32), np.zeros(7), np.zeros(7), np.arange(8))
    with pytest.raises(ValueError, match="a weight"):
        trainer.pull_back(trainer.pulls[1:])
    for learners in [], [None], [learner, learner_of(block, metrics_of(block), 9)]:
        with pytest.raises(ValueError, match="one shape"):
            Trainer(learners)
    matrices = [getattr(block, name) for name in MATRICES]
    with pytest.raises(ValueError, match="shapes of a block"):
        Learner(matrices, matrices, block.reaches[1:], block.log_slopes, SPLINE_METRIC, 8)
    with pytest.raises(ValueError, match="a mask"):
        Learner(matrices, matrices[::-1], block.reaches, block.log_slopes, SPLINE_METRIC, 8)


@pytest.mark.parametrize("seed", range(6))
def test_training_learns_a_turned_banana_with_a_skewed_margin(seed):
    rng = np.random.default_rng(seed)
    wide, noise, skewed = *rng.normal(size=(2, 4000)), np.log(rng.exponential(size=4000))
    values = -0.5 * (wide**2 + noise**2) + skewed - np.exp(skewed) - np.log(2 * np.pi * 3 * 0.2)
    points = np.linalg.qr(rng.normal(size=(3, 3)))[0] @ [3 * wide, wide**2 + 0.2 * noise, skewed]
    even = np.full(2000, 1 / 2000)
    start = whitenings(points[:, :2000], even)[1].deepened(30, rng)
    flow = trained(start, TrainingSet(points[:, :2000], values[:2000], even, even), 500, 0.4, rng)
    misses = (values - log_density(flow, points))[2000:]
    assert (values - log_density(start, points)).mean() > 1
    assert abs(misses.mean()) < 0.05
    assert_allclose(flow.inverse(flow.forward(points)[0]), points, atol=1e-7)


def test_the_axis_that_sets_the_scale_of_the_others_comes_first():
    points = np.random.default_rng(0).normal(size=(6, 1000))
    points[np.arange(6) != 4] *= np.exp(points[4] / 2)
    first = whitenings(points, np.full(1000, 1e-3))[0].whitening[0]
    assert_array_equal(abs(first) > 1e-9, np.arange(6) == 4)


def test_a_rescaling_changes_nothing_and_then_learns_to_centre_a_hierarchical_model():
    rng, n = np.random.default_rng(0), 3000
    normals, even = rng.normal(size=(12, n)), np.full(n, 1 / n)
    effects = (normals[0] + 0.05 * normals[1:]) / np.exp(top := 0.5 * rng.normal(size=n))
    points = np.vstack([effects, top])
    mixing = np.linalg.inv(1 + 0.05**2 * np.eye(11))
    centred = effects * np.exp(top)
    values = -2 * top**2 + 11 * top - 0.5 * (centred * (mixing @ centred)).sum(axis=0)
    plain = whitenings(points, even)[0]
    start = rescaling(plain, rng)
    assert_allclose(log_density(start, points), log_density(plain, points), 1e-9, 1e-9)
    assert abs(start.whitening[0]).argmax() == 11
    flow = trained(start.deepened(0, rng), TrainingSet(points, values, even, even), 400, 0.4, rng)
    assert_array_equal(flow.blocks[0].linear, np.eye(12, 13, 1))
    assert (values - log_density(flow, points)).std() < 0.3


@given(seeds, st.integers(1, 40))
def test_capping_changes_only_the_largest_weights(seed, size):
    log_weights = np.sort(np.random.default_rng(seed).normal(0, 5, 50))
    weights = capped(np.append(-np.inf, log_weights), size)
    assert weights[0] == 0 and weights.sum() == pytest.approx(1)
    assert weights.max() <= (1 + 1e-9) / size
    assert_allclose(np.diff(np.log(weights[1:11])), np.diff(log_weights[:10]), atol=1e-9)
