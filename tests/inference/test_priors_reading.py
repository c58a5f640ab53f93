"""Names, periodic axes, transforms and refusals: what is settled before the first evaluation."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import defer
from defer._inference.priors.prior import as_prior

MIXED = {
    "slope": stats.norm(np.zeros(2), 1),
    "gain": 2.0,
    ("x", "y"): stats.multivariate_normal([0, 0]),
    "weight": stats.dirichlet(np.ones(3)),
    "count": stats.randint(1, 9),
    "phase": (0, 6),
}
MATRIX = np.random.default_rng(0).normal(size=(7, 7))


def parsed(prior, n_dim=None, vectorized=None, **options):
    return as_prior(prior, n_dim, vectorized, **options)


def test_the_columns_of_a_mixed_prior():
    prior = parsed(MIXED, periodic="phase")
    weights = "weight[0]", "weight[1]", "weight[2]"
    assert prior.names == ("slope[0]", "slope[1]", "gain", "x", "y", *weights, "count", "phase")
    assert prior.free_names == ("slope[0]", "slope[1]", "x", "y", *weights[:2], "count", "phase")
    assert list(prior.layout) == ["slope", "gain", "x", "y", "weight", "count", "phase"]
    assert list(prior.layout.values()) == [slice(0, 2), 2, 3, 4, slice(5, 8), 8, 9]
    assert prior.is_unbounded.tolist() == [True] * 4 + [False] * 4
    assert np.flatnonzero(prior.discrete_columns).tolist() == [8]
    assert np.flatnonzero(prior.periodic_columns).tolist() == [9]
    assert np.flatnonzero(prior.is_periodic).tolist() == [7]


def test_names_go_to_entries_or_to_columns():
    entries = [stats.norm([0, 1]), (0, 1)]
    assert parsed(entries, names=["a", "b"]).names == ("a[0]", "a[1]", "b")
    assert parsed(entries, names=np.array(["a", "b", "c"])).layout == {"a": 0, "b": 1, "c": 2}
    assert parsed((0, 1), names="mass").names == ("mass",)
    assert parsed({"a": [(0, 1), (2, 3)]}).support.tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    "periodic",
    [["c"], "c", [2], -1, np.array([2]), {"c"}, [False, False, True], np.array([False, True])],
)
def test_each_way_to_mark_an_axis_periodic(periodic):
    prior = parsed({"a": (0, 1), "b": 5, "c": stats.vonmises(1)}, periodic=periodic)
    assert prior.is_periodic.tolist() == [False, True]
    assert prior.periodic_columns.tolist() == [False, False, True]
    assert prior.support[2].tolist() == [-np.pi, np.pi]


@pytest.mark.parametrize("periodic", [["angle"], [0], [True, False]])
def test_a_periodic_axis_of_a_transform_is_matched_to_its_column(periodic):
    def transform(u):
        return [u[1], u[0] * u[1], 360 * u[0] - 180]

    prior = parsed(transform, 2, names=["r", "product", "angle"], periodic=periodic)
    assert prior.is_periodic.tolist() == [True, False]
    assert prior.periodic_columns.tolist() == [False, False, True]
    assert prior.support[2].tolist() == [-180, 180]


def test_the_prior_object_of_nautilus():
    dists = [stats.uniform(-5, 10), 3.0, "a", stats.norm(1, 2)]
    prior = parsed(SimpleNamespace(keys=["a", "b", "c", "d"], dists=dists))
    assert prior.free_names == ("a", "d")
    assert_allclose(prior.parameters(np.ones((2, 1))), [[3.41345, 3, 3.41345, 3]], 1e-5)


def test_draws_of_an_earlier_model_are_matched_by_name_or_position():
    prior = parsed({"a": (0, 10), "new": stats.norm(), "b": (0, 4)})
    earlier = np.array([[1, 99, 2.0], [5, 99, 2.0]])
    assert_allclose(prior.unit_points(earlier, ("b", "gone", "a")), [[0.2, 0.5, 0.25]])
    assert_allclose(prior.unit_points(earlier[:, :1], None), [[0.1, 0.5, 0.5], [0.5, 0.5, 0.5]])
    assert prior.unit_points(earlier, ("x", "y", "z")).shape == (0, 3)
    assert parsed(lambda u: u, 3).unit_points(earlier, None) is None


def edits_one(u):
    u[0] *= 2


def edits_many(u):
    u[:, 0] *= 2


def as_dict(u):
    return {"a": 2 * u[..., 0], "rest": u[..., 1:]}


@pytest.mark.parametrize("vectorized", [None, True])
@pytest.mark.parametrize(
    "transform",
    [
        edits_one,
        edits_many,
        as_dict,
        lambda u: {"a": 2 * u[0], ("b", "c"): u[1:]},
        lambda u: u * [2, 1, 1],
        lambda u: np.array([2 * u[0], u[1], u[2]]),
        lambda u: np.column_stack([2 * u[:, 0], u[:, 1:]]),
    ],
)
def test_each_convention_of_a_transform(transform, vectorized):
    prior = parsed(transform, 3, vectorized)
    for count in (1, 3, 8):
        scores = np.random.default_rng(count).normal(size=(3, count))
        assert_array_equal(prior.parameters(scores), special.ndtr(scores.T) * [2, 1, 1])


def test_a_transform_that_returns_a_dict_gives_the_names():
    prior = parsed(as_dict, 3, False)
    assert prior.names == ("a", "rest[0]", "rest[1]")
    assert prior.layout == {"a": 0, "rest": slice(1, 3)}


def test_a_transform_that_mixes_up_a_batch_is_given_single_points():
    prior = parsed(lambda u: u / u.sum(), 3, True)
    assert_allclose(prior.parameters(np.zeros((3, 5))), 1 / 3)


@pytest.mark.parametrize("transform", [lambda u: u @ MATRIX, lambda u: u[:, :] @ MATRIX])
def test_the_bits_do_not_depend_on_how_a_batch_is_cut(transform):
    prior, scores = parsed(transform, 7), np.random.default_rng(0).normal(size=(7, 300))
    pieces = [prior.parameters(piece) for piece in np.split(scores, [1, 2, 5, 150], axis=1)]
    assert_array_equal(np.vstack(pieces), prior.parameters(scores))


@pytest.mark.parametrize("place", [0, 2])
def test_an_undefined_derived_value_spoils_no_point(place):
    def transform(u):
        return np.insert(special.ndtri(u), place, np.sqrt(u[0] - 0.5))

    prior = parsed(transform, 2, False)
    points = prior.parameters(np.array([[-1.0, 1.0, 9.0], [0, 0, 0]]))
    assert np.isnan(points[0, place])
    assert prior.is_usable(points).tolist() == [True, True, False]


def test_a_transform_with_a_hole_warns_and_keeps_the_rest():
    with pytest.warns(RuntimeWarning, match="not renormalised"):
        prior = parsed(lambda u: np.array([np.sqrt(1 - u @ u), u[1]]), 2)
    assert (prior.furthest_scores > 5.8).all()


def test_the_tails_of_a_transform_are_probed():
    def transform(u):
        return [-special.ndtri(1 - u[0]), special.ndtri(u[1]), np.exp(300 * special.ndtri(u[2]))]

    expected = [[8.25, 37, 37], [8.1, 8.1, 709.8 / 300]]
    assert_allclose(parsed(transform, 3).furthest_scores, expected, atol=0.11)


def test_only_free_dimensions_count_toward_the_limit():
    assert parsed([stats.norm()] * 100 + [1.0] * 500).n_dim == 100
    assert len(parsed(lambda u: np.tile(u, 400), 2, False).support) == 800


@pytest.mark.parametrize(
    ("prior", "options", "error", "message"),
    [
        ([(0, 1)] * 101, {}, ValueError, "1 to 100 dimensions"),
        (stats.gamma(np.arange(1, 10**6)), {}, ValueError, "1 to 100 dimensions"),
        (defer.ordered((0, 1), 10**9), {}, ValueError, "1 to 100 dimensions"),
        (lambda u: u, {"n_dim": 10**9}, ValueError, "1 to 100 dimensions"),
        (itertools.repeat((0, 1)), {}, ValueError, "at most 10,000"),
        (itertools.count(), {}, ValueError, "at most 10,000"),
        ({"a": range(10**12)}, {}, TypeError, "'a' must be"),
        ((0, 1), {"names": itertools.repeat("a")}, ValueError, "at most 10,000"),
        (lambda u: np.zeros(10**5), {"n_dim": 1}, ValueError, "at most 10,000"),
        ({"sd": (0, np.inf)}, {}, ValueError, r"'sd' .* proper prior.*halfnorm\(0, scale"),
        ([(-np.inf, np.inf)], {}, ValueError, r"proper prior.*stats\.norm"),
        ({("a", "b"): stats.norm()}, {}, ValueError, "2 names .* 1 values"),
        ({"a": stats.norm([0]), "a[0]": (0, 1)}, {}, ValueError, r"'a\[0\]' is repeated"),
        ([(0, 1)] * 2, {"names": ["a"]}, ValueError, "names has 1 entries"),
        ([(0, 1)] * 2, {"names": {"a", "b"}}, TypeError, "no order"),
        ({"a": (0, 1)}, {"names": ["b"]}, ValueError, "leave out names="),
        (lambda u: [u[0], 1], {"n_dim": 1, "names": ["a"]}, ValueError, "derived ones need"),
        (MIXED, {"periodic": ["slope"]}, ValueError, "is unbounded"),
        (MIXED, {"periodic": ["gain"]}, ValueError, "is fixed"),
        (MIXED, {"periodic": ["count"]}, ValueError, "is discrete"),
        (MIXED, {"periodic": ["weight[1]"]}, ValueError, "joint entry"),
        (MIXED, {"periodic": ["phi"]}, ValueError, "'phi', which is not in"),
        (MIXED, {"periodic": [10]}, ValueError, "index 10"),
        (MIXED, {"periodic": [True]}, ValueError, "1 booleans"),
        (MIXED, {"periodic": [0.5]}, TypeError, "names, indices"),
        ((0, 1), {"periodic": ["a"]}, ValueError, "give names="),
        (np.cumsum, {"n_dim": 2, "names": ["a", "b"], "periodic": "b"}, ValueError, "by name"),
        ([stats.norm(np.nan)], {}, ValueError, "invalid parameters"),
        ([stats.poisson(-1)], {}, ValueError, "invalid parameters"),
        ([stats.multivariate_normal], {}, TypeError, "lacks its parameters"),
        ([stats.wishart(3, np.eye(2))], {}, ValueError, "numbers or 3 vectors"),
        ([stats.multinomial(5, [0.5, 0.5])], {}, TypeError, "transform of the unit cube"),
        ([stats.zipf(1.05)], {}, ValueError, "bound it"),
        (defer.ordered(stats.norm([0, 1]), 2), {}, TypeError, "of one variable"),
        (defer.ordered(1.0, 2), {}, TypeError, "of one variable"),
        (lambda u: None, {"n_dim": 1}, TypeError, "returned None"),
        (lambda u: np.sqrt(u - 0.99), {"n_dim": 1}, ValueError, "nearly all of the cube"),
        (lambda u: {str(u[0]): 1}, {"n_dim": 1}, ValueError, "same names"),
    ],
)
def test_a_refusal_names_its_cause(prior, options, error, message):
    with pytest.raises(error, match=message):
        parsed(prior, **options)


def test_endless_bounds_are_refused():
    with pytest.raises(ValueError, match="1 to 32 dimensions"):
        defer.approximate(np.sum, itertools.repeat((0, 1)), max_evals=10)


def test_a_cdf_that_contradicts_its_density_is_refused():
    class Doubled(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

        def _cdf(self, x):
            return 2 * x**2

    with pytest.raises(ValueError, match=r"'rate'.*disagree with its density"):
        defer.Inference({"rate": Doubled(a=0, b=1)()})
