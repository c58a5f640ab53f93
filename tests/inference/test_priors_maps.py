"""Each kind of entry as a map from normal scores, against SciPy and closed forms."""

import itertools
import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import defer
from defer._inference.priors.prior import as_prior, box_log_density, box_parameters

COV = np.array([[2.0, 0.9, -0.3], [0.9, 1.0, 0.1], [-0.3, 0.1, 0.5]])
KDE_POINTS = np.random.default_rng(0).normal(size=(2, 60)).cumsum(axis=0)


def parsed(prior, n_dim=None, vectorized=None, **options):
    return as_prior(prior, n_dim, vectorized, **options)


def normal_scores(n_dim, count=50):
    return np.random.default_rng(1).normal(size=(n_dim, count))


class Hierarchy:
    """a ~ N(0, 1) and b ~ N(a, 1), with no seed and no quantiles."""

    def logpdf(self, x):
        return stats.norm.logpdf(x[..., 0]) + stats.norm.logpdf(x[..., 1], x[..., 0])

    def rvs(self, size=1):
        return stats.norm.rvs(size=(size, 2)).cumsum(axis=1)


class Triangle:
    """Uniform on 0 < a < b < 1, one point at a time."""

    def logpdf(self, x):
        return math.log(2) if 0 < x[0] < x[1] < 1 else -math.inf

    def rvs(self, random_state):
        return np.sort(random_state.random(2))


class BoundedTriangle(Triangle):
    bounds = ((0, 1), (0, np.inf))


class Ramp:
    """The density 2x on (0, 1)."""

    def logpdf(self, x):
        return np.where((x > 0) & (x < 1), np.log(2 * x), -np.inf)

    def rvs(self, size, random_state=None):
        return np.sqrt(random_state.random(size))


class OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return 0.75 * (1 - x * x)


CONTINUOUS = {
    "closed form": [stats.gamma(2.5, 1, 3)],
    "root finding": [stats.vonmises(3, loc=1)],
    "subclass": [OnlyDensity(a=-1, b=1)()],
    "truncated": [stats.truncate(stats.Normal(), lb=9)],
    "mixture": [stats.Mixture([stats.Normal(mu=0, sigma=0.1), stats.Normal(mu=1, sigma=2)])],
    "vector": [stats.gamma([1, 2, 2], scale=[1, 2, 3]), stats.Uniform(a=[0, 1], b=4), (0, 2)],
    "normal": [stats.multivariate_normal([1, 2, 3], COV)],
    "t": [stats.multivariate_t([1, 2, 3], COV, df=2.5)],
    "dirichlet": [stats.dirichlet([0.5, 2, 1, 4])],
    "ordered": [defer.ordered(stats.loguniform(1, 1e4), 3), defer.ordered((-1, 1), 2)],
    "kde": [stats.gaussian_kde(KDE_POINTS), stats.gaussian_kde(KDE_POINTS[0])],
    "sampled": [Hierarchy(), stats.expon(), Triangle(), Ramp(), BoundedTriangle()],
}


@pytest.mark.parametrize("kind", CONTINUOUS)
def test_the_map_has_the_density_that_is_reported(kind):
    prior = parsed(CONTINUOUS[kind])
    scores, steps = normal_scores(prior.n_dim), 1e-5 * np.eye(prior.n_dim)[:, :, None]
    points = prior.parameters(scores)
    slopes = [prior.parameters(scores + h) - prior.parameters(scores - h) for h in steps]
    _, log_volumes = np.linalg.slogdet(np.stack(slopes, axis=1)[:, :, : prior.n_dim] / 2e-5)
    induced = stats.norm.logpdf(scores).sum(axis=0) - log_volumes
    if (correction := prior.log_correction(scores, points)) is not None:
        induced += correction
    assert (correction is not None) == (kind in ("kde", "sampled"))
    assert_allclose(induced, prior.log_density(points), atol=1e-4)
    assert_array_equal(prior.is_usable(points), induced > -np.inf)


@pytest.mark.parametrize("kind", CONTINUOUS)
def test_points_map_back_to_the_cube(kind):
    prior = parsed(CONTINUOUS[kind])
    scores = normal_scores(prior.n_dim, 20)
    points = prior.parameters(scores)
    is_usable = prior.is_usable(points)
    expected = special.ndtr(scores.T[is_usable])
    assert_allclose(prior.unit_points(points, None), expected, atol=1e-8)
    assert_allclose(prior.unit_hints(points[is_usable]), expected, atol=1e-8)


