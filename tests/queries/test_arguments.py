"""What the queries accept, what they refuse, and how a result shows itself."""

import math
import sys

import numpy as np
import pytest
from scipy import optimize, stats

import defer
from defer._basics.extras import import_extra
from defer._basics.tables import format_bound, format_to_scale
from partitions import LEAF, from_nodes, steps

INF = math.inf


@pytest.fixture
def approx():
    """Zero for x < 1; beyond that, 1 for y < 3 and e above."""
    nodes = [(0, 1), (LEAF, -INF), (1, 3), (LEAF, 0), (LEAF, 1)]
    return from_nodes([(0, 2), (2, 4), (0, 1)], nodes, ("x", "y", "z"))


@pytest.fixture(scope="module")
def line():
    return defer.approximate(lambda x: -(x[:, 0] ** 2), (-3, 4), max_evals=5000, vectorized=True)


@pytest.mark.parametrize("dims", [["z", "x"], (2, 0), np.array([-1, 0]), ["z", np.int8(0)]])
def test_axes_by_name_or_index(approx, dims):
    marginal = approx.marginal(dims)
    assert marginal.names == ("z", "x")
    assert marginal.bounds.tolist() == [[0, 1], [0, 2]]


def test_names_and_cost_follow_a_derived_result(approx, line):
    assert approx.marginal("y").names == ("y",)
    assert approx.conditional({"y": 3}).names == ("x", "z")
    assert approx.restrict({}).prune(0.1).reweight(lambda x: x[:, 0]).names == approx.names
    assert line.restrict((0, 1)).names is None
    assert line.restrict((0, 1)).n_evals == 5000


@pytest.mark.parametrize(
    "bounds",
    [
        {"y": (2.5, INF)},
        {1: [2.5, 9], "z": (-INF, INF)},
        [(0, 2), (2.5, 4), (0, 1)],
        optimize.Bounds([0, 2.5, 0], INF),
    ],
)
def test_forms_of_a_sub_box(approx, bounds):
    assert approx.probability(bounds) == pytest.approx((0.5 + math.e) / (1 + math.e))
    assert approx.restrict(bounds).bounds.tolist() == [[0, 2], [2.5, 4], [0, 1]]


def test_a_value_on_a_face_takes_the_cell_above(approx):
    assert approx.conditional({"y": 3}).log_z == 1
    assert approx.conditional({"y": 4}).log_z == 1
    assert approx.conditional({"y": 2}).log_z == 0


def test_a_sub_box_without_mass_has_no_probability(approx):
    for bounds in ({"x": (0, 1)}, {"x": (5, 6)}, {"y": (3, 3)}):
        assert approx.probability(bounds) == 0


def test_quantiles_skip_what_has_no_mass(approx):
    assert approx.quantile(0).tolist() == [1, 2, 0]
    assert approx.quantile([]).shape == (0, 3)
    gap = steps(0, -INF, 0, -INF)
    np.testing.assert_allclose(gap.quantile([0.25, 0.5, 0.75, 1]).T, [[0.125, 0.25, 0.625, 0.75]])


def test_divergence_is_infinite_where_the_other_has_no_density():
    assert steps(0, 0).kl_divergence(steps(0, -INF)) == INF
    assert steps(0, -1e6).kl_divergence(steps(0, -INF)) == INF
    assert steps(0, 0).kl_divergence(steps(0, 0).restrict((0, 0.9))) == INF
    assert steps(0, -INF).kl_divergence(steps(0, 0)) == pytest.approx(math.log(2))
    assert steps(0, -INF).kl_divergence(steps(0, 0).restrict((0, 0.5))) == pytest.approx(0)


