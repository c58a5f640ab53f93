"""Each diagnostic, on a run that should fail it."""

import re

import numpy as np
import pytest
from scipy import special, stats

import defer
from problems.harder import make_harder_problem
from problems.suite import make_problem


def flagged(message, function, prior, **options):
    with pytest.warns(defer.ReliabilityWarning, match=message) as caught:
        posterior = defer.infer(function, prior, vectorized=True, rng=0, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert not posterior.reliable
    assert posterior.message == str(caught[0].message)
    assert "NOT RELIABLE" in repr(posterior)
    return posterior


def bell(x):
    return stats.norm.logpdf(x, 0.4, 0.05).sum(axis=1)


def test_a_small_effective_sample():
    problem = make_problem("shells5")
    flagged("effective sample size", problem.log_likelihood, problem.prior, max_evals=3000)


def test_heavy_tailed_weights():
    noise = np.random.default_rng(0)
    posterior = flagged(
        "noisy", lambda x: bell(x) + noise.exponential(1.0, len(x)), (0, 1), max_evals=6000
    )
    assert posterior.pareto_k > 0.55


def test_stages_that_disagree():
    stages = ["explore"]
    flagged(
        "stages disagree",
        lambda x: bell(x) - (stages[-1] == "measure"),
        (0, 1),
        max_evals=6000,
        callback=lambda state: stages.append(state.stage),
    )


def test_modes_found_by_luck():
    problem = make_harder_problem("modes5")
    flagged("many separate modes", problem.log_likelihood, problem.prior, max_evals=4000)


def test_no_mass():
    posterior = flagged("no mass", lambda x: np.full(len(x), -np.inf), (0, 1), max_evals=500)
    assert (posterior.log_z, posterior.log_z_err, posterior.n_eff) == (-np.inf, np.inf, 0)
    for query in (posterior.sample, posterior.mean, posterior.mode):
        with pytest.raises(ValueError, match="no mass"):
            query()


@pytest.mark.parametrize(("prior", "peak"), [(stats.norm.ppf, 9), (stats.norm(), -45)])
def test_mass_beyond_what_the_prior_resolves(prior, peak):
    def far_out(x):
        return stats.norm.logpdf(x[:, 0], peak, 0.1)

    flagged("presses against", far_out, prior, n_dim=1, max_evals=5000)


@pytest.mark.parametrize(("low", "width"), [(0, 1), (5, 2), (-1e3, 2)])
def test_mass_within_a_float_of_a_bound(low, width):
    def diverging(x):
        return stats.beta.logpdf(x[:, 0], 2, 0.1, low, width)

    flagged("floats can resolve", diverging, (low, low + width), max_evals=10_000)


def test_a_discrete_value_on_its_bound_is_no_fault():
    def log_likelihood(x):
        return 3 * x[:, 0] + stats.norm.logpdf(x[:, 1], 7, 0.1)

    prior = [stats.bernoulli(0.3), stats.norm()]
    posterior = defer.infer(log_likelihood, prior, max_evals=5000, vectorized=True, rng=0)
    log_z = np.log(0.7 + 0.3 * np.exp(3)) + stats.norm.logpdf(7, 0, np.hypot(1, 0.1))
    assert posterior.reliable and posterior.log_z == pytest.approx(log_z, abs=0.05)


def test_a_prior_that_piles_up_at_its_bounds_is_no_fault():
    prior = stats.beta(0.05, 0.05)
    posterior = defer.infer(lambda x: x[0], prior, max_evals=5000, rng=0)
    assert posterior.log_z == pytest.approx(np.log(special.hyp1f1(0.05, 0.1, 1)), abs=0.01)


@pytest.mark.parametrize("offset", [1e300, 1e16, -1e18])
def test_an_offset_that_swallows_the_likelihood(offset):
    flagged("rounding has erased", lambda x: bell(x) + offset, [(0, 1)] * 2, max_evals=3000)


@pytest.mark.parametrize("max_evals", [50, 150])
def test_a_budget_too_small(max_evals):
    flagged("budget is too small", bell, [(0, 1)] * 2, max_evals=max_evals)


def test_a_tol_out_of_reach():
    posterior = flagged("not yet below tol", bell, (0, 1), max_evals=2000, tol=1e-8)
    assert posterior.log_z == pytest.approx(0, abs=4 * posterior.log_z_err)


@pytest.mark.parametrize("stage", ["explore", "adapt"])
def test_a_run_stopped_before_it_measures(stage):
    def stop(state):
        if state.stage == stage and state.n_evals > 60 * (stage == "explore"):
            raise StopIteration

    posterior = flagged("stopped before", bell, (0, 1), max_evals=5000, callback=stop)
    assert posterior.stopped_early
    assert posterior.log_z == pytest.approx(0, abs=0.2)


def test_a_crowd_is_flagged_though_no_mode_holds_much_of_its_mass():
    centres = np.random.default_rng(0).uniform(0.1, 0.9, (300, 3))

    def log_density(x):
        squares = np.square(x).sum(axis=1)[:, None] - 2 * x @ centres.T + np.square(centres).sum(1)
        return -0.5 * squares.min(axis=1) / 0.003**2

    flagged("many separate modes", log_density, [(0, 1)] * 3, max_evals=60_000)


@pytest.mark.parametrize("n_dim", [1, 2, 4])
def test_the_budget_that_is_advised_is_enough(n_dim):
    def run(max_evals, seed):
        options = {"max_evals": max_evals, "vectorized": True, "rng": seed}
        return defer.infer(
            lambda x: -0.5 * np.square((x - 0.4) / 0.03).sum(axis=1), [(0, 1)] * n_dim, **options
        )

    with pytest.warns(defer.ReliabilityWarning, match="budget is too small"):
        advised = int(re.search(r"max_evals to (\d+) or more", run(100, 0).message)[1])
    assert all(run(advised, seed).reliable for seed in range(3))


def test_nothing_but_a_floor_for_forbidden_points():
    flagged("looks like a floor", lambda x: np.full(len(x), -1e10), [(0, 1)] * 3, max_evals=2000)


def test_a_run_of_few_effective_draws_calls_its_evidence_a_lower_bound_and_suspects_no_floor():
    posterior = flagged(
        "lower bound", lambda x: 1e4 * np.sin(300 * x).sum(1), [(0, 1)] * 6, max_evals=400
    )
    assert "repeated" not in posterior.message
