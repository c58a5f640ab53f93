"""Highest-density regions and limits, against those of known densities."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import defer
from normal_models import FIRST, run_of
from posteriors import TURN, evenly, from_draws

N = 20_000


def exact_region(density, low, high, level):
    x = np.linspace(low, high, 200_001)
    heights = np.sort(density(x))[::-1]
    is_in = density(x) >= heights[np.searchsorted(heights.cumsum(), level * heights.sum())]
    ends = np.flatnonzero(np.diff(is_in, prepend=False, append=False))
    return x[ends.clip(max=len(x) - 1)].reshape(-1, 2)


@pytest.mark.parametrize("level", [0.68, 0.95])
@pytest.mark.parametrize(
    "laws",
    [
        [stats.norm(3, 2)],
        [stats.gamma(3)],
        [stats.expon()],
        [stats.beta(3, 1)],
        [stats.beta(0.8, 0.8)],
        [stats.norm(-3, 0.01), stats.norm(3, 1)],
        [stats.norm(-4), stats.norm(0, 0.5), stats.norm(5)],
    ],
    ids=["normal", "skewed", "upper", "lower", "both edges", "spike", "three"],
)
def test_a_region_has_the_pieces_and_the_ends_of_the_density(laws, level):
    x = np.concatenate([evenly(law, N) for law in laws])
    post = from_draws({"x": x}, support={"x": laws[0].support()})
    exact = exact_region(lambda x: sum(law.pdf(x) for law in laws), x.min(), x.max(), level)
    region = post.hdi("x", level)
    assert region.shape == exact.shape
    assert (abs(region - exact) < 0.03 * np.diff(exact)).all()
    mass = np.mean([np.diff(law.cdf(region)).sum() for law in laws])
    assert mass == pytest.approx(level, abs=0.005)


def test_noise_splits_no_interval_and_weights_count():
    for seed in range(20):
        x = np.random.default_rng(seed).normal(0, 2, 3000)
        post = from_draws({"x": x}, stats.norm.logpdf(x, 1) - stats.norm.logpdf(x, 0, 2))
        ((low, high),) = post.hdi("x", 0.9)
        mass = stats.norm.cdf(high, 1) - stats.norm.cdf(low, 1)
        assert mass == pytest.approx(0.9, abs=4 * math.sqrt(0.09 / post.n_eff))


def test_the_interval_of_a_run():
    post = run_of(FIRST)
    ((low, high),) = post.hdi("y")
    mass = FIRST.posterior.cdf(high) - FIRST.posterior.cdf(low)
    assert mass == pytest.approx(0.95, abs=4 * math.sqrt(0.95 * 0.05 / post.n_eff))
    assert high - low < 1.1 * np.diff(FIRST.posterior.interval(0.95))


def test_angles_counts_and_constants():
    z = evenly(stats.norm, N)
    columns = {"angle": 0.2 * z % TURN, "n": evenly(stats.poisson(4), N), "c": 0 * z + 7}
    columns |= {"many": evenly(stats.poisson(10_000), N), "never": z * math.nan}
    post = from_draws(columns, periodic=["angle"], discrete=["n", "many"])
    assert_allclose(np.sin(post.hdi("angle")), np.sin([[-0.392, 0.392]]), atol=0.01)
    assert post.hdi("n", 0.9).tolist() == [[1, 7]]
    assert_allclose(post.hdi("many"), [[9804, 10196]], atol=6)
    assert post.hdi("c").tolist() == [[7, 7]]
    assert post.hdi("never").shape == (0, 2)


@pytest.mark.parametrize(
    ("law", "note"),
    [
        (stats.halfnorm(), "95% upper limit 1.96"),
        (stats.beta(3, 1), "95% lower limit 0.368"),
        (stats.truncnorm(-5, 5), None),
        (stats.gamma(2), None),
        (stats.uniform(), None),
    ],
)
def test_the_summary_marks_a_limit_only_where_mass_is_piled_against_an_edge(law, note):
    table = from_draws({"x": evenly(law, N)}, support={"x": law.support()}).summary()
    assert table.rows[0][6:] == ([note] if note else [])


@pytest.mark.parametrize("prior", [[(0, 8)], lambda u: 8 * u], ids=["box", "transform"])
def test_a_run_gives_a_limit_of_a_parameter_and_an_interval_of_a_blob(prior):
    options = {"n_dim": 1, "blobs": True, "max_evals": 3000, "vectorized": True, "rng": 0}
    post = defer.infer(lambda x: (-0.5 * x[:, 0] ** 2, {"f": -x[:, 0]}), prior, **options)
    error = 4 * math.sqrt(0.95 * 0.05 / post.n_eff) / stats.halfnorm.pdf(1.96)
    ((low, high),) = post.hdi(0)
    assert (low, high) == (pytest.approx(0, abs=1e-9), pytest.approx(1.96, abs=error))
    assert "95% upper limit" in repr(post)
    assert_allclose(post.hdi("f"), [[-1.96, 0]], atol=error)


@pytest.mark.parametrize("level", [0, 1, 95, math.nan, [0.5, 0.9]])
def test_a_level_must_be_a_probability(level):
    with pytest.raises(ValueError, match="level must lie above 0 and below 1"):
        run_of(FIRST).hdi("x", level)
