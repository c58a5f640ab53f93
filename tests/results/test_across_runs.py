"""`compare`, `average` and `merge`, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import defer
from normal_models import BOTH, FIRST, PRIOR, SECOND, assert_covered, assert_near, run_of, runs_of
from posteriors import evenly, from_draws, with_modes

Z = evenly(stats.norm)


def changed(post, **findings):
    return defer.Posterior._of(replace(post._found, **findings))


def flagged(post):
    return changed(post, reliable=False, message="the budget is too small.")


def drawn(seed, shift=0.0, **findings):
    x, y = np.random.default_rng(seed).normal(size=(2, 4000))
    return from_draws({"x": x + shift, "y": y}, **findings)


@pytest.fixture(scope="module")
def empty():
    with pytest.warns(defer.ReliabilityWarning, match="no mass"):
        return defer.infer(lambda x: -math.inf, PRIOR, max_evals=200, rng=0)


def test_bayes_factors_their_errors_and_probabilities():
    pairs = zip(runs_of(SECOND), runs_of(FIRST), strict=True)
    tables = [defer.compare({"second": b, "first": a}) for b, a in pairs]
    gap = SECOND.log_z - FIRST.log_z
    assert_covered([(t["log_bayes_factor"]["second"], t["error"]["second"]) for t in tables], gap)
    table = tables[0]
    assert table["log_z"] == {"second": run_of(SECOND).log_z, "first": run_of(FIRST).log_z}
    assert (table["log_bayes_factor"]["first"], table["error"]["first"]) == (0, 0)
    bound = 5 * table["error"]["second"] / 4  # the logistic's steepest slope
    assert table["probability"]["second"] == pytest.approx(special.expit(gap), abs=bound)
    assert table.reliable


def test_prior_odds_and_a_model_without_mass(empty):
    models = {"a": drawn(0, log_z=-1000.0), "b": drawn(1, log_z=-1000 - math.log(3)), "c": empty}
    odds = {"a": 1, "b": 6, "c": 1}
    with pytest.warns(defer.ReliabilityWarning, match="'c' is not reliable: no mass"):
        table, mean = defer.compare(models, odds=odds), defer.average(models, odds=odds)
    assert list(table["probability"].values()) == pytest.approx([1 / 3, 2 / 3, 0])
    assert table["log_bayes_factor"]["c"] == -math.inf
    assert mean.log_z == pytest.approx(-1000 + math.log(3 / 8))
    assert mean.log_z_err == pytest.approx(0.002 * math.hypot(1 / 3, 2 / 3))


def test_an_average_weighs_each_model_by_its_evidence():
    pairs = zip(runs_of(FIRST), runs_of(SECOND), strict=True)
    posts = [defer.average({"first": a, "second": b}) for a, b in pairs]
    log_z = np.logaddexp(FIRST.log_z, SECOND.log_z) - math.log(2)
    assert_covered([(post.log_z, post.log_z_err) for post in posts], log_z)
    share = special.expit(SECOND.log_z - FIRST.log_z)
    for post in posts:
        noise = 4 * post.std()[0] / math.sqrt(post.n_eff)
        assert_allclose(post.mean(), share * SECOND.posterior.mean(), atol=noise)


def test_an_average_of_nested_models_keeps_the_shared_names(tmp_path):
    wide = from_draws({"w": Z - 0.5, "a": Z[::-1] + 4, "extra": Z**2}, log_z=-math.log(3))
    narrow = from_draws({"a": Z, "w": 0 * Z - 1}, support={"w": (-1, -1)}, log_z=0.0)
    defer.average({"wide": wide, "narrow": narrow}).save(tmp_path / "average.defer")
    post = defer.load(tmp_path / "average.defer")
    assert post.names == ("w", "a")
    assert_allclose(post.mean(), [-0.875, 1])
    assert post.probability({"w": (-1, -1)}) == pytest.approx(0.75)
    assert_allclose(post.hdi("w", 0.5), [[-1, -1]])
    density = 0.75 * stats.norm.pdf(0) + 0.25 * stats.norm.pdf(4)
    assert post.marginal("a").pdf(0) == pytest.approx(density, rel=0.1)
    assert "'wide' at 25.0%, 'narrow' at 75.0%" in post.message


def test_merged_repeats_have_a_smaller_error_that_still_covers(tmp_path):
    scores = []
    for model in FIRST, SECOND, BOTH:
        runs = runs_of(model)
        for group in zip(runs[::3], runs[1::3], runs[2::3], strict=True):
            assert_near(post := defer.merge(group), model.log_z)
            assert post.n_evals == sum(run.n_evals for run in group)
            scores.append((post.log_z - model.log_z, post.log_z_err))
    assert_covered(scores, 0)
    (whole := defer.merge(runs)).save(tmp_path / "merged.defer")
    assert whole.log_z_err < min(run.log_z_err for run in runs)
    assert whole.n_eff > 2 * max(run.n_eff for run in runs)
    assert whole.best_fit[1] == max(run.best_fit[1] for run in runs)
    assert_allclose(whole.std(), BOTH.posterior.std(), rtol=4 / math.sqrt(2 * whole.n_eff))
    assert repr(defer.load(tmp_path / "merged.defer")) == repr(whole)


def test_merging_weighs_by_variance_and_adds_up_the_searches():
    a, b = drawn(0, log_z=0.0, log_z_err=0.01), drawn(1, log_z=0.01, log_z_err=0.02)
    post = defer.merge([changed(a, smallest_basin=0.03), changed(b, smallest_basin=0.06)])
    assert post.log_z == pytest.approx(math.log(0.8 + 0.2 * math.exp(0.01)))
    assert post.log_z_err == pytest.approx(0.02 / math.sqrt(5), rel=0.01)
    assert post.smallest_basin == pytest.approx(0.02)


def test_merged_runs_share_their_modes_however_each_numbers_them():
    one = with_modes([0.5, 0.5])
    other = changed(one, points=one.points + 1e-3, mode_labels=1 - one._found.mode_labels)
    modes = defer.merge([one, other]).by_mode()
    assert_allclose([mode.std() for mode in modes], np.ones((2, 3)), atol=0.01)


def test_evidences_that_disagree_are_flagged_and_widen_the_error():
    with pytest.warns(defer.ReliabilityWarning, match="disagree: log Z is -5.000 in run 0"):
        post = defer.merge([drawn(0), drawn(1, log_z=-4.3)])
    assert not post.reliable
    assert post.log_z_err > 0.3
    slightly = defer.merge([drawn(0), drawn(1, log_z=-4.98)])
    assert (slightly.reliable, slightly.log_z_err) == (True, pytest.approx(0.01, rel=0.02))


def test_runs_that_found_different_modes_of_equal_mass_are_flagged():
    with pytest.warns(defer.ReliabilityWarning, match="differ in 'x'"):
        defer.merge([drawn(0), drawn(1, shift=10)])
    signs = 10 * np.sign(Z)[:, None]
    one, other = drawn(0), drawn(1)
    crossed = [
        changed(one, points=one.points + signs),
        changed(other, points=other.points + signs * [1, -1]),
    ]
    with pytest.warns(defer.ReliabilityWarning, match="how the parameters go together"):
        defer.merge(crossed)


def test_under_a_transform_a_merged_result_leads_to_the_modes_of_each_run():
    def peaks_at(*centres):
        return lambda x: np.log(sum(stats.norm.pdf(x, c, 1e-3).prod(axis=1) for c in centres))

    def run(function, rng, **options):
        options |= {"n_dim": 2, "tol": 0.02, "smallest_basin": 1, "vectorized": True}
        with np.errstate(divide="ignore"):
            return defer.infer(function, lambda u: u, rng=rng, **options)

    runs = [run(peaks_at(centre), k, hints=[[centre] * 2]) for k, centre in enumerate((0.2, 0.7))]
    with pytest.warns(defer.ReliabilityWarning, match="with this result as hints"):
        merged = defer.merge(runs)
    assert_near(run(peaks_at(0.2, 0.7), 2, hints=merged), math.log(2))


def test_an_unreliable_input_marks_every_output():
    a, b, joint = run_of(FIRST), flagged(run_of(SECOND)), run_of(BOTH)
    calls = {
        "'b'": lambda: defer.compare({"a": a, "b": b}),
        "'second'": lambda: defer.average({"first": a, "second": b}),
        "'run 1'": lambda: defer.merge([run_of(SECOND, 1), b]),
        "'a'": lambda: defer.tension(b, a, joint),
    }
    for name, call in calls.items():
        with pytest.warns(defer.ReliabilityWarning, match=f"{name} is not reliable: the budget"):
            result = call()
        assert not result.reliable
        assert "NOT RELIABLE" in repr(result)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a, _: defer.compare([a, a]), TypeError, "dict from each model's name"),
        (lambda a, _: defer.compare({"a": a, "b": -3.0}), TypeError, "'b' is float"),
        (lambda a, _: defer.compare({}), ValueError, "a model that has mass"),
        (lambda a, _: defer.compare({"a": a}, odds={"b": 1}), ValueError, "a number for each"),
        (lambda a, _: defer.compare({"a": a}, odds={"a": -1}), ValueError, "the odds of 'a'"),
        (lambda _, e: defer.average({"a": e}), ValueError, "a model that has mass"),
        (lambda a, _: defer.average({"a": a, "b": from_draws({"z": Z})}), ValueError, "share"),
        (lambda a, _: defer.merge(a), TypeError, "takes a list"),
        (lambda _, e: defer.merge([e]), ValueError, "a run that has mass"),
        (lambda a, _: defer.merge([a, a]), ValueError, "its own rng"),
        (lambda a, _: defer.merge([a, from_draws({"z": Z})]), ValueError, "use average"),
        (
            lambda *_: defer.merge([drawn(k, support={"x": (-9, 9 + k)}) for k in (0, 1)]),
            ValueError,
            "'x' has the range",
        ),
        (lambda a, e: defer.tension(a, e, a), ValueError, "'b' has no mass"),
    ],
)
def test_bad_input_is_named(empty, call, error, message):
    with pytest.raises(error, match=message):
        call(run_of(FIRST), empty)
