"""A quick, seeded sample of the inference benchmark."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import defer
from defer._inference.state import RunState
from problems.harder import make_harder_problem
from problems.schools import eight_schools
from problems.suite import make_problem


def fit(problem, max_evals, seed=0, **options):
    return defer.infer(
        problem.log_likelihood,
        problem.prior,
        max_evals=max_evals,
        vectorized=True,
        rng=seed,
        **options,
    )


@pytest.mark.parametrize(
    ("name", "max_evals", "limit"),
    [
        ("student_t2", 10_000, 0.015),  # four times its scatter over seeds
        ("eggbox2", 20_000, 0.01),
        ("mixture4", 10_000, 0.005),
        ("ball4", 20_000, 0.03),
        ("banana6", 50_000, 0.025),  # four times its error over seeds
        ("tilted10", 10_000, 0.005),
        ("canoe10", 30_000, 0.04),  # four times its scatter over seeds
    ],
)
def test_the_suite(name, max_evals, limit):
    problem = make_problem(name)
    posterior = fit(problem, max_evals)
    assert abs(posterior.log_z - problem.log_z) < min(limit, 4 * posterior.log_z_err)
    # Heavy tails scatter more: over seeds, by 0.02 in the canoe's means and 0.03 in the t's spread.
    atol = 0.08 if name == "canoe10" else 0.05
    assert_allclose(posterior.mean() / problem.std, problem.mean / problem.std, atol=atol)
    # One run in seven misses the far end of one banana, and up to 18% of its spread.
    rtol = {"banana6": 0.2, "student_t2": 0.12}.get(name, 0.05)
    assert_allclose(posterior.std(), problem.std, rtol=rtol)
    assert np.sort(abs(posterior.std() / problem.std - 1))[(problem.n_dim - 1) // 2] < 0.05


@pytest.mark.parametrize(
    "name", ["funnel5", "needle3", "corner6", "edge4", "flat8", "blade4", "angles3"]
)
def test_families_outside_the_suite(name):
    problem = make_harder_problem(name)
    posterior = fit(problem, 20_000)
    assert abs(posterior.log_z - problem.log_z) < min(0.02, 4 * posterior.log_z_err)


def test_each_of_four_modes_in_ten_dimensions_holds_a_quarter():
    posterior = fit(make_problem("loggamma10"), 100_000)
    halves = [(0, 0.5), (0.5, 1)]
    shares = [posterior.probability({0: first, 1: second}) for first in halves for second in halves]
    assert_allclose(shares, 0.25, atol=0.02)
    assert abs(posterior.log_z) < min(3 * posterior.log_z_err, 0.02)


def test_eight_schools():
    problem = eight_schools()
    posterior = defer.infer(
        problem.log_likelihood, problem.prior, max_evals=20_000, vectorized=True, rng=0
    )
    assert posterior.log_z == pytest.approx(problem.log_z, abs=0.01)
    assert_allclose(posterior.mean()[:2], problem.mean, atol=0.1)


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_the_error_bar_is_neither_too_small_nor_far_too_large():
    scores = []
    for seed in range(16):
        problem = make_problem("student_t4", seed)
        posterior = fit(problem, 2500, seed)
        scores.append((posterior.log_z - problem.log_z) / posterior.log_z_err)
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_constant_likelihood_is_its_own_evidence():
    posterior = defer.infer(lambda x: -3.0, [(0, 2), (5, 9)], max_evals=2000, rng=0)
    assert abs(posterior.log_z + 3) < 3 * posterior.log_z_err < 0.03


def test_a_likelihood_beyond_any_fit_ends_flagged():
    with pytest.warns(defer.ReliabilityWarning):
        defer.infer(lambda x: 1e300 * x[:, 0], [(0, 1)] * 2, max_evals=2000, vectorized=True, rng=1)


def test_tol_ends_the_run_well_within_its_budget():
    problem = make_problem("mixture4")
    posterior = fit(problem, 10**7, tol=0.005)
    assert posterior.n_evals < 20_000
    assert posterior.n_eff > 1500
    assert abs(posterior.log_z - problem.log_z) < 4 * posterior.log_z_err < 4 * 0.005
    assert not posterior.stopped_early


def test_a_fine_tol_takes_more_rounds():
    problem, stages = make_problem("student_t2"), []
    posterior = fit(problem, 10**6, tol=3e-4, callback=lambda state: stages.append(state.stage))
    assert "explore" in stages[stages.index("measure") :]
    assert abs(posterior.log_z - problem.log_z) < 4 * posterior.log_z_err < 4 * 3e-4


@pytest.mark.parametrize("max_evals", [1, 2, 159, 161, 200, 333, 1001])
@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_any_budget_holds(max_evals):
    problem, calls = make_problem("student_t4"), []

    def counted(x):
        calls.append(len(x))
        return problem.log_likelihood(x)

    posterior = defer.infer(counted, problem.prior, max_evals=max_evals, vectorized=True, rng=0)
    assert max_evals - 16 < sum(calls) == posterior.n_evals <= max_evals
    assert not posterior.reliable or abs(posterior.log_z - problem.log_z) < 4 * posterior.log_z_err
    assert not posterior.reliable or max_evals > 300
    assert posterior.sample(3).shape == (3, 4)


def test_a_long_tail_on_one_axis_is_covered():
    problem = make_problem("student_t10")
    run = defer.Inference(problem.prior, max_evals=20_000, rng=0)
    run.run(problem.log_likelihood, vectorized=True)
    far_out = problem.mean + 15 * np.diag(problem.std)
    proposal = run._job._engine.data.recall(RunState).baseline.proposal
    log_proposals = proposal.log_density(special.ndtri(far_out.T))
    # Over seeds, the largest of these log weights is 2.6 with a scatter of 2.5.
    assert (problem.log_likelihood(far_out) - log_proposals < problem.log_z + 10).all()


@pytest.mark.parametrize("centre", [-3e4, 2e7, 5e13, 1e15])
def test_data_far_out_in_a_heavy_tail(centre):
    def far_out(x):
        return stats.norm.logpdf(x, [centre, 0], [0.04 * abs(centre), 1]).sum(axis=1)

    prior = [stats.cauchy(), (-10, 10)]
    posterior = defer.infer(far_out, prior, max_evals=5000, vectorized=True, rng=0)
    assert posterior.log_z == pytest.approx(stats.cauchy.logpdf(centre) - np.log(20), abs=0.02)
