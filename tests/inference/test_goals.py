"""A run spends what its goal needs, and less if it is given an earlier result."""

import re

import numpy as np
import pytest
from scipy import special, stats

import defer
from defer._inference.goal import Goal
from defer._inference.outline import round_size
from rounds import new_context

N_DIM = 7
PRIOR = [(-5, 5)] * N_DIM
LAW = stats.multivariate_normal(np.linspace(-1, 1, N_DIM), 0.01 * (np.eye(N_DIM) + 0.7))
LOG_Z = -N_DIM * np.log(10)


def fit(log_likelihood=LAW.logpdf, prior=PRIOR, **options):
    return defer.infer(log_likelihood, prior, vectorized=True, **{"rng": 0, **options})


def assert_right(posterior, log_z=LOG_Z):
    assert posterior.reliable
    assert abs(posterior.log_z - log_z) < min(4 * posterior.log_z_err, 0.1)


@pytest.fixture(scope="module")
def earlier():
    return fit(max_evals=20_000, rng=1)


def test_one_expected_mode_takes_a_few_hundred_evaluations_a_dimension():
    assert_right(posterior := fit(tol=0.1, smallest_basin=1))
    assert posterior.n_evals <= 300 * (N_DIM + 1)
    assert "cannot rule out other modes" in posterior.message


def test_without_smallest_basin_a_goal_still_waits_for_a_search():
    assert_right(posterior := fit(tol=0.1))
    assert 1500 * N_DIM < posterior.n_evals < 2500 * N_DIM
    assert posterior.smallest_basin < 0.01 and posterior.n_eff > 1500


def test_smallest_basin_is_a_goal_by_itself_and_can_be_lowered():
    run = defer.Inference(PRIOR, smallest_basin=0.05, rng=0)
    first = run.run(LAW.logpdf, vectorized=True)
    second = run.run(LAW.logpdf, vectorized=True, smallest_basin=5e-4)
    assert_right(first), assert_right(second)
    assert second.smallest_basin <= 5e-4 < first.smallest_basin <= 0.05
    assert second.n_evals < 50_000


def test_a_smallest_basin_out_of_reach_is_flagged():
    with pytest.warns(defer.ReliabilityWarning, match="not yet for smallest_basin=1e-06"):
        fit(smallest_basin=1e-6, max_evals=5000)


@pytest.mark.parametrize("share", [0, -1, 1.5, np.nan, "all"])
def test_a_smallest_basin_that_is_no_share_is_refused(share):
    with pytest.raises((ValueError, TypeError), match="smallest_basin"):
        defer.Inference(PRIOR, smallest_basin=share)


@pytest.mark.parametrize("seed", range(3))
def test_a_run_of_one_round_keeps_the_draws_that_it_needs(seed):
    posterior = fit(
        lambda x: stats.norm.logpdf(x[:, 0], 1, 0.2), PRIOR[:1], max_evals=400, rng=seed
    )
    assert_right(posterior, -np.log(10))


def test_a_small_budget_passes_if_its_draws_are_sound():
    assert_right(posterior := fit(max_evals=200 * (N_DIM + 1)))
    assert posterior.smallest_basin > 0.02
    assert re.search("cannot rule out other modes|may have been missed", posterior.message)


@pytest.mark.parametrize("kind", ["posterior", "density", "chain", "loaded"])
def test_a_warm_start_begins_by_measuring(earlier, kind, tmp_path):
    earlier.save(tmp_path / "earlier.defer")
    hints = {
        "posterior": lambda: earlier,
        "density": lambda: earlier.density,
        "chain": lambda: LAW.rvs(3000, 0),
        "loaded": lambda: defer.load(tmp_path / "earlier.defer"),
    }[kind]()
    assert_right(posterior := fit(tol=0.1, smallest_basin=1, hints=hints))
    assert posterior.n_evals <= 500


def test_the_search_of_the_same_model_is_not_made_again(earlier):
    assert_right(posterior := fit(tol=0.3, hints=earlier))
    assert posterior.n_evals <= 500


@pytest.mark.parametrize("shift", [0.05, 0.5, 3])
def test_a_model_that_has_moved_is_measured_without_bias(earlier, shift):
    assert_right(
        fit(lambda x: LAW.logpdf(x - shift) + 1, tol=0.05, smallest_basin=1, hints=earlier),
        LOG_Z + 1,
    )


def test_a_model_that_has_gained_a_mode_is_searched_again(earlier):
    def two_modes(x):
        return special.logsumexp([LAW.logpdf(x), LAW.logpdf(x + 3)], axis=0)

    assert_right(fit(two_modes, tol=0.1, hints=earlier), LOG_Z + np.log(2))


def test_a_warm_start_under_another_prior_with_a_new_parameter():
    names = [f"x{axis}" for axis in range(N_DIM)]
    earlier = fit(prior=dict(zip(names, PRIOR, strict=True)), tol=0.05, smallest_basin=1)
    prior = {"new": stats.norm()} | dict.fromkeys(names, (-2, 2))
    posterior = fit(
        lambda x: LAW.logpdf(x[:, 1:]) + x[:, 0], prior, tol=0.05, smallest_basin=1, hints=earlier
    )
    assert_right(posterior, 0.5 - N_DIM * np.log(4))


def test_a_warm_start_and_its_goal_survive_a_checkpoint(earlier, tmp_path):
    run = defer.Inference(PRIOR, tol=0.01, smallest_basin=0.05, hints=earlier, rng=0)
    run.tell(LAW.logpdf(run.ask(50)))
    run.save(tmp_path / "run.defer")
    resumed = defer.load(tmp_path / "run.defer").run(LAW.logpdf, vectorized=True)
    assert resumed.log_z == run.run(LAW.logpdf, vectorized=True).log_z
    assert resumed.smallest_basin <= 0.05


@pytest.mark.parametrize(("has_gap", "size"), [(False, 60_000), (True, 30_000)])
def test_a_long_run_with_a_gap_keeps_a_round_in_hand(has_gap, size):
    (context := new_context(3)).ledger.n_evals = 40_000
    assert round_size(Goal(100_000), context, has_gap) == size


@pytest.mark.parametrize("datum", [-6.5, 6.5])
def test_a_warm_start_far_in_the_priors_tail_loses_no_draws(datum):
    model = lambda x: stats.norm.logpdf(x[:, 0], datum, 0.2), [stats.norm()]
    posterior = fit(*model, hints=fit(*model, max_evals=1000), tol=0.02, smallest_basin=1)
    assert_right(posterior, stats.norm.logpdf(datum, 0, np.hypot(1, 0.2)))


def test_parameters_that_the_data_say_nothing_of_cost_little():
    def log_likelihood(x):
        return LAW.logpdf(x[:, :N_DIM])

    posterior = fit(log_likelihood, PRIOR + [(0, 1)] * 25, tol=0.1, smallest_basin=1)
    assert_right(posterior)
    assert posterior.n_evals < 300 * (N_DIM + 25 + 1)


def test_steps_as_wide_as_the_budget_still_leave_turns_to_learn():
    def log_likelihood(x):
        return -abs(x - 0.5).sum(axis=1) / 0.01

    posterior = fit(log_likelihood, [(0, 1)] * 3, max_evals=5000, batch_size=5000)
    assert_right(posterior, 3 * np.log(0.02))
