"""Where the budget goes, modes that turn up late, and results by mode."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import defer
from defer._inference.search import searching
from problems.suite import make_problem

CENTRES = np.array([[0.3, 0.35, 0.7], [0.8, 0.7, 0.2]])


def two_modes(x, shares=(0.7, 0.3), sds=(0.04, 0.01)):
    terms = stats.norm.logpdf(x[:, None], CENTRES, np.array(sds)[:, None]).sum(axis=2)
    return special.logsumexp(terms + np.log(shares), axis=1)


def needles(x):
    """Too narrow for any search."""
    values = two_modes(x, sds=(2e-4, 1e-4))
    return np.where(values > -30, values, -np.inf)


def fit(log_likelihood=two_modes, prior=((0, 1),) * 3, **options):
    return defer.infer(log_likelihood, prior, vectorized=True, **{"rng": 0, **options})


def test_once_precise_it_searches_and_says_how_far():
    stages = []
    short, long = fit(max_evals=30_000), fit(max_evals=200_000, callback=stages.append)
    spent = np.diff([0, *(state.n_evals for state in stages)])
    assert spent[[state.stage == "explore" for state in stages]].sum() > 0.6 * long.n_evals
    assert long.smallest_basin < short.smallest_basin / 5 < 4e-4
    assert f"{long.smallest_basin:.1g} of the prior" in long.message
    assert long.n_eff > 2 * short.n_eff > 20_000


@pytest.mark.parametrize("goal", [{"tol": 0.01}, {"n_eff": 5000}, {"tol": 0.01, "n_eff": 30_000}])
def test_a_goal_ends_the_run_and_the_message_owns_up(goal):
    posterior = fit(max_evals=10**7, **goal)
    assert goal.get("n_eff", 0) <= posterior.n_eff < 1.3 * goal.get("n_eff", 2000)
    assert posterior.log_z_err < goal.get("tol", 1)
    assert f"cut short by {next(iter(goal))}" in posterior.message
    assert not posterior.stopped_early


def test_an_n_eff_out_of_reach_is_flagged_with_a_budget_that_would_do():
    with pytest.warns(defer.ReliabilityWarning, match="not n_eff=8000") as caught:
        fit(max_evals=5000, n_eff=8000)
    advised = int(str(caught[0].message).split("about ")[1].split(".")[0].replace(",", ""))
    assert fit(max_evals=advised, n_eff=8000).n_eff >= 8000


def test_each_mode_has_its_own_evidence():
    posterior = fit(max_evals=20_000)
    modes = posterior.by_mode()
    for mode, share, centre in zip(modes, (0.7, 0.3), CENTRES, strict=True):
        assert abs(mode.log_z - np.log(share)) < 4 * mode.log_z_err < 0.03
        assert_allclose(mode.mean(), centre, atol=0.002)
    assert special.logsumexp([mode.log_z for mode in modes]) == pytest.approx(posterior.log_z)


def test_the_egg_box_has_eight_whole_modes_eight_halves_and_two_quarters():
    problem = make_problem("eggbox2")
    posterior = fit(problem.log_likelihood, problem.prior, max_evals=30_000)
    shares = np.exp([mode.log_z - posterior.log_z for mode in posterior.by_mode()])
    assert_allclose(
        shares, np.repeat([0.08, 0.04, 0.02], [8, 8, 2]), atol=3 * np.sqrt(0.08 / posterior.n_eff)
    )
    assert posterior.n_eff > 3000  # over seeds, from 4,200 to 16,000


def test_a_ring_is_one_mode():
    def ring(x):
        return -0.5 * ((np.hypot(*(x - 0.5).T) - 0.3) / 0.01) ** 2

    assert len(fit(ring, [(0, 1)] * 2, max_evals=20_000).by_mode()) == 1


def test_a_mode_found_after_measuring_is_learnt_and_measured_afresh(monkeypatch):
    def hidden(x):
        return two_modes(x, sds=(0.04, 0.003))

    run = defer.Inference([(0, 1)] * 3, max_evals=6000, hints=CENTRES[0], rng=0)
    with monkeypatch.context() as patch:
        for seeder in searching.SEEDERS[1:]:
            patch.setattr(type(seeder), "share", lambda *_: 0)
        before = run.run(hidden, vectorized=True)
    assert before.log_z == pytest.approx(np.log(0.7), abs=0.01)
    after = run.run(hidden, max_evals=40_000, vectorized=True)
    assert abs(after.log_z) < 4 * after.log_z_err < 0.02
    assert after.probability({0: (0.6, 1)}) == pytest.approx(0.3, abs=0.005)
    assert not np.isin(after.points[:, 0], before.points[:, 0]).any()


@pytest.mark.parametrize("as_transform", [False, True])
@pytest.mark.parametrize("kind", ["posterior", "approximation"])
def test_an_earlier_result_leads_to_its_modes_with_no_bias(kind, as_transform):
    prior = {"prior": lambda u: u, "n_dim": 3} if as_transform else {}
    if kind == "posterior":
        earlier = fit(needles, hints=CENTRES, max_evals=6000, **prior)
    else:
        earlier = defer.approximate(
            needles, [(0, 1)] * 3, hints=CENTRES, vectorized=True, max_evals=20_000, rng=0
        )

    def changed(x):
        values = two_modes(x - 1e-4, shares=(0.2, 1.8), sds=(1.5e-4, 2e-4))
        return np.where(values > -30, values, -np.inf)

    posterior = fit(changed, hints=earlier, max_evals=6000, **prior)
    assert abs(posterior.log_z - np.log(2)) < min(4 * posterior.log_z_err, 0.025)


def test_an_earlier_result_is_matched_by_name_and_may_lie_outside_the_new_prior():
    earlier = fit(needles, dict.fromkeys("abc", (0, 1)), hints=CENTRES, max_evals=6000)
    prior = {"c": (0.5, 1), "new": (0, 1), "a": (0, 2), "b": (0, 1)}
    posterior = fit(lambda x: needles(x[:, [2, 3, 0]]), prior, hints=earlier, max_evals=6000)
    assert posterior.log_z == pytest.approx(np.log(0.7), abs=0.02)
    with pytest.raises(ValueError, match="same 2 dimensions"):
        fit(prior=lambda u: u, n_dim=2, hints=earlier)


def test_a_mode_across_the_seams_of_periodic_axes_is_one_mode():
    def wrapped(x):
        return stats.norm.logpdf((x - [0.01, 0.98, 0.5] + 0.5) % 1, 0.5, 0.02).sum(axis=1)

    posterior = fit(wrapped, periodic=[0, 1], max_evals=10_000)
    assert abs(posterior.log_z) < 4 * posterior.log_z_err < 0.01
    assert len(posterior.by_mode()) == 1
    assert posterior.n_eff > 4000
    assert_allclose(posterior.std(), 0.02, rtol=0.03)


def test_mass_on_one_repeated_value_is_remarked_on():
    def floored(x):
        return np.where(x.sum(axis=1) < 0.5, -110 - x[:, 0], -100.0)

    assert "one repeated value, log L = -100" in fit(floored, max_evals=5000).message
    assert "repeated" not in fit(max_evals=5000).message
