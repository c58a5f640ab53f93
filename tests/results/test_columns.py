"""Parameters and blobs by name, derived columns, and the best of all evaluations."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import defer
from normal_models import FIRST, run_of
from recording import Recorded


@pytest.fixture(scope="module")
def post():
    def log_likelihood(p):
        blobs = {"total": p["m"].sum(axis=1), "side": np.where(p["t"] > 0, "up", "down")}
        return -0.5 * ((p["m"] - [3, 1]) ** 2).sum(axis=1) / 0.1**2, blobs

    prior = {"m": [(0, 5), (0, 5)], "t": stats.norm(), "gain": 2.0}
    options = {"by_name": True, "vectorized": True, "blobs": True}
    return defer.infer(log_likelihood, prior, max_evals=5000, rng=0, **options)


def test_parameters_vectors_and_blobs_by_name(post):
    assert_array_equal(post["m"], post.points[:, :2])
    assert_array_equal(post["m[1]"], post[1])
    assert_array_equal(post["total"], post["m"].sum(axis=1))
    assert_array_equal(post["side"] == "up", post["t"] > 0)
    assert ("gain" in post, "total" in post, "nothing" in post) == (True, True, False)
    for name in "t", "total":
        with pytest.raises(ValueError, match="read-only"):
            post[name][0] = 0
    with pytest.raises(KeyError, match=r"'mass'.*'m', 't', 'gain', 'total', 'side'"):
        post["mass"]
    with pytest.raises(TypeError, match="not iterable"):
        list(post)


def test_a_derived_column_is_a_parameter_everywhere(post, tmp_path):
    derived = post.derive(lambda p: {"gap": p["total"] - 2 * p["m[1]"], "square": p["m"] ** 2})
    derived.save(tmp_path / "derived.defer")
    law, noise = stats.norm(2, 0.1 * math.sqrt(2)), 5 / math.sqrt(post.n_eff)
    for each in derived, defer.load(tmp_path / "derived.defer"):
        assert each.names == (*post.names, "gap", "square[0]", "square[1]")
        assert (each.log_z, each.log_z_err, each.n_eff) == (post.log_z, post.log_z_err, post.n_eff)
        assert_array_equal(each["square"], post["m"] ** 2)
        assert each.summary()["mean"]["gap"] == pytest.approx(2, abs=noise * law.std())
        assert each.probability({"gap": (2, 3)}) == pytest.approx(0.5, abs=noise / 2)
        for point in *each.sample(3, rng=0), each.best_fit[0], each.mode():
            assert point[4] == pytest.approx(point[0] - point[1])
    assert derived.marginal("gap").std()[0] == pytest.approx(law.std(), rel=noise)
    assert derived.density.marginal("square[1]").mean()[0] == pytest.approx(1.01, abs=0.2 * noise)
    assert post.n_dim == 4


def test_a_derived_column_is_exported_and_drawn(post):
    for module in "arviz", "getdist", "anesthetic", "matplotlib":
        pytest.importorskip(module)
    derived = post.derive(lambda p: {"ratio": p["m[1]"] / p["m[0]"]})
    mean, frame = derived.mean()[-1], derived.to_pandas()
    assert list(frame) == [*derived.names, "total", "side", "weight", "log_likelihood", "log_prior"]
    assert frame["weight"] @ frame["ratio"] == pytest.approx(mean)
    assert frame.attrs["log_z"] == post.log_z
    samples = derived.to_anesthetic()
    assert samples["ratio"].mean() == pytest.approx(mean)
    assert samples["logL"].mean() == pytest.approx(frame["weight"] @ post.log_likelihood)
    assert derived.to_getdist().paramNames.parWithName("ratio").isDerived
    assert derived.to_arviz(50, rng=0)["posterior"]["ratio"].shape == (1, 50)
    figure = defer.plot.corner(derived, dims="ratio")
    assert figure.axes[0].get_xlabel() == "ratio"
    pytest.importorskip("matplotlib.pyplot").close(figure)


def test_whole_numbers_stay_discrete_and_a_formula_may_be_undefined(post):
    derived = post.derive(lambda p: {"is_up": p["t"] > 0, "root": np.sqrt(p["t"])})
    assert derived.hdi("is_up").tolist() == [[0, 1]]
    assert derived.summary()["note"]["root"].endswith("% not finite")


def test_arrays_that_are_aligned_with_the_draws_serve_too(post):
    derived = post.derive(lambda p: {"chi2": -2 * post.log_likelihood + 0 * p["t"]})
    assert_array_equal(derived["chi2"], -2 * post.log_likelihood)
    assert derived.best_fit[1] == post.best_fit[1]


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        ({"a": 1}, TypeError, "takes a function"),
        (lambda p: p["t"], TypeError, "must return a dict"),
        (lambda p: {0: p["t"]}, TypeError, "must be a string"),
        (lambda p: {"t": p["t"]}, ValueError, "'t' already"),
        (lambda p: {"m": p["t"]}, ValueError, "'m' already"),
        (lambda p: {"a": p["m"], "a[0]": p["t"]}, ValueError, r"'a\[0\]' already"),
        (lambda p: {"a": 1.0}, ValueError, "a value or a row for each"),
        (lambda p: {"a": p["side"]}, TypeError, "real numbers"),
        (lambda p: {"a": p["u"]}, KeyError, "no parameter or blob is called 'u'"),
    ],
)
def test_derive_names_what_is_wrong(post, function, error, message):
    with pytest.raises(error, match=message):
        post.derive(function)


def test_the_best_fit_in_twenty_dimensions_is_the_best_evaluation(tmp_path):
    centre, widths = np.linspace(0.2, 0.8, 20), np.linspace(0.01, 0.03, 20)
    function = Recorded(lambda x: -0.5 * (((x - centre) / widths) ** 2).sum(axis=1))
    options = {"tol": 0.1, "smallest_basin": 1, "checkpoint": tmp_path / "run.defer"}
    post = defer.infer(function, [(0, 1)] * 20, vectorized=True, rng=0, **options)
    post.save(tmp_path / "result.defer")
    evaluated = np.concatenate(function.calls)
    values = function(evaluated)
    assert post.log_likelihood.max() < values.max() - 0.5  # no draw comes near
    for each in post, defer.load(tmp_path / "run.defer"), defer.load(tmp_path / "result.defer"):
        point, value = each.best_fit
        assert value == values.max() > -0.05
        assert_allclose([point, each.mode()], [evaluated[values.argmax()]] * 2, 1e-12)


def test_under_another_prior_the_best_points_are_still_of_all_evaluations(tmp_path):
    function, law, path = Recorded(FIRST), stats.norm(1, 0.5), tmp_path / "run.defer"
    post = defer.infer(function, [law] * 2, max_evals=2000, vectorized=True, rng=0, checkpoint=path)
    values = FIRST(evaluated := np.concatenate(function.calls))
    heights = values + law.logpdf(evaluated).sum(axis=1)
    for each in post, defer.load(path):
        assert each.best_fit[1] == pytest.approx(values.max(), abs=1e-12)
        assert FIRST(each.mode()) + law.logpdf(each.mode()).sum() == pytest.approx(heights.max())


def test_the_mode_counts_the_prior_and_the_best_fit_does_not():
    post = run_of(FIRST).reweight(prior={"x": stats.norm(1, 0.5), "y": stats.norm(0, 5)})
    # Of n draws of a normal in two dimensions, none lies within r sds with chance exp(-n r^2 / 2).
    reach = 0.5 * math.sqrt(2 * 20 / post.n_eff)
    assert_allclose(post.best_fit[0], [0, 0], atol=reach)
    assert_allclose(post.mode(), [0.5, 0], atol=reach)