def test_densities_of_joint_entries():
    dirichlet = stats.dirichlet([0.5, 2, 1, 4])
    points = parsed(dirichlet).parameters(normal_scores(3))
    assert_allclose(points.sum(axis=1), 1, 1e-14)
    assert_allclose(parsed(dirichlet).log_density(points), dirichlet.logpdf(points.T))
    prior = parsed(defer.ordered((0, 2), 3))
    points = prior.parameters(3 * normal_scores(3))
    assert (np.diff(points) >= 0).all()
    assert_allclose(prior.log_density(points), np.log(6 / 8))


def test_a_sparse_dirichlet_keeps_the_digits_of_its_small_weights():
    points = parsed(stats.dirichlet([0.1, 0.1])).parameters(np.array([[-3.0, 3.0]]))
    assert 0 < points[0, 0] < 1e-20
    assert_allclose(points[1, 1], points[0, 0], 1e-9)


def test_a_singular_normal_has_fewer_dimensions():
    prior = parsed(stats.multivariate_normal([0, 1], [[1, 2], [2, 4]], allow_singular=True))
    assert_allclose(prior.parameters(np.array([[0.5]])), [[0.5, 2]])


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(3, 2),
        stats.uniform(-1, 3),
        stats.halfnorm(scale=1e-6),
        stats.halfcauchy(),
        stats.loguniform(1e-3, 1e5),
        stats.truncnorm(-1, 2),
        stats.triang(0.3),
        stats.skewnorm(4),
        stats.vonmises(2),
        stats.exponnorm(1.5),
        stats.beta(5, 0.1),
        stats.rv_histogram(np.histogram(KDE_POINTS, 30)),
    ],
)
def test_quantiles_are_those_that_old_checkpoints_hold(law):
    scores = np.array([-3, -2, -1, 0.5, 1, 2, 3.0])
    expected = law.ppf(special.ndtr(scores))
    assert_allclose(parsed(law).parameters(scores[None])[:, 0], expected, 1e-9)


@pytest.mark.parametrize("score", [7.0, 9.0, 20.0, 36.0])
def test_an_upper_tail_without_its_own_quantiles(score):
    """A folded normal is two normal tails."""
    value = parsed(stats.foldnorm(1.5)).parameters(np.array([[score]]))[0, 0]
    log_tail = np.logaddexp(special.log_ndtr(1.5 - value), special.log_ndtr(-1.5 - value))
    assert log_tail == pytest.approx(special.log_ndtr(-score), abs=1e-4)


def test_where_a_tail_overflows():
    prior = parsed([stats.invgamma(0.01), stats.norm()])
    edge = -special.ndtri(stats.invgamma(0.01).sf(1e308))
    assert edge - 0.2 < prior.furthest_scores[1, 0] <= edge
    points = prior.parameters(np.array([[edge - 0.2, edge + 0.2], [0, 0]]))
    assert prior.is_usable(points).tolist() == [True, False]


def test_quantiles_that_stall_are_not_trusted():
    """SciPy's t with under one degree of freedom repeats one value from about 1e153 on."""
    prior = parsed(stats.t(0.7))
    far = prior.parameters(prior.furthest_scores[1] - [[0.2, 0.1]])
    assert far[0] < far[1]


def test_slow_quantiles_are_called_only_at_set_up():
    class Counting(stats.rv_continuous):
        n_values = 0

        def _logpdf(self, x):
            return -x

        def _ppf(self, p):
            Counting.n_values += np.size(p)
            return -np.log1p(-p)

    scores = normal_scores(1, 1000)
    points = parsed(Counting(a=0)()).parameters(scores)
    assert_allclose(points.T, -special.log_ndtr(-scores), 1e-8)
    assert Counting.n_values < 10


def test_a_narrow_part_that_a_table_would_miss_is_kept():
    parts = [stats.Normal(mu=5, sigma=1e-4), stats.Normal(mu=0, sigma=10)]
    law = stats.Mixture(parts, weights=[5e-5, 1 - 5e-5])
    score = special.ndtri(law.cdf(5.0))
    assert parsed(law).parameters(np.array([[score]])) == pytest.approx(5, abs=1e-6)


