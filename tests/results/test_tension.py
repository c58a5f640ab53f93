"""Information, dimensionality and tension, against closed forms and against anesthetic."""

import math

import numpy as np
import pytest
from scipy import special, stats

import defer
from defer._inference.results.tension import significance
from normal_models import BOTH, FIRST, PRIOR_SD, SECOND, assert_covered, run_of, runs_of
from posteriors import evenly, from_draws

LOG_R = BOTH.log_z - FIRST.log_z - SECOND.log_z
LOG_S = LOG_R + BOTH.information - FIRST.information - SECOND.information
SHARED = FIRST.dimensionality + SECOND.dimensionality - BOTH.dimensionality
P_VALUE = stats.chi2.sf(SHARED - 2 * LOG_S, SHARED)
TRUTHS = {
    "log_r": LOG_R,
    "suspiciousness": LOG_S,
    "dimensionality": SHARED,
    "p_value": P_VALUE,
    "sigma": stats.norm.isf(P_VALUE / 2),
}


@pytest.mark.parametrize("name", ["information", "dimensionality"])
def test_of_one_run(name):
    pairs = [
        (getattr(post, name) - getattr(model, name), getattr(post, f"{name}_err"))
        for model in (FIRST, SECOND, BOTH)
        for post in runs_of(model)
    ]
    assert_covered(pairs, 0)


@pytest.mark.parametrize("name", TRUTHS)
def test_of_three_runs(name):
    found = list(map(defer.tension, runs_of(FIRST), runs_of(SECOND), runs_of(BOTH)))
    assert all(each.reliable for each in found)
    assert_covered([(getattr(e, name), getattr(e, f"{name}_err")) for e in found], TRUTHS[name])
    assert found[0].summary()["value"][name] == getattr(found[0], name)


def nested_run(model, rng, n_live=300):
    """Exact nested sampling: each contour is a circle, within which the prior is easy to draw."""
    precisions = np.power(model.sds, -2.0)
    centre = precisions @ model.means / precisions.sum()
    live = rng.normal(0, PRIOR_SD, (n_live, 2))
    squares, births, dead = ((live - centre) ** 2).sum(axis=1), np.full(n_live, -np.inf), []
    for _ in range(13 * n_live):
        worst = squares.argmax()
        dead.append([*live[worst], births[worst]])
        births[worst], radius = model(live[worst]), math.sqrt(squares[worst])
        while True:
            if radius > PRIOR_SD:
                new = rng.normal(0, PRIOR_SD, 2)
            else:
                new = centre + rng.uniform(-radius, radius, 2)
                if rng.random() > math.exp(-0.5 * new @ new / PRIOR_SD**2):
                    continue
            if (square := (new - centre) @ (new - centre)) < squares[worst]:
                break
        live[worst], squares[worst] = new, square
    rows = np.vstack([dead, np.column_stack([live, births])])
    return {"data": rows[:, :2], "logL": model(rows[:, :2]), "logL_birth": rows[:, 2]}


def test_anesthetic_finds_the_same_from_nested_runs():
    anesthetic = pytest.importorskip("anesthetic")
    from anesthetic.tension import tension_stats

    rng, models = np.random.default_rng(0), (BOTH, FIRST, SECOND)
    theirs = [anesthetic.NestedSamples(**nested_run(model, rng)).stats(200) for model in models]

    def assert_agrees(ours, name, draws):
        bound = 4 * math.hypot(draws.std(), getattr(ours, f"{name}_err"))
        assert abs(getattr(ours, name) - draws.mean()) < bound < 0.6 * abs(draws.mean()) + 1

    for model, table in zip(models, theirs, strict=True):
        assert_agrees(run_of(model), "information", table["D_KL"])
        assert_agrees(run_of(model), "dimensionality", table["d_G"])
    ours, table = defer.tension(run_of(FIRST), run_of(SECOND), run_of(BOTH)), tension_stats(*theirs)
    for name, column in zip(TRUTHS, ["logR", "logS", "d_G", "p", "sigma"], strict=True):
        assert_agrees(ours, name, table[column])


@pytest.mark.parametrize("chi_square", [0.5, 30, 1300, 1400, 1e6])
def test_sigma_stays_finite_where_the_p_value_underflows(chi_square):
    assert significance(0.5 - chi_square / 2, 1)[1] == pytest.approx(math.sqrt(chi_square))
    sigma = significance(1 - chi_square / 2, 2)[1]
    assert special.log_ndtr(-sigma) + math.log(2) == pytest.approx(-chi_square / 2)


def test_runs_that_do_not_fit_together_are_flagged():
    a, b, joint = run_of(FIRST), run_of(SECOND), run_of(BOTH)
    with pytest.warns(defer.ReliabilityWarning, match="the same constants"):
        defer.tension(a, b, joint.reweight(np.full(len(joint.points), 20.0)))
    boxed = [post.reweight(prior=[(-9, end)] * 2) for post, end in ((a, 9), (b, 8), (joint, 9))]
    with pytest.warns(defer.ReliabilityWarning, match="'x' has another prior range in 'b'"):
        defer.tension(*boxed)


def test_data_that_constrain_nothing_in_common_have_no_p_value():
    x, y = np.meshgrid(evenly(stats.norm, 100), evenly(stats.norm, 100))
    columns = {"x": x.ravel(), "y": y.ravel()}
    a, b = (from_draws(columns, log_likelihood=-0.5 * each**2) for each in columns.values())
    joint = from_draws(columns, log_likelihood=a.log_likelihood + b.log_likelihood, log_z=-10.0)
    with pytest.warns(defer.ReliabilityWarning, match="nothing in common"):
        found = defer.tension(a, b, joint)
    assert (found.log_r, math.isnan(found.sigma)) == (0, True)
    assert "NOT RELIABLE" in found._repr_html_()
