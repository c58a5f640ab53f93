"""What can be asked of a Posterior, on a correlated normal."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import defer

MEAN = np.array([0.7, -1.1, 20.0])
COV = np.array([[0.25, 0.3, 0], [0.3, 1, 0.2], [0, 0.2, 4]])
SD = np.sqrt(np.diag(COV))


@pytest.fixture(scope="module")
def posterior():
    law = stats.multivariate_normal(MEAN, COV)
    prior = {"a": (-5, 5), "b": (-10, 10), "c": (0, 50), "fixed": 2.0}
    return defer.infer(
        lambda x: law.logpdf(x[:, :3]), prior, max_evals=40_000, vectorized=True, rng=0
    )


def test_the_evidence_is_under_the_normalised_prior(posterior):
    assert posterior.log_z == pytest.approx(-np.log(10 * 20 * 50), abs=3 * posterior.log_z_err)
    assert posterior.reliable
    assert not posterior.stopped_early
    assert 40_000 - 16 < posterior.n_evals <= 40_000
    assert posterior.n_eff > 10_000


def test_the_weighted_draws_are_consistent(posterior):
    assert np.exp(posterior.log_weights).sum() == pytest.approx(1, abs=1e-12)
    law = stats.multivariate_normal(MEAN, COV)
    assert_allclose(posterior.log_likelihood, law.logpdf(posterior.points[:, :3]))
    assert_allclose(posterior.log_prior, -np.log(10 * 20 * 50))


def test_moments_and_quantiles(posterior):
    assert_allclose(posterior.mean(), [*MEAN, 2], atol=0.01)
    assert_allclose(posterior.cov()[:3, :3], COV, atol=0.02)
    assert_allclose(posterior.std(), [*SD, 0], rtol=0.005)
    assert_allclose(posterior.var(), posterior.std() ** 2)
    assert_allclose(posterior.mode()[:3] / SD, MEAN / SD, atol=0.15)
    levels = np.array([0.05, 0.5, 0.9])
    expected = stats.norm.ppf(levels[:, None], MEAN, SD)
    assert_allclose(posterior.quantile(levels)[:, :3] / SD, expected / SD, atol=0.02)
    assert posterior.quantile(0.5).shape == (4,)


def test_expectations_and_probabilities(posterior):
    assert posterior.expect(lambda x: np.exp(x[:, 0])) == pytest.approx(np.exp(0.825), rel=0.003)
    assert_allclose(posterior.expect(lambda x: x), posterior.mean())
    quadrant = posterior.probability({"a": (0.7, np.inf), "b": (-1.1, np.inf)})
    assert quadrant == pytest.approx(0.25 + np.arcsin(0.6) / (2 * np.pi), abs=0.004)


def test_equal_weight_draws(posterior):
    draws = posterior.sample(rng=1)
    assert len(draws) == round(posterior.n_eff)
    assert stats.kstest(draws[:2000, 1], stats.norm(-1.1, 1).cdf).pvalue > 0.01
    assert_array_equal(posterior.sample(5, rng=2), posterior.sample(5, rng=2))
    assert posterior.sample(0).shape == (0, 4)


@pytest.mark.parametrize("dims", [["b"], ["c", "a"], [0, 1, 2]])
def test_a_marginal_is_an_approximation_of_the_posterior(posterior, dims):
    marginal = posterior.marginal(dims)
    axes = [posterior.names.index(dim) if isinstance(dim, str) else dim for dim in dims]
    assert marginal.names == tuple(posterior.names[axis] for axis in axes)
    assert marginal.log_z == pytest.approx(posterior.log_z, abs=1e-9)
    assert (abs(marginal.mean() - MEAN[axes]) < 4 * SD[axes] / posterior.n_eff**0.5).all()
    assert_allclose(marginal.std(), SD[axes], rtol=0.03)  # in 3-D the cells' width adds 2%
    entropy = stats.multivariate_normal(cov=COV[np.ix_(axes, axes)]).entropy()
    assert marginal.entropy() == pytest.approx(entropy, abs=0.025 * len(dims))


@pytest.mark.parametrize(
    ("dims", "message"), [("fixed", "is fixed"), ([0, 1, 2, 3], "one to three"), ("d", "unknown")]
)
def test_a_marginal_that_cannot_be_had_is_refused(posterior, dims, message):
    with pytest.raises(ValueError, match=message):
        posterior.marginal(dims)


def test_the_partition_is_over_the_unit_cube(posterior):
    assert_array_equal(posterior.approximation.bounds, [(0, 1)] * 3)
    assert_allclose(posterior.approximation.mean(), [0.57, 0.445, 0.4], atol=0.01)


def test_the_summary_shows_the_evidence_and_each_parameter(posterior):
    caption, header, *rows = str(posterior.summary()).splitlines()
    assert float(caption.split()[3]) == pytest.approx(-9.21, abs=0.005)
    assert header.split() == ["parameter", "mean", "std", "2.5%", "50%", "97.5%"]
    assert [row.split()[0] for row in rows] == list(posterior.names)
    # Three standard errors of the outer quantiles, from 10,000 draws.
    assert_allclose([float(x) for x in rows[2].split()[1:]], [20, 2, 16.08, 20, 23.92], atol=0.16)


def test_it_is_immutable(posterior):
    with pytest.raises(ValueError, match="read-only"):
        posterior.points[0] = 0
    with pytest.raises(AttributeError):
        posterior.log_z = 0
    posterior.mean()[:] = 0
    assert posterior.mean()[2] > 19


def test_it_survives_a_file_and_a_pickle(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.defer")
    opened = defer.load(tmp_path / "posterior.defer")
    for twin in (opened, pickle.loads(pickle.dumps(posterior)), copy.deepcopy(posterior)):
        for name in (
            "points",
            "log_weights",
            "log_likelihood",
            "log_prior",
            "log_z_err",
            "pareto_k",
        ):
            assert_array_equal(getattr(twin, name), getattr(posterior, name))
        assert repr(twin) == repr(posterior)
        assert twin.approximation.log_z == posterior.approximation.log_z
