"""Queries of a correlated 3-D normal, from 3e5 evaluations, against the formulae."""

import math

import numpy as np
import pytest
from scipy import stats

import defer

MEAN = np.array([0.4, -0.7, 1.1])
COV = np.array([[1.0, 0.6, -0.3], [0.6, 1.5, 0.4], [-0.3, 0.4, 0.8]])
STD = np.sqrt(np.diag(COV))


def run(mean, cov, half_width):
    bounds = dict.fromkeys("abc", (-half_width, half_width))
    log_density = stats.multivariate_normal(mean, cov).logpdf
    return defer.approximate(log_density, bounds, max_evals=300_000, vectorized=True, rng=0)


def entropy(axes):
    return 0.5 * np.linalg.slogdet(2 * math.pi * math.e * COV[np.ix_(axes, axes)])[1]


@pytest.fixture(scope="module")
def approx():
    return run(MEAN, COV, 8)


@pytest.mark.parametrize("axes", [[0], [2, 1], [0, 1, 2]])
def test_entropy(approx, axes):
    assert approx.marginal(axes).entropy() == pytest.approx(entropy(axes), abs=0.03)


def test_quantiles(approx):
    levels = np.array([0.01, 0.16, 0.5, 0.84, 0.99])
    expected = stats.norm(MEAN, STD).ppf(levels[:, None])
    np.testing.assert_allclose(approx.quantile(levels), expected, atol=0.03)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("sigmas", [-1, 0, 0.5, 1])
def test_conditional(approx, axis, sigmas):
    value = MEAN[axis] + sigmas * STD[axis]
    expected = np.delete(MEAN + COV[axis] * sigmas / STD[axis], axis)
    np.testing.assert_allclose(approx.conditional({axis: value}).mean(), expected, atol=0.03)


@pytest.mark.parametrize(("a", "b"), [([0], [1]), ([2], [0]), ([0, 2], [1])])
def test_mutual_information(approx, a, b):
    expected = entropy(a) + entropy(b) - entropy(a + b)
    assert approx.mutual_information(a, b) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("half_width", [8, 8.7])
def test_divergence(approx, half_width):
    mean, cov = MEAN + np.array([0.3, -0.2, 0.1]), 0.7 * COV + 0.4 * np.eye(3)
    ratio = np.linalg.solve(cov, COV)
    distance = (mean - MEAN) @ np.linalg.solve(cov, mean - MEAN)
    expected = 0.5 * (np.trace(ratio) + distance - 3 - np.linalg.slogdet(ratio)[1])
    assert approx.kl_divergence(run(mean, cov, half_width)) == pytest.approx(expected, abs=0.05)


def test_probability_and_a_condition(approx):
    orthant = 0.25 + math.asin(COV[0, 1] / (STD[0] * STD[1])) / (2 * math.pi)
    above = {"a": (MEAN[0], np.inf), "b": (MEAN[1], np.inf)}
    assert approx.probability(above) == pytest.approx(orthant, abs=0.003)
    assert approx.restrict(above).log_z == pytest.approx(math.log(orthant), abs=0.01)
    half = approx.reweight(lambda x: (x - MEAN).sum(axis=1) > 0)
    expected = MEAN + COV.sum(axis=1) * math.sqrt(2 / math.pi / COV.sum())
    np.testing.assert_allclose(half.mean(), expected, atol=0.03)


def test_a_new_prior(approx):
    updated = approx.reweight(stats.multivariate_normal(np.zeros(3)).logpdf)
    evidence = stats.multivariate_normal(MEAN, COV + np.eye(3)).logpdf(np.zeros(3))
    assert updated.log_z == pytest.approx(evidence, abs=0.01)
    np.testing.assert_allclose(updated.mean(), np.linalg.solve(COV + np.eye(3), MEAN), atol=0.01)


def test_expect(approx):
    second = approx.expect(lambda x: x[:, :, None] * x[:, None, :])
    np.testing.assert_allclose(second, COV + np.outer(MEAN, MEAN), atol=0.01)
    characteristic = np.exp(1j * MEAN[0] - COV[0, 0] / 2)
    assert approx.expect(lambda x: np.exp(1j * x[:, 0])) == pytest.approx(characteristic, abs=0.01)