def test_an_object_with_only_a_quantile_function():
    class Exponential:
        def isf(self, p):
            return -np.log(p)

    prior = parsed(Exponential())
    assert prior.support.tolist() == [[0, np.inf]]
    assert_allclose(prior.parameters(np.array([[0.0]])), np.log(2))
    assert_allclose(prior.unit_hints([np.log(4)]), 0.75)
    assert prior.log_density(np.ones((1, 1))) is None
    assert prior.furthest_scores[0, 0] > 7


@pytest.mark.parametrize(
    "law",
    [
        stats.randint(-3, 500),
        stats.randint(0, 10**12),
        stats.bernoulli(0.2),
        stats.poisson(3, loc=0.5),
        stats.poisson(1e6),
        stats.binom(1, 1.0),
        stats.skellam(4, 9),
        stats.betabinom(30, 0.5, 2),
        stats.rv_discrete(values=([0.25, 1.5, 2, 7], [0.2, 0, 0.45, 0.35])),
    ],
)
def test_a_discrete_entry_gives_each_value_its_mass(law):
    prior, scores = parsed(law), normal_scores(1)
    points = prior.parameters(scores)
    assert (law.cdf(points.T - 0.1) < special.ndtr(scores)).all()
    assert (law.cdf(points.T) >= special.ndtr(scores)).all()
    assert_allclose(prior.log_density(points), law.logpmf(points[:, 0]))
    assert_array_equal(prior.parameters(special.ndtri(prior.unit_hints(points).T)), points)
    assert prior.discrete_columns.tolist() == [True]


def test_far_tails_of_discrete_entries():
    count = parsed(stats.poisson(3)).parameters(np.array([[20.0]]))[0, 0]
    assert stats.poisson(3).sf(count) < special.ndtr(-20) < stats.poisson(3).sf(count - 1)
    # The sum of 1 / k² beyond n is about 1 / n.
    edge = -special.ndtri(6 / np.pi**2 / 2**20)
    assert parsed(stats.zipf(2)).furthest_scores[1, 0] == pytest.approx(edge, abs=0.01)


def test_the_masses_of_ordered_discrete_values_add_to_one():
    rows = np.array(list(itertools.combinations_with_replacement(range(4), 3)), float)
    prior = parsed(defer.ordered(stats.binom(3, 0.3), 3))
    masses = np.exp(prior.log_density(rows))
    assert masses.sum() == pytest.approx(1)
    draws = prior.parameters(normal_scores(3, 20_000))
    assert_allclose((draws[:, None] == rows).all(axis=2).mean(axis=0), masses, atol=0.012)


def test_a_fit_to_draws_repeats_and_leaves_the_global_stream_alone():
    fits = []
    for seed in (1, 2):
        np.random.seed(seed)  # noqa: NPY002
        fits.append(parsed(Hierarchy()).parameters(normal_scores(2)))
        assert np.random.random() == np.random.RandomState(seed).random()  # noqa: NPY002
    assert_array_equal(*fits)


@pytest.mark.parametrize("law", [Hierarchy, Triangle, Ramp])
def test_a_density_without_its_constant_is_refused(law):
    class Unnormalised(law):
        def logpdf(self, x):
            return super().logpdf(x) + 0.2

    with pytest.raises(ValueError, match=r"normalised .* about 0\.(1[89]|2[01])"):
        parsed(Unnormalised())


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(-1e6, 1e6), st.sampled_from([0, 1e-3, 1, 1e9])), max_size=5))
def test_a_box_is_rebuilt_from_its_support(sides):
    entries = [(0, 1)] + [(low, low + width) if width else low for low, width in sides]
    prior = parsed(entries)
    scores = 5 * normal_scores(prior.n_dim)
    points = box_parameters(prior.support, scores)
    # One entry that is no pair takes the prior down its general path.
    general = parsed([*entries, stats.norm()])
    assert prior.is_box and not general.is_box
    assert_array_equal(points, prior.parameters(scores))
    assert_array_equal(points, general.parameters(np.vstack([scores, scores[:1]]))[:, :-1])
    volume = math.prod(width for _, width in sides if width)
    assert box_log_density(prior.support) == pytest.approx(-math.log(volume), abs=1e-5)


def test_a_box_and_ordered_do_not_wait_for_scipy_stats():
    code = (
        "import sys, defer; entry = defer.ordered((0, 1), 2);"
        "assert 'scipy.special' not in sys.modules;"
        "from defer._inference.priors.prior import as_prior; as_prior([entry, (0, 1)], None, True);"
        "assert 'scipy.stats' not in sys.modules"
    )
    subprocess.run([sys.executable, "-P", "-c", code], check=True)
