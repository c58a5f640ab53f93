"""A Density's queries against closed forms: exact for a mixture, and refitted for a flow."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import defer
from densities import NORMAL, banana, divergence, normal, of_banana, of_normal, run
from problems.closed_forms import KNOWN


def part(axes):
    return stats.multivariate_normal(NORMAL.mean[axes], NORMAL.cov[np.ix_(axes, axes)])


def test_a_normal_is_matched_all_but_exactly():
    post = of_normal()
    density, x = post.density, NORMAL.rvs(1000, random_state=0)
    assert density is post.density
    assert (density.names, density.log_z, density.reliable) == (post.names, post.log_z, True)
    assert_array_equal(density.bounds, [(-10, 10), (-20, 20), (0, 50)])
    assert_allclose(density.logpdf(x), NORMAL.logpdf(x), atol=0.02)
    assert_allclose(density.log_density(x), NORMAL.logpdf(x) - math.log(40_000), atol=0.02)
    assert 0 <= density.error < 0.002
    assert_allclose(density.mean(), NORMAL.mean, atol=0.005)
    assert_allclose(density.cov(), NORMAL.cov, atol=0.02)
    assert_allclose(density.quantile(0.9), NORMAL.mean + 1.2816 * density.std(), atol=0.005)
    assert density.probability({"a": (0.5, math.inf)}) == pytest.approx(0.5, abs=0.003)
    assert density.expect(lambda x: x[:, 0] * x[:, 1]) == pytest.approx(0.1, abs=0.01)
    assert density.entropy() == pytest.approx(NORMAL.entropy(), abs=0.005)


def test_a_mixtures_marginals_and_conditionals_are_exact():
    density, x = of_normal().density, NORMAL.rvs(100, random_state=1)
    marginal, given = density.marginal(["c", "a"]), density.conditional({"b": 0.2})
    assert (marginal.exact, given.exact, density.exact) == (True, True, False)
    assert (marginal.names, given.names, marginal.log_z) == (("c", "a"), ("a", "c"), density.log_z)
    assert_allclose(marginal.logpdf(x[:, [2, 0]]), part([2, 0]).logpdf(x[:, [2, 0]]), atol=0.02)
    x[:, 1] = 0.2
    assert_allclose(given.log_density(x[:, [0, 2]]), density.log_density(x), atol=1e-9)
    assert given.log_z - density.log_z == pytest.approx(part([1]).logpdf(0.2), abs=0.005)
    truth = part([0]).entropy() + part([1, 2]).entropy() - NORMAL.entropy()
    assert density.mutual_information("a", ["c", "b"]) == pytest.approx(truth, abs=0.005)


def test_a_curved_posterior_and_its_refitted_queries():
    density, rng = of_banana().density, np.random.default_rng(0)
    a, c = rng.normal(size=(2, 20_000))
    x = np.column_stack([a, rng.normal(a * a, 0.3), c])
    assert abs(kl := divergence(banana, density, x)) < 0.01
    assert density.error == pytest.approx(kl, abs=0.01)
    marginal = density.marginal("a")
    assert not marginal.exact
    assert divergence(stats.norm.logpdf, marginal, a) < 0.005
    # Given b, a has two separate modes.
    given, line = density.conditional({"b": 2.0, "c": 0.0}), np.linspace(-3, 3, 6001)
    truth = np.exp(banana(np.column_stack([line, 2 + 0 * line, 0 * line])))
    assert not given.exact
    assert given.log_z - density.log_z == pytest.approx(np.log(truth.sum() / 1000), abs=0.05)
    assert abs(given.pdf(line) - 1000 * truth / truth.sum()).sum() / 1000 < 0.1


@pytest.mark.parametrize("name", KNOWN)
def test_two_modes_edges_and_heavy_tails(name):
    known = KNOWN[name](rng := np.random.default_rng(0))
    density, x = run(known.log_density, known.bounds).density, known.sample(40_000, rng)
    kl = divergence(known.log_density, density, x)
    assert kl < 0.04
    # One held-out draw far out in a heavy tail can raise the error, but none can lower it.
    seeds = (1, 2) if name == "heavy tails" else ()
    others = (run(known.log_density, known.bounds, rng=seed).density for seed in seeds)
    excesses = [
        density.error - kl,
        *(d.error - divergence(known.log_density, d, x) for d in others),
    ]
    assert min(excesses) > -0.02 and np.median(excesses) < 0.02
    assert density.entropy() == pytest.approx(-known.log_density(x).mean(), abs=0.08)
    misses = known.log_marginal([3], x[:, [3]]) - density.marginal(3).logpdf(x[:, 3])
    assert misses.mean() < 0.01


def test_a_normal_cut_by_a_slanting_wall_is_not_taken_for_a_whole_one():
    def halved(x):
        return np.where(x.sum(axis=1) > 0, normal(0, 1)(x) + math.log(2), -math.inf)

    density = run(halved, [(-9, 9)] * 3).density
    x = np.random.default_rng(0).normal(size=(20_000, 3))
    assert (kl := divergence(halved, density, x * np.sign(x.sum(axis=1, keepdims=True)))) < 0.05
    assert density.error == pytest.approx(kl, abs=0.02)


def test_draws_are_distinct_seeded_and_as_many_as_asked():
    density = of_banana().density
    draws = density.sample(70_000, rng=1)
    assert len(np.unique(draws[:, 0])) == 70_000
    assert stats.kstest(draws[:2000, 1] - draws[:2000, 0] ** 2, "norm", (0, 0.3)).pvalue > 0.001
    assert_array_equal(density.sample(5, rng=2), density.sample(5, rng=2))
    assert density.sample(0).shape == (0, 3)


@pytest.mark.parametrize("post", [of_normal, of_banana])
def test_the_transform_serves_another_sampler(post):
    density = post().density
    cube = np.random.default_rng(0).random((3000, 3))
    for ours, theirs in zip(density.transform(cube).T, density.sample(3000, rng=0).T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 0.001
    assert_allclose(density.transform(cube[0]), density.transform(cube)[0])
    corners = density.transform([[0, 0, 0], [1, 1, 1]])
    assert ((corners >= density.bounds[:, 0]) & (corners <= density.bounds[:, 1])).all()
    assert density.marginal("a").transform([0.5]).shape == (1,)


def test_shapes_and_points_outside():
    density = of_normal().density
    assert density.logpdf(np.tile(NORMAL.mean, (4, 2, 1))).shape == (4, 2)
    assert np.ndim(density.logpdf(NORMAL.mean)) == np.ndim(density.marginal(0).pdf(0.5)) == 0
    assert density.logpdf(np.empty((0, 3))).shape == (0,)
    outside = [[11, 0, 20], [math.inf, 0, 20], [math.nan, 0, 20]]
    assert_array_equal(density.logpdf(outside), [-math.inf, -math.inf, math.nan])
    assert density.probability({"a": (11, 12)}) == 0


def test_a_query_beyond_the_draws_warns_but_a_grid_does_not():
    density = of_normal().density
    for query in (
        lambda: density.marginal("a").logpdf(5.5),
        lambda: density.pdf([[5.5, -1, 20], [0.5, -1, 20]]),
        lambda: density.conditional({"a": 5.5}),
        lambda: of_normal().marginal("a").logpdf(5.5),
        lambda: of_normal().marginal("a").logpdf(9.9),
        lambda: density.quantile(1e-6),
        lambda: density.probability({"a": (6, 10)}),
    ):
        with pytest.warns(defer.ReliabilityWarning, match="beyond what the draws show") as caught:
            query()
        assert caught[0].filename == __file__
    line = np.linspace(-10, 10, 2001)
    assert density.marginal("a").pdf(line).sum() / 100 == pytest.approx(1, abs=1e-6)


def test_divergences_match_axes_by_name():
    first = run(normal([0.31, 0.62], 0.03), {"a": (0, 1), "b": (0, 1)})
    second = run(normal([0.62, 0.34], 0.03), {"b": (0, 1), "a": (0, 1)}, rng=1)
    assert first.density.kl_divergence(second) == pytest.approx(0.5, abs=0.01)
    assert first.density.kl_divergence(second.marginal(["b", "a"])) == pytest.approx(0.5, abs=0.02)
    p, q = first.marginal("a"), second.marginal("a")
    assert p.kl_divergence(q) == pytest.approx(0.5, abs=0.05)
    assert p.restrict(q.bounds).kl_divergence(q) == pytest.approx(0.5, abs=0.05)
    far = run(normal([0.62, 0.31], 0.03), {"a": (0, 1), "b": (0, 1)})
    with pytest.warns(defer.ReliabilityWarning, match="much of the first density's mass"):
        first.density.kl_divergence(far)


@pytest.mark.parametrize(
    ("query", "error", "message"),
    [
        (lambda d: d.logpdf([1, 2]), ValueError, r"shape \(3,\)"),
        (lambda d: d.logpdf("abc"), TypeError, "real numbers"),
        (lambda d: d.sample(-1), ValueError, "at least 0"),
        (lambda d: d.sample(1e12), ValueError, "too large"),
        (lambda d: d.transform([0.5, 0.5, 1.5]), ValueError, "unit cube"),
        (lambda d: d.transform([0.5, 0.5, math.nan]), ValueError, "unit cube"),
        (lambda d: d.marginal("d"), ValueError, "unknown axis 'd'"),
        (lambda d: d.marginal(["a", 0]), ValueError, "more than once"),
        (lambda d: d.marginal([]), ValueError, "at least one"),
        (lambda d: d.conditional({"a": 11}), ValueError, "outside its bounds"),
        (lambda d: d.conditional({"a": math.nan}), ValueError, "outside its bounds"),
        (lambda d: d.conditional({"a": 0, "b": 0, "c": 20}), ValueError, "leave an axis free"),
        (lambda d: d.conditional([0]), TypeError, "must map axes"),
        (lambda d: d.mutual_information("a", ["a", "b"]), ValueError, "in both groups"),
        (lambda d: d.kl_divergence(d.marginal("a")), ValueError, "same axes"),
        (lambda d: d.kl_divergence(NORMAL), TypeError, "must be a Density"),
        (lambda d: d.quantile(2), ValueError, "between 0 and 1"),
        (lambda d: defer.Density(), TypeError, "get a Density from"),
    ],
)
def test_bad_input_is_named(query, error, message):
    with pytest.raises(error, match=message):
        query(of_normal().density)


@pytest.mark.parametrize("post", [of_normal, of_banana])
def test_files_and_pickles_hold_the_same_density(post, tmp_path):
    density = post().density
    density.save(tmp_path / "density.defer")
    post().save(tmp_path / "posterior.defer")
    twins = defer.load(tmp_path / "density.defer"), defer.load(tmp_path / "posterior.defer").density
    for twin in (*twins, pickle.loads(pickle.dumps(density))):
        assert_array_equal(twin.logpdf(post().points), density.logpdf(post().points))
        assert_array_equal(twin.sample(9, rng=0), density.sample(9, rng=0))
        assert repr(twin) == repr(density)
    assert (tmp_path / "density.defer").stat().st_size < 300_000


def test_the_table_says_how_it_was_made_and_keeps_names_as_text():
    assert repr(of_normal().density.marginal("a")).startswith("Density: 1-D, exact, log_z=-10.59")
    chain = np.random.default_rng(0).normal(size=200)
    html = defer.Density.fit(chain, names=["<b>&"], rng=0)._repr_html_()
    assert "&lt;b&gt;&amp;" in html
    assert "fitted" in html
    assert "error unknown" in html


def test_a_corner_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    figure = defer.plot.corner(of_normal().density.marginal(["a", "c"]))
    assert [axes.get_title()[:5] for axes in figure.axes if axes.get_title()] == ["$0.50", "$20.0"]
    both = defer.plot.corner({"draws": of_normal(), "density": of_normal().density}, dims="a")
    assert [text.get_text() for text in both.legends[0].get_texts()] == ["draws", "density"]
    pyplot.close("all")
