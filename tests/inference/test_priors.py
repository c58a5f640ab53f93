"""Priors as users write them. The likelihood is normal, so the evidence has a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import defer

LOG_Z_NORMAL = stats.norm.logpdf(1.3, 0, np.hypot(2, 0.4))


def log_likelihood(x):
    return stats.norm.logpdf(x[..., 0], 1.3, 0.4)


def fit(prior, function=log_likelihood, **options):
    return defer.infer(function, prior, max_evals=1500, vectorized=True, rng=0, **options)


def in_place(u):
    u[0] = stats.norm.ppf(u[0], 0, 2)
    return u


@pytest.mark.parametrize(
    ("prior", "n_dim", "log_z"),
    [
        ([stats.norm(0, 2)], None, LOG_Z_NORMAL),
        (stats.norm(0, 2), None, LOG_Z_NORMAL),
        ({"x": stats.Normal(mu=0, sigma=2)}, None, LOG_Z_NORMAL),
        ([stats.norm], None, stats.norm.logpdf(1.3, 0, np.hypot(1, 0.4))),
        ((-5, 5), None, -np.log(10)),
        (np.array([[-5.0, 5.0], [0, 3]]), 2, -np.log(10)),
        (optimize.Bounds([-5, 0], [5, 3]), None, -np.log(10)),
        ([stats.expon(-3, 2)], None, -np.log(2) - 4.3 / 2 + 0.4**2 / 8),
        (lambda u: 10 * u - 5, 1, -np.log(10)),
        (lambda u: 10 * u[:, [1, 0]] - 5, 2, -np.log(10)),
        (lambda u: [10 * u[0] - 5, u[1]], 2, -np.log(10)),
        (in_place, 1, LOG_Z_NORMAL),
    ],
)
def test_each_form_of_prior_gives_the_evidence(prior, n_dim, log_z):
    posterior = fit(prior, n_dim=n_dim)
    assert posterior.log_z == pytest.approx(log_z, abs=4 * posterior.log_z_err)
    assert posterior.log_z_err < 0.01


def test_a_fixed_parameter_is_seen_by_the_function_and_the_results():
    posterior = fit(
        {"mean": 1.3, "x": stats.norm(0, 2), "sd": np.float32(0.5)},
        lambda x: stats.norm.logpdf(x[:, 1], x[:, 0], x[:, 2]),
    )
    assert posterior.log_z == pytest.approx(stats.norm.logpdf(1.3, 0, np.hypot(2, 0.5)), abs=0.01)
    assert posterior.names == ("mean", "x", "sd")
    assert_array_equal(posterior.mean()[[0, 2]], [1.3, 0.5])
    assert_array_equal(posterior.std()[[0, 2]], 0)
    assert posterior.approximation.names == ("x",)
    assert_allclose(posterior.log_prior, stats.norm.logpdf(posterior.points[:, 1], 0, 2))


def test_a_transform_may_add_derived_parameters():
    posterior = fit(lambda u: np.array([10 * u[0] - 5, 20 * u[0] - 10]), n_dim=1)
    assert_allclose(posterior.mean(), [1.3, 2.6], atol=0.03)
    assert posterior.log_prior is None


def test_the_likelihood_is_spared_the_far_tails_of_a_heavy_prior():
    largest = []

    def watched(x):
        largest.append(np.abs(x).max())
        return log_likelihood(x)

    fit([stats.cauchy()], watched)
    assert max(largest) < 1e10


@pytest.mark.parametrize(
    ("prior", "n_dim", "hint"),
    [
        ({"x": stats.norm(0, 2), "y": (-4, 4)}, None, [[1.234, -2.345]]),
        ({"x": stats.norm(0, 2), "y": (-4, 4), "c": 7}, None, [1.234, -2.345, 7]),
        ({"x": stats.norm(0, 2), "y": (-4, 4), "c": 7}, None, [1.234, -2.345]),
        (
            lambda u: np.stack([stats.norm.ppf(u[:, 0], 0, 2), 8 * u[:, 1] - 4], axis=1),
            2,
            [stats.norm.cdf(1.234, 0, 2), (4 - 2.345) / 8],
        ),
    ],
)
def test_a_hint_leads_to_a_needle(prior, n_dim, hint):
    def needle_on_floor(x):
        return np.logaddexp(-6, stats.norm.logpdf(x[:, :2], [1.23401, -2.345], 2e-5).sum(axis=1))

    options = {"n_dim": n_dim, "max_evals": 4000, "vectorized": True, "rng": 0}
    posterior = defer.infer(needle_on_floor, prior, hints=hint, **options)
    exact = np.logaddexp(-6, stats.norm.logpdf(1.234, 0, 2) - np.log(8))
    assert posterior.log_z == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(
    ("prior", "options", "error", "message"),
    [
        ([stats.gamma], {}, TypeError, "axis 0 lacks its parameters"),
        ([stats.norm(0, -1)], {}, ValueError, "invalid parameters"),
        ([stats.norm(np.eye(2), 1)], {}, ValueError, r"shape \(2, 2\)"),
        ({"x": "uniform"}, {}, TypeError, "'x' must be"),
        ({"x": (0, 1, 2)}, {}, TypeError, "'x' must be"),
        ({"x": (0, 1), "c": np.nan}, {}, ValueError, "fixed value of axis 'c'"),
        ({"x": 1.0}, {}, ValueError, "at least one must be free"),
        ([], {}, ValueError, "1 to 100 dimensions"),
        (None, {}, TypeError, "prior must be"),
        ([(0, 1)], {"n_dim": 3}, ValueError, "n_dim is 3"),
        (lambda u: u, {}, TypeError, "needs n_dim"),
        (lambda u: None, {"n_dim": 1}, TypeError, "prior transform"),
        (lambda u: {"x": "one"}, {"n_dim": 1}, TypeError, "prior transform"),
        (lambda u: u * np.nan, {"n_dim": 1}, ValueError, r"transform gave \[nan\]"),
        ({"x": stats.expon()}, {"hints": [-1.0]}, ValueError, "outside .* axis 'x'"),
        (lambda u: u, {"n_dim": 1, "hints": [2.0]}, ValueError, "unit cube"),
        ((0, 1), {"tol": 0}, ValueError, "tol must be"),
    ],
)
def test_a_bad_prior_is_refused_before_any_evaluation(prior, options, error, message):
    with pytest.raises(error, match=message):
        fit(prior, lambda x: pytest.fail("the likelihood was called"), **options)