def test_divergence_matches_axes_by_name(approx):
    assert approx.kl_divergence(approx.marginal(["y", "z", "x"])) == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    ("query", "error", "message"),
    [
        (lambda a: a.marginal("w"), ValueError, "unknown axis 'w': the axes are 'x', 'y', 'z'"),
        (lambda a: a.conditional({"w": 1}), ValueError, "unknown axis 'w'"),
        (lambda a: a.restrict({"w": (0, 1)}), ValueError, "unknown axis 'w'"),
        (lambda a: steps(0).marginal("w"), ValueError, "have no names"),
        (lambda a: a.marginal(3), ValueError, "the axes are 0 to 2"),
        (lambda a: a.marginal([]), ValueError, "at least one axis"),
        (lambda a: a.marginal([0, "x"]), ValueError, "axis 'x' is given more than once"),
        (lambda a: a.marginal([0.0]), TypeError, "an index or a name"),
        (lambda a: a.marginal([True, False]), TypeError, "an index or a name"),
        (lambda a: a.marginal({"x", "y"}), TypeError, "need an order"),
        (lambda a: a.marginal(0, max_cells=0), ValueError, "max_cells"),
        (lambda a: a.conditional({"x": 0.5}), ValueError, "zero on the slice at {'x': 0.5}"),
        (lambda a: a.conditional({"y": 5}), ValueError, r"'y', 5.0, lies outside .*\(2.0, 4.0\)"),
        (lambda a: a.conditional({"y": math.nan}), ValueError, "nan, lies outside"),
        (lambda a: a.conditional({"y": (2, 3)}), ValueError, "use restrict"),
        (lambda a: a.conditional({0: 1, 1: 3, 2: 0}), ValueError, "use log_density"),
        (lambda a: a.conditional([1.5]), TypeError, "must map axes to numbers"),
        (lambda a: a.restrict({"x": (0, 1)}), ValueError, "no mass is left"),
        (lambda a: a.restrict({"x": (2, 3)}), ValueError, r"'x' leave nothing of .*\(0.0, 2.0\)"),
        (lambda a: a.restrict({"x": (1, 1)}), ValueError, "use conditional"),
        (lambda a: a.restrict({"x": 1}), ValueError, r"must be \(low, high\)"),
        (lambda a: a.probability({"x": (2, 1)}), ValueError, "'x' are reversed"),
        (lambda a: a.probability({"x": (math.nan, 1)}), ValueError, "'x' hold a NaN"),
        (lambda a: a.probability((0, 1)), ValueError, "each of the 3 axes"),
        (lambda a: a.quantile(50), ValueError, "between 0 and 1"),
        (lambda a: a.quantile([math.nan]), ValueError, "between 0 and 1"),
        (lambda a: a.prune(2), ValueError, "from 0 to 1"),
        (lambda a: a.prune(math.nan), ValueError, "from 0 to 1"),
        (lambda a: a.mutual_information([0, 1], "y"), ValueError, "'y' is in both groups"),
        (lambda a: a.kl_divergence(steps(0)), ValueError, "3 and 1 axes"),
        (lambda a: a.marginal("x").kl_divergence(a.marginal("z")), ValueError, "same axes"),
        (lambda a: a.kl_divergence(stats.norm()), TypeError, "must be an Approximation"),
        (lambda a: a.expect(3), TypeError, "g must be a function"),
        (lambda a: a.expect(lambda x: x[0]), ValueError, r"\(2, 3\) it returned shape \(3,\)"),
        (lambda a: a.expect(lambda x: x.sum()), ValueError, "must be vectorised"),
        (lambda a: a.expect(lambda x: None), TypeError, "array of numbers, but got None"),
        (lambda a: a.expect(math.sin), TypeError, "g must be vectorised"),
        (lambda a: a.reweight(lambda x: x), ValueError, r"of shape \(2, 3\)"),
        (lambda a: a.reweight(lambda x: x[:, 0] * 1j), ValueError, "complex"),
        (lambda a: a.reweight(lambda x: [0, math.nan]), ValueError, r"nan at \[1.5, 3.5, 0.5\]"),
        (lambda a: a.reweight(lambda x: [INF, 0]), ValueError, r"inf at \[1.5, 2.5, 0.5\]"),
        (lambda a: a.reweight(lambda x: np.ma.log(x[:, 1] - 3)), ValueError, "nan at"),
        (lambda a: a.reweight(lambda x: x[:, 0] < 1), ValueError, "no mass is left"),
        (lambda a: a.reweight(lambda x: [-1e300] * 2), ValueError, "no mass is left"),
        (lambda a: steps(1e308).reweight(lambda x: [1e308]), ValueError, "overflows"),
    ],
)
def test_a_bad_query_says_what_is_wrong(approx, query, error, message):
    with pytest.raises(error, match=message):
        query(approx)


