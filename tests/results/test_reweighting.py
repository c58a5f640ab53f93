"""A further likelihood or another prior, against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import defer
from normal_models import FIRST, PRIOR, Model, assert_covered, assert_near, run_of, runs_of
from posteriors import with_modes

FURTHER = Model((0.4,), (0.7,))


def in_a_box(prior, **options):
    return defer.infer(FIRST, prior, max_evals=3000, vectorized=True, rng=0, **options)


@pytest.fixture(scope="module")
def boxed():
    return in_a_box({"x": (-4, 4), "y": (0, 4)})


@pytest.mark.parametrize(
    ("change", "model"),
    [
        ({"log_factor": FURTHER}, FIRST * FURTHER),
        ({"prior": [stats.norm(0, 0.6)] * 2}, FIRST._replace(prior_sd=0.6)),
        (
            {"log_factor": FURTHER, "prior": [stats.norm(0, 50)] * 2},
            (FIRST * FURTHER)._replace(prior_sd=50),
        ),
    ],
    ids=["likelihood", "prior", "both"],
)
def test_the_evidence_its_error_and_the_posterior(change, model):
    posts = [post.reweight(**change) for post in runs_of(FIRST)]
    assert_covered([(post.log_z, post.log_z_err) for post in posts], model.log_z)
    assert_covered([(post.information, post.information_err) for post in posts], model.information)
    for post in posts:
        assert_near(post, model.log_z)
        noise = 4 * model.posterior.std() / math.sqrt(post.n_eff)
        assert_allclose(post.mean(), model.posterior.mean(), atol=noise)
        assert_allclose(post.log_likelihood, model(post.points))
        assert post.best_fit[1] == pytest.approx(model(post.best_fit[0]))


def test_a_factor_by_name_as_values_or_as_a_condition():
    post = run_of(FIRST)
    by_name = post.reweight(lambda p: -(p["x"] ** 2), by_name=True)
    assert by_name.log_z == post.reweight(-(post["x"] ** 2)).log_z
    assert by_name.log_z == post.reweight(lambda _: -(post["x"] ** 2)).log_z
    half = post.reweight(post["x"] > 0)
    assert_near(half, FIRST.log_z - math.log(2))
    assert half["x"].min() > 0
    assert half.best_fit[0][0] > 0
    shifted = post.reweight(lambda x: np.full(len(x), -1e12))
    assert_allclose(shifted.log_weights, post.log_weights)


def test_the_result_has_its_own_density_and_survives_a_file(tmp_path):
    post, law = run_of(FIRST).reweight(FURTHER), (FIRST * FURTHER).posterior
    post.save(tmp_path / "new.defer")
    loaded = defer.load(tmp_path / "new.defer")
    assert (repr(loaded), loaded.information_err) == (repr(post), post.information_err)
    assert loaded.density.logpdf([0.2, 0.3]) == pytest.approx(law.logpdf([0.2, 0.3]).sum(), abs=0.1)
    assert_near(loaded.reweight(lambda x: -FURTHER(x)), FIRST.log_z)
    with pytest.raises(ValueError, match="no cells on the unit cube"):
        loaded.approximation  # noqa: B018


@pytest.mark.parametrize("mean", [2.5, 4.0])
def test_a_factor_far_out_in_the_tail_is_flagged_and_serves_as_hints(mean):
    far = Model((mean,), (0.3,))
    with pytest.warns(defer.ReliabilityWarning, match="with this result as hints"):
        post = run_of(FIRST).reweight(far)
    assert not post.reliable
    with pytest.warns(defer.ReliabilityWarning, match="comes from an unreliable result"):
        post.reweight(lambda x: -far(x))
    again = defer.infer(FIRST * far, PRIOR, hints=post, max_evals=3000, vectorized=True, rng=0)
    assert_near(again, (FIRST * far).log_z)


def test_a_narrower_prior_moves_the_edges(boxed):
    post = boxed.reweight(prior={"y": (0, 2), "x": (0, 3)})
    assert_near(post, math.log((stats.norm.cdf(6) - 0.5) * (stats.norm.cdf(4) - 0.5) / 6))
    assert post.hdi("x")[0, 0] == 0
    assert post.mode().min() >= 0


@pytest.mark.parametrize("y", [(-1, 4), (0, 40), stats.norm(), defer.flat(0)])
def test_a_prior_that_reaches_beyond_the_old_is_flagged(boxed, y):
    with pytest.warns(defer.ReliabilityWarning, match="reaches beyond the old, most of all in 'y'"):
        assert not boxed.reweight(prior={"x": (-4, 4), "y": y}).reliable


def test_a_tail_that_barely_passes_the_old_range_is_no_fault(boxed):
    post = boxed.reweight(prior={"x": stats.norm(0, 0.7), "y": (0, 4)})
    assert_near(post, stats.norm.logpdf(0, 0, math.hypot(0.7, 0.5)) + math.log(0.5 / 4))


def test_dropping_an_order_reaches_beyond_the_old_prior():
    ordered = in_a_box({"m": defer.ordered((-4, 4), 2)})
    with pytest.warns(defer.ReliabilityWarning, match="reaches beyond the old"):
        ordered.reweight(prior={"m": [(-4, 4)] * 2})
    assert_near(ordered.reweight(prior={"m": defer.ordered((-3, 3), 2)}), -math.log(36))


def test_a_transform_of_separate_parameters_can_be_replaced():
    post = in_a_box(lambda u: stats.norm.ppf(u, 0, 5), n_dim=2)
    assert_near(post.reweight(prior=[stats.norm(0, 0.6)] * 2), FIRST._replace(prior_sd=0.6).log_z)
    mixed = in_a_box(lambda u: (8 * u - 4) @ [[1, 1], [1, -1]], n_dim=2)
    with pytest.raises(ValueError, match="does not know the density of its prior"):
        mixed.reweight(prior=PRIOR)


def test_an_earlier_result_as_the_new_prior():
    post = run_of(FIRST).reweight(prior=run_of(FURTHER))
    assert_near(post, (FIRST * FURTHER).log_z - FURTHER.log_z)


def test_modes_get_their_new_shares():
    post = with_modes([0.8, 0.2]).reweight(lambda x: np.where(x[:, 0] > 10, math.log(16), 0))
    assert [math.exp(mode.log_z + 5) for mode in post.by_mode()] == pytest.approx([3.2, 0.8])
    assert post.by_mode()[0].mean()[0] == pytest.approx(20)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({}, TypeError, "needs a log_factor, a prior, or both"),
        ({"log_factor": [0.0]}, ValueError, "one real number or boolean a point"),
        ({"log_factor": lambda x: np.log(x[:, 0])}, ValueError, "log_factor is nan at"),
        ({"log_factor": lambda x: x[:, 0] > 1e9}, ValueError, "no mass is left"),
        ({"log_factor": lambda p: p["x"]}, IndexError, "by_name=True"),
        ({"prior": lambda u: u}, TypeError, "transform has no density"),
        ({"prior": {"x": (0, 1)}}, ValueError, "must be whole"),
        ({"prior": {"x": (0, 1), "z": (0, 1)}}, ValueError, "must be whole"),
        ({"prior": {"x": (0, 1), "y": 0.0}}, ValueError, "'y' must stay free"),
        ({"prior": {"x": (0, 1), "y": stats.poisson(1)}}, ValueError, "'y' is discrete"),
    ],
)
def test_reweight_names_what_is_wrong(change, error, message):
    with pytest.raises(error, match=message):
        run_of(FIRST).reweight(**change)
