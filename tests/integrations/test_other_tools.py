"""Models in the style of each peer's first tutorial, with only the call changed."""

import functools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import defer

infer = functools.partial(defer.infer, max_evals=6000, rng=0)


def assert_evidence(post, truth):
    assert post.reliable
    assert post.log_z_err < 0.02
    assert abs(post.log_z - truth) < 4 * post.log_z_err + 1e-3


def von_mises_evidence(concentration):
    return math.log(special.i0(concentration))


class TestDynesty:
    def test_a_correlated_normal(self):
        cov = np.full((3, 3), 0.9) + 0.1 * np.eye(3)
        precision, log_norm = np.linalg.inv(cov), -0.5 * np.linalg.slogdet(2 * np.pi * cov)[1]

        def loglike(x):
            return log_norm - 0.5 * x @ precision @ x

        def ptform(u):
            return 16 * u - 8

        post = infer(loglike, ptform, n_dim=3)
        assert_evidence(post, -3 * math.log(16))
        np.testing.assert_allclose(post.cov(), cov, atol=0.1)

    def test_a_transform_that_edits_its_argument_with_a_blob_and_a_periodic_index(self):
        def loglike(x):
            return stats.norm.logpdf(1, x[0]) + 9 * np.cos(x[1]), np.array([x[0] ** 2, -x[1]])

        def ptform(u):
            u[0] = special.ndtri(u[0])
            u[1] *= 2 * np.pi
            return u

        post = infer(loglike, ptform, n_dim=2, blobs=True, periodic=[1])
        assert_evidence(post, stats.norm.logpdf(1, scale=math.sqrt(2)) + von_mises_evidence(9))
        np.testing.assert_allclose(post.blobs.T, [post.points[:, 0] ** 2, -post.points[:, 1]])


class TestNautilus:
    @staticmethod
    def likelihood(params):
        x = np.stack([params[key] for key in "abc"], axis=-1)
        return stats.multivariate_normal.logpdf(x, cov=0.25 * np.eye(3))

    LOG_Z = -2 * math.log(8) + stats.norm.logpdf(0, scale=math.hypot(2, 0.5))
    DISTS = (("a", (-4, 4)), ("b", (-4, 4)), ("c", stats.norm(0, 2)), ("fixed", 7.0))

    @pytest.mark.parametrize("vectorized", [False, True])
    def test_a_likelihood_of_a_dict(self, vectorized):
        post = infer(self.likelihood, dict(self.DISTS), by_name=True, vectorized=vectorized)
        assert_evidence(post, self.LOG_Z)

    def test_its_own_prior_with_a_tied_parameter(self):
        prior = pytest.importorskip("nautilus").Prior()
        for key, dist in (*self.DISTS, ("twin", "a")):
            prior.add_parameter(key, dist=dist)
        post = infer(self.likelihood, prior, by_name=True, vectorized=True)
        assert_evidence(post, self.LOG_Z)
        np.testing.assert_array_equal(post.points[:, -1], post.points[:, 0])

    def test_a_transform_to_a_dict_with_several_blobs_and_a_goal(self):
        def prior(u):
            return {"a": 8 * u[0] - 4, "b": 8 * u[1] - 4}

        def likelihood(params):
            squared = params["a"] ** 2 + params["b"] ** 2
            return -2 * squared, squared, params["a"]

        post = infer(likelihood, prior, n_dim=2, by_name=True, blobs=True, n_eff=1000)
        assert post.n_eff >= 1000
        assert post.log_z == pytest.approx(math.log(math.pi / 2 / 64), abs=0.05)
        np.testing.assert_allclose(post.blobs.T, [(post.points**2).sum(axis=1), post.points[:, 0]])


class TestEmcee:
    def test_a_line_whose_errors_are_too_small(self):
        rng = np.random.default_rng(4)
        x, yerr = np.linspace(-1, 1, 30), np.full(30, 0.2)
        y = 1 - 2 * x + rng.normal(0, 0.4, 30)

        def log_likelihood(theta, x, y, yerr):
            slope, level, log_factor = theta
            variance = yerr**2 * np.exp(2 * log_factor)
            return -0.5 * np.sum((y - slope * x - level) ** 2 / variance + np.log(variance))

        def log_prior(theta):
            slope, level, log_factor = theta
            return 0.0 if -5 < slope < 1 and -2 < level < 4 and -1 < log_factor < 2 else -np.inf

        def log_probability(theta, x, y, yerr):
            lp = log_prior(theta)
            return lp + log_likelihood(theta, x, y, yerr) if np.isfinite(lp) else -np.inf

        # A flat log prior of zero adds nothing, so the log probability can go in as it is.
        function = functools.partial(log_probability, x=x, y=y, yerr=yerr)
        post = infer(function, [(-5, 1), (-2, 4), (-1, 2)])

        best = np.polyfit(x, y, 1)

        def over_the_line(log_factor):
            volume = 2 * math.pi * (0.2 * math.exp(log_factor)) ** 2 / math.sqrt(30 * x @ x)
            return volume * math.exp(log_likelihood([*best, log_factor], x, y, yerr))

        assert_evidence(post, math.log(integrate.quad(over_the_line, -1, 2)[0] / (6 * 6 * 3)))
        np.testing.assert_allclose(post.mean()[:2], best, atol=0.01)

    def test_named_parameters_and_a_blob_that_is_none_where_forbidden(self):
        def log_prob(params):
            if params["low"] > params["high"]:
                return -np.inf, None
            return -0.5 * (params["low"] ** 2 + params["high"] ** 2), params["high"] - params["low"]

        post = infer(log_prob, [(-6, 6)] * 2, names=["low", "high"], by_name=True, blobs=True)
        assert_evidence(post, math.log(math.pi / 144))
        assert np.exp(post.log_weights) @ post.blobs == pytest.approx(2 / math.sqrt(math.pi), 0.05)


class TestUltraNest:
    @pytest.mark.parametrize("vectorized", [False, True])
    def test_a_sine_with_a_wrapped_phase_and_a_derived_parameter(self, vectorized):
        t = np.arange(40) / 40
        y = 3 * np.sin(2 * np.pi * t) + 1

        def transform(cube):
            amplitude, phase = 10 ** (2 * cube[..., 0] - 1), 2 * np.pi * cube[..., 1]
            return np.stack([amplitude, phase, 10 * cube[..., 2] - 5, amplitude**2], axis=-1)

        def loglike(params):
            amplitude, phase, offset, _ = params.T[..., None]
            misfit = y - amplitude * np.sin(2 * np.pi * t + phase) - offset
            return -0.5 * (misfit**2).sum(axis=-1)

        names = ["amplitude", "phase", "offset"]
        post = infer(
            loglike,
            transform,
            n_dim=len(names),
            names=[*names, "power"],
            periodic=[False, True, False],
            vectorized=vectorized,
        )

        def over_phase_and_offset(a):  # times the prior of the amplitude
            return math.exp(-10 * (a - 3) ** 2) * special.i0e(60 * a) / (a * math.log(100))

        mass = integrate.quad(over_phase_and_offset, 1, 5)[0] * math.sqrt(2 * math.pi / 40) / 10
        assert_evidence(post, math.log(mass))
        assert list(post.names) == [*names, "power"]
        np.testing.assert_allclose(post.points[:, 3], post.points[:, 0] ** 2)
