"""The check from the other side: ridges that a fit leaves, and repeated evaluations."""

import re
import warnings

import numpy as np
import pytest
from scipy import stats

import defer
from defer._inference.evidence.ridges import followed
from defer._inference.search.evaluator import Evaluator
from defer._inference.search.transform import SearchTransform
from defer._inference.search.widths import Optimum
from problems.ridges import RIDGES


def bell(x):
    return stats.norm.logpdf(x, 0.4, 0.05).sum(axis=1)


def test_a_followed_ridge_has_its_mass():
    """Along y = x² / 2, with 1e-4 of the prior's width. Its mass by x is the prior's at both."""

    class Context:
        rng, n_dim, settings = np.random.default_rng(0), 2, type("Settings", (), {"batch_size": 1})

    transform = SearchTransform(np.ones(2, bool), np.zeros(2, bool))
    start = Optimum(np.array([0.5, 0.125]), 0.0, 0.01 * np.array([[1, 0], [0.5, 0.01]]))
    step, evaluator = np.array([0.02, 0.01]), Evaluator(Context, transform, 5000)
    task, values = followed(start, step, np.eye(2), -1, lambda top: np.inf, evaluator, 1), None
    with pytest.raises(StopIteration) as end:
        while True:
            x, y = task.send(values).z
            values = stats.norm.logpdf(y, x**2 / 2, 1e-4)
    stretches, x = end.value.value, np.linspace(0.5, 5, 1001)
    right = np.trapezoid(stats.norm.pdf(x) * stats.norm.pdf(x**2 / 2), x)
    assert max(each.top.z[0] for each in stretches) > 1.7
    # Each stretch has the density of its far end, where that is the lower.
    assert 0.5 < sum(np.exp(each.log_mass) for each in stretches) / right < 1.1


@pytest.mark.parametrize(("seed", "name"), list(enumerate(RIDGES)))
def test_the_end_of_a_ridge_is_not_lost_in_silence(seed, name):
    shape, options = RIDGES[name](), {"tol": 0.1, "smallest_basin": 1, "max_evals": 6000}
    with warnings.catch_warnings(action="ignore", category=defer.ReliabilityWarning):
        found = defer.infer(shape.log_likelihood, shape.prior, vectorized=True, rng=seed, **options)
    assert not found.reliable or abs(found.log_z - shape.log_z) < max(0.1, 5 * found.log_z_err)


def test_a_function_that_fails_at_random_is_flagged():
    rng = np.random.default_rng(0)

    def failing(x):
        return np.where(rng.random(len(x)) < 0.2, -np.inf, bell(x))

    with pytest.warns(defer.ReliabilityWarning, match="fails at random") as caught:
        defer.infer(failing, [(0, 1)] * 2, max_evals=4000, vectorized=True, rng=0)
    assert 10 <= int(re.search(r"(\d+)%", str(caught[0].message))[1]) <= 25


def test_a_function_that_fails_in_fixed_places_is_not():
    def holed(x):
        return np.where(x[:, 0] * 200 % 1 < 0.2, -np.inf, bell(x))

    posterior = defer.infer(holed, [(0, 1)] * 2, max_evals=8000, vectorized=True, rng=0)
    assert posterior.reliable
    assert posterior.log_z == pytest.approx(np.log(0.8), abs=0.05)


def test_noise_is_named_as_the_one_cause_with_one_budget():
    rng = np.random.default_rng(0)

    def noisy(x):
        return bell(x) + rng.normal(-2, 2, len(x))

    with pytest.warns(defer.ReliabilityWarning, match="is noisy") as caught:
        defer.infer(noisy, [(0, 1)] * 2, max_evals=4000, tol=0.001, vectorized=True, rng=0)
    assert str(caught[0].message).count("Raise max_evals") == 1
