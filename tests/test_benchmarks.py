"""The benchmark problems state true answers, and the studies run, resume and report."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import examples
import pages
import run
import store
from measure import Estimate, Target, afresh, measure
from methods import METHODS
from problems.schools import SCHOOL_EFFECTS, SCHOOL_ERRORS, eight_schools
from problems.suite import SHIFTED, SUITE, make_problem
from scores import Scores
from studies import report, suite

INDEPENDENT_LOG_Z = {
    "eggbox2": 235.85594,
    "mixture4": np.log(3.5),
    "ball4": np.log(np.pi**2 / 2 * 0.25**4),
    "shells5": -5.673601,
}


@pytest.fixture
def scratch_results(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "BENCHMARKS", tmp_path)
    return tmp_path / "quick"


@pytest.mark.parametrize("name", INDEPENDENT_LOG_Z)
def test_log_z_matches_known_values(name):
    assert make_problem(name).log_z == pytest.approx(INDEPENDENT_LOG_Z[name], abs=1e-5)


def covering_proposals(name, problem):
    """Distributions whose even mixture covers the problem, built without its `log_z`."""
    n_dim, family = problem.n_dim, name.rstrip("0123456789")
    if family.endswith(("cigar", "canoe")):
        centre = problem.log_likelihood.keywords["centre"]
        shapes = [(0.01, 0.99), (0.01, 0.95), (0.02, 0.6), (0.08, 0)]
        covs = [var * (rho + (1 - rho) * np.eye(n_dim)) for var, rho in shapes]
        return [stats.multivariate_normal(centre, cov) for cov in covs]
    if family == "tilted":
        whitening = problem.log_likelihood.keywords["whitening"]
        cov = 1.2 * np.linalg.inv(whitening @ whitening.T)
        return [stats.multivariate_normal(problem.mean, cov)]
    if family == "mixture":
        centres = [[0.6326, 0.7401, 0.7232, 0.2471], [0.5139, 0.4667, 0.3777, 0.7995]]
        return [stats.multivariate_normal(centre, 0.025**2) for centre in centres]
    return [stats.multivariate_t(problem.mean, np.diag(problem.std**2), df=3)]


# Three of the suite are too thin for so simple a proposal; fewer dimensions test the same code.
STAND_INS = {"banana6": "banana2", "loggamma10": "loggamma5", "shells5": "shells3"}


@pytest.mark.parametrize("name", [STAND_INS.get(name, name) for name in SUITE + SHIFTED])
def test_stated_answers_agree_with_importance_sampling(name):
    problem, rng, n = make_problem(name), np.random.default_rng(0), 40_000
    proposals = covering_proposals(name, problem)
    points = [each.rvs(n, random_state=rng) for each in proposals]
    points = np.concatenate([*points, rng.random((n, problem.n_dim))])
    n_drawn = len(points)
    points = points[((points > 0) & (points < 1)).all(axis=1)]
    proposal = (1 + sum(each.pdf(points) for each in proposals)) / (len(proposals) + 1)
    log_values = problem.log_likelihood(points)
    weights = np.exp(log_values - problem.log_z) / proposal / n_drawn
    error = np.sqrt(weights @ weights)
    assert error < 0.15
    assert weights.sum() == pytest.approx(1, abs=4 * error)

    weights /= weights.sum()
    np.testing.assert_allclose((weights @ points - problem.mean) / problem.std, 0, atol=5 * error)
    std = np.sqrt(weights @ (points - problem.mean) ** 2)
    np.testing.assert_allclose(std, problem.std, rtol=6 * error)
    surprise = np.where(weights > 0, problem.log_z - log_values, problem.entropy) - problem.entropy
    assert abs(weights @ surprise) <= 4 * np.linalg.norm(weights * surprise) + 1e-12


@pytest.mark.parametrize("name", ["nothing4", "tilted", "mixture3", "banana5"])
def test_unknown_problems_are_refused(name):
    with pytest.raises(ValueError, match="must be"):
        make_problem(name)


def test_eight_schools_reference_follows_from_the_model():
    problem, n = eight_schools(), 400
    # Given tau, the effects are jointly normal.
    taus = problem.prior["tau"].ppf((np.arange(n) + 0.5) / n)
    covs = [25 + np.diag(SCHOOL_ERRORS**2 + tau**2) for tau in taus]
    log_values = [stats.multivariate_normal.logpdf(SCHOOL_EFFECTS, cov=cov) for cov in covs]
    assert special.logsumexp(log_values, b=1 / n) == pytest.approx(problem.log_z, abs=1e-4)

    rng = np.random.default_rng(0)
    draws = np.column_stack(
        [each.rvs(100_000, random_state=rng) for each in problem.prior.values()]
    )
    log_z = special.logsumexp(problem.log_likelihood(draws), b=1 / len(draws))
    assert log_z == pytest.approx(problem.log_z, abs=0.02)


def test_forecast_likelihood_and_prediction_belong_to_one_joint_density():
    example = examples.load("spectral_mixture")
    years, passengers = example.load_series()
    theta = np.array([0.12, 0.01, 1.0, 0.05, 0.003, 2.0, 0.05, 0.002, 0.3, 1.0])
    model = example.SpectralMixture(years, passengers)
    trend, cov = model._trend_and_covariance(theta, model.n_train + 1)
    joint = stats.multivariate_normal.logpdf(np.log(passengers[: len(trend)]), trend, cov)
    means, sds = model.forecast(theta[None])
    next_month = stats.norm.logpdf(np.log(passengers[model.n_train]), means[0, 0], sds[0, 0])
    assert model.log_likelihood(theta) + next_month == pytest.approx(joint)


def test_own_time_leaves_out_the_density_and_a_limit_keeps_earlier_answers():
    def slow_density(points):
        end = time.process_time() + 0.05
        while time.process_time() < end:
            pass
        return np.zeros(len(points))

    @afresh
    def method(target, budget, seed):
        for _ in range(budget):
            target(np.zeros((3, 1)))
        return Estimate(log_z=0.0)

    first, second = measure(method, Target(slow_density, 1), [1, 1000], seed=0, cpu_limit=0.3)
    assert (first.n_evals, first.estimate.status) == (3, "budget")
    assert first.own_seconds < 0.04
    assert (second.budget, second.estimate.status) == (1000, "time limit")


def test_scores_keep_a_stopped_answer():
    def rows(method, *errors):
        return [
            {"method": method, "problem": "p", "seed": 0, "budget": 10**k, "n_evals": 10**k}
            | {"log_z_error": error, "status": "time limit" if np.isnan(error) else "budget"}
            for k, error in enumerate(errors, start=1)
        ]

    scores = Scores(rows("peer", 0.5, -0.002, np.nan))
    early, late = (scores.within("peer", "p", budget) for budget in (10, 1000))
    assert (early.error, early.n_evals, early.hit_time_limit) == (0.5, 10, False)
    assert (late.error, late.n_evals, late.hit_time_limit) == (0.002, 100, True)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_recovers_a_broad_normal_near_its_budget(name):
    if METHODS[name].version is None:
        pytest.skip(f"{METHODS[name].distribution} is not installed")
    target = Target(lambda x: -0.5 * (((x - 0.45) / 0.12) ** 2).sum(axis=1), 2)
    done = measure(METHODS[name].load(), target, [3000], seed=0, cpu_limit=60)[-1]
    assert 2000 < done.n_evals <= 3300
    if name not in ("ptmcmc", "zeus"):
        assert done.estimate.log_z == pytest.approx(np.log(2 * np.pi * 0.12**2), abs=0.3)
    np.testing.assert_allclose(done.estimate.sample(2000).mean(axis=0), 0.45, atol=0.05)


def test_studies_run_resume_and_report(scratch_results, capsys):
    command = ["suite", "--quick", "--methods", "infer", "approximate", "grid"]
    run.main(command)
    rows = store.Store("suite", quick=True).rows()
    assert len(rows) == 3 * len(suite.QUICK_PROBLEMS) * len(suite.budgets(quick=True))
    assert {row["commit"] for row in rows} == {store.library_commit()}
    capsys.readouterr()
    run.main(command)
    assert capsys.readouterr().out == ""
    run.main(["suite", "--quick", "--methods", "grid", "--redo"])
    assert len(store.Store("suite", quick=True).rows()) == len(rows)

    run.main(["criteria", "--quick"])
    run.main(["forecast", "--quick", "--methods", "approximate"])
    run.main(["modes", "--quick", "--methods", "approximate"])
    run.main(["report", "--quick"])
    text = capsys.readouterr().out
    assert "| Problem | Evaluations | `infer` | `approximate` | grid |" in text
    assert "CR1+CR3" in text
    assert (scratch_results / "forecasts.png").stat().st_size > 10_000


def test_published_tables_are_those_of_the_published_results():
    docs = "".join(path.read_text("utf-8") for path in pages.all_pages())
    tables = {name: part for name, part in report.all_parts(quick=False) if isinstance(part, str)}
    assert "paper" in tables
    for name, table in tables.items():
        assert f"<!-- table: {name} -->\n\n{table}\n\n<!-- end -->" in docs


def test_entry_point_lists_every_study(tmp_path):
    command = [sys.executable, run.__file__, "--help"]
    text = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    for path in Path(run.__file__).parent.glob("studies/[!_]*.py"):
        assert f"  {path.stem} " in text
