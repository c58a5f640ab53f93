"""An earlier result as the next prior."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import defer
from densities import NORMAL, banana, normal, of_banana, of_normal, run

HEAVY, LIGHT = normal([0.3, 0.2], 0.01), normal([0.7, 0.6], 0.01)
NEAR_HEAVY = normal([0.31, 0.19], 0.02)
NEXT_LOG_Z = math.log(0.6) + normal(0, math.hypot(0.01, 0.02))([0.01, 0.01])
SQUARE = {"a": (0, 1), "b": (0, 1)}


def two_peaks(x):
    return np.logaddexp(math.log(0.6) + HEAVY(x), math.log(0.4) + LIGHT(x))


@pytest.fixture(scope="module")
def first():
    return run(two_peaks, SQUARE)


@pytest.mark.parametrize(
    "as_prior",
    [
        lambda first: first,
        lambda first: first.density,
        lambda first: {("a", "b"): first.marginal(["b", "a"])},
        lambda first: {("a", "b"): first.density.marginal(["b", "a"])},
        lambda _: defer.approximate(two_peaks, SQUARE, max_evals=20_000, vectorized=True, rng=0),
    ],
    ids=["posterior", "density", "cells by name", "density by name", "approximation"],
)
def test_each_kind_of_result(first, as_prior):
    post = run(NEAR_HEAVY, as_prior(first), n_eff=2000)
    assert (post.names, post.reliable) == (("a", "b"), True)
    assert post.log_z == pytest.approx(NEXT_LOG_Z, abs=0.03)
    assert_allclose(post.mean(), [0.302, 0.198], atol=0.001)
    heavy = np.exp(post.log_weights) > 1e-5
    assert np.median(abs(post.log_prior - two_peaks(post.points))[heavy]) < 0.05


def test_some_of_its_parameters_beside_new_ones():
    prior = {"new": (0, 2), ("c", "a"): of_normal(), "renamed": of_normal().density.marginal("b")}
    post = run(lambda p: stats.norm.logpdf(p["a"], 1, 0.5), prior, by_name=True, n_eff=2000)
    assert post.names == ("new", "c", "a", "renamed")
    assert post.log_z == pytest.approx(stats.norm.logpdf(1, 0.5, math.sqrt(1.25)), abs=0.01)
    assert_allclose(post.mean(), [1, 20, 0.9, -1], atol=0.05)


def test_vectors_fixed_and_discrete_parameters_reach_the_next_likelihood_as_before():
    def log_likelihood(p):
        assert p["slope"].shape[1:] == (2,)
        return -0.5 * np.square(p["slope"] - p["gain"][:, None]).sum(axis=1) - 0.5 * p["count"]

    prior = {"gain": 1.5, "slope": stats.norm([0, 0], 1), "count": stats.poisson(3)}
    earlier = run(log_likelihood, prior, by_name=True)
    later = run(log_likelihood, earlier, by_name=True, hints=earlier)
    both = run(lambda p: 2 * log_likelihood(p), prior, by_name=True)
    assert later.names == earlier.names
    assert earlier.log_z + later.log_z == pytest.approx(both.log_z, abs=0.06)
    assert_allclose(later.mean(), both.mean(), atol=0.06)
    assert_array_equal(later.quantile(0.5)[[0, 3]], [1.5, 1])


def test_a_curved_prior():
    post = run(lambda x: stats.norm.logpdf(x[:, 1], 1, 0.2), of_banana(), n_eff=2000)
    a = np.linspace(-6, 6, 2401)
    truth = math.log(
        (stats.norm.pdf(a) * stats.norm.pdf(1, a * a, math.hypot(0.3, 0.2))).sum() / 200
    )
    assert post.log_z == pytest.approx(truth, abs=max(4 * post.log_z_err, 0.02))
    assert post.log_z_err < 0.03
    assert np.median(abs(post.log_prior - banana(post.points))) < 0.1


def test_updates_in_a_row_end_at_the_joint_answer():
    data = np.random.default_rng(0).normal(0.5, 1, (5, 3))
    result, log_z = [stats.norm()] * 3, 0
    for row in data:
        result = run(normal(row, 1), result, n_eff=2000)
        log_z += result.log_z
    truth = stats.multivariate_normal(cov=np.eye(5) + 1).logpdf(data.T).sum()
    assert log_z == pytest.approx(truth, abs=0.03)
    assert_allclose(result.mean(), data.sum(axis=0) / 6, atol=0.02)
    assert_allclose(result.std(), 6**-0.5, rtol=0.03)


@pytest.mark.parametrize("mean", [[0.36, 0.2], [0.5, 0.4]], ids=["six sds", "between the modes"])
def test_new_data_where_there_were_no_draws_are_flagged_also_in_the_checkpoint(
    first, mean, tmp_path
):
    with pytest.warns(defer.ReliabilityWarning, match="few draws.*both likelihoods together"):
        post = run(normal(mean, 0.004), first, n_eff=2000, checkpoint=tmp_path / "run")
    opened = defer.load(tmp_path / "run")
    assert (opened.message, opened.log_z_err) == (post.message, post.log_z_err)


def test_the_error_bar_holds_the_priors_own_error():
    """A normal fitted to 300 draws is a little off, which no budget of the next run can mend."""
    misses = []
    for seed in range(8):
        prior = defer.Density.fit(NORMAL.rvs(300, random_state=seed), rng=0)
        post = run(normal(NORMAL.mean + 0.5, 1), prior, n_eff=1000)
        truth = stats.multivariate_normal(NORMAL.mean, NORMAL.cov + np.eye(3)).logpdf(
            NORMAL.mean + 0.5
        )
        misses.append((post.log_z - truth) / post.log_z_err)
        assert "only a longer earlier run" in post.message
    # The root mean square of eight standard normals lies within these 999 times in 1,000.
    assert 0.3 < np.sqrt(np.mean(np.square(misses))) < 1.9


def test_a_checkpoint_resumes_with_the_same_result_and_refuses_another(first, tmp_path):
    first.save(tmp_path / "first")
    options = {"n_eff": None, "max_evals": 4000}
    whole = run(NEAR_HEAVY, first, **options)

    def stop(state):
        if state.stage == "adapt":
            raise StopIteration

    options["checkpoint"] = tmp_path / "run"
    with pytest.warns(defer.ReliabilityWarning):
        run(NEAR_HEAVY, first, callback=stop, **options)
    assert run(NEAR_HEAVY, defer.load(tmp_path / "first"), **options).log_z == whole.log_z
    assert defer.load(tmp_path / "run", prior=first.density).posterior().log_z == whole.log_z
    assert run(normal([0.3, 0.2], 0.1), defer.load(tmp_path / "run"), n_eff=1000).reliable
    with pytest.raises(ValueError, match="another prior"):
        run(NEAR_HEAVY, run(HEAVY, SQUARE), **options)


def test_a_doubtful_result_marks_the_next():
    with pytest.warns(defer.ReliabilityWarning):
        short = run(HEAVY, SQUARE, n_eff=None, max_evals=200)
    with pytest.warns(defer.ReliabilityWarning, match="earlier result that is in doubt"):
        run(NEAR_HEAVY, short, n_eff=1000)


@pytest.mark.parametrize(
    ("as_prior", "message"),
    [
        (lambda first: first.approximation, "over the unit cube.*pass the Posterior"),
        (lambda first: {("b", "x"): first}, "has the parameters"),
        (lambda first: {("x", "y", "z"): first}, "3 names .* 2 values"),
    ],
)
def test_a_result_that_does_not_fit_is_refused(first, as_prior, message):
    with pytest.raises(ValueError, match=message):
        run(NEAR_HEAVY, as_prior(first))