@pytest.mark.parametrize(
    "query",
    [
        lambda a: a.quantile(0.5),
        lambda a: a.probability({}),
        lambda a: a.expect(np.sin),
        lambda a: a.conditional({0: 0.5}),
        lambda a: a.restrict({}),
        lambda a: a.reweight(lambda x: x[:, 0]),
        lambda a: a.prune(0.1),
        lambda a: a.mutual_information(0, 1),
        lambda a: a.marginal(0).kl_divergence(steps(0)),
        lambda a: steps(0).kl_divergence(a.marginal(0)),
    ],
)
def test_an_approximation_without_mass_says_so(query):
    with pytest.raises(ValueError, match="no mass was found"):
        query(from_nodes([(0, 1)] * 2, [(0, 0.5), (LEAF, -INF), (LEAF, -INF)]))


def test_functions_see_only_cells_with_mass(approx):
    assert approx.expect(lambda x: np.log(x[:, 0] - 1)) == pytest.approx(math.log(0.5))
    halved = approx.reweight(lambda x: np.log(x[:, 0] - 1))
    assert halved.log_z == pytest.approx(approx.log_z + math.log(0.5))


def test_a_scipy_distribution_serves_as_a_factor(line):
    prior = stats.norm(0, math.sqrt(0.5))
    assert line.reweight(prior.logpdf).var() == pytest.approx([0.25], abs=1e-3)
    assert steps(0).reweight(stats.multivariate_normal().logpdf).log_z == stats.norm.logpdf(0.5)


def test_wide_values_are_taken_in_bounded_chunks(line):
    sizes = []

    def g(x):
        sizes.append(len(x))
        return x * np.ones(1000)

    np.testing.assert_allclose(line.expect(g), line.mean()[0], atol=1e-12)
    assert sum(sizes) == line.n_cells
    assert max(sizes) <= 512
    with pytest.raises(ValueError, match="values of one shape"):
        line.expect(lambda x: np.ones((len(x), 1 + len(x) // 1000)))


def test_chunks_do_not_change_a_reweighting(line, monkeypatch):
    whole = line.reweight(np.sin).cells().log_density
    monkeypatch.setattr("defer._partition.cellwise.CHUNK_NUMBERS", 777)
    np.testing.assert_allclose(line.reweight(np.sin).cells().log_density, whole, atol=1e-15)


def test_repr(approx):
    caption, flag, *table = repr(approx.marginal(["z", "y"])).splitlines()
    assert flag.startswith("NOT RELIABLE: the cells are too coarse")
    assert [caption, *table] == [
        "Approximation: 2-D, 2 cells, 0 evaluations, log_z=1.3133",
        "axis  low  high   mean    std",
        "z       0     1  0.500  0.289",
        "y       2     4  3.231  0.529",
    ]
    assert "no mass was found" in repr(steps(-INF))


def test_names_stay_text_in_html():
    html = steps(0, 1, names=("<b>&",))._repr_html_()
    assert "&lt;b&gt;&amp;" in html
    assert "<b>" not in html


@pytest.mark.parametrize(
    ("value", "scale", "text"),
    [
        (1.23456, 0.1, "1.235"),
        (-1e-9, 1, "0.00"),
        (1126259642.41234, 0.01, "1126259642.4123"),
        (2.0234e-23, 1.4e-23, "2.02e-23"),
        (3, 1e8, "0"),
        (1.5, 0, "1.5"),
    ],
)
def test_numbers_are_shown_to_their_scale(value, scale, text):
    assert format_to_scale(value, scale) == text


def test_bounds_are_told_apart():
    assert format_bound(1126259642.3, 0.2) == "1126259642.3"


def test_a_missing_extra_gives_the_command_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'needs matplotlib.*pip install "\.\[plot\]"'):
        defer.plot.corner(steps(0))
    (tmp_path / "installed_but_broken.py").write_text("import its_lost_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match="No module named 'its_lost_dependency'"):
        import_extra("installed_but_broken", "plot")
