"""The nested loop."""

import ctypes
import math

import numpy as np
import pytest
from scipy import LowLevelCallable, stats

import defer

BOUNDS = {"a": (-5, 6), "b": (-7, 6), "c": (-6, 7)}
SMALL = {"outer_evals": 21, "inner_evals": 40, "rng": 0}


def chain(x):
    """a ~ N(0.3, 1), b ~ N(a / 2, 1) and c ~ N(0.5, 1), unnormalised."""
    a, b, c = x[..., 0] - 0.3, x[..., 1] - x[..., 0] / 2, x[..., 2] - 0.5
    return -0.5 * (a * a + b * b + c * c)


def test_one_axis_against_the_closed_form():
    marginal = defer.marginalize(
        chain, BOUNDS, "b", outer_evals=151, inner_evals=1000, vectorized=True, rng=0
    )
    assert (marginal.names, marginal.n_evals, marginal.n_cells) == (("b",), 151_000, 151)
    assert marginal.log_z == pytest.approx(1.5 * math.log(2 * math.pi), abs=0.01)
    centres = np.mean(marginal.cells()[:2], axis=0)[:, 0]
    centres = centres[np.abs(centres) < 5]
    exact = stats.norm(0.15, math.sqrt(1.25))
    np.testing.assert_allclose(marginal.logpdf(centres), exact.logpdf(centres), atol=0.03)
    assert marginal._history[-1].tolist() == [151_000, marginal.log_z]
    assert (np.diff(marginal._history[:, 0]) > 0).all()


def test_axes_come_in_the_order_given():
    marginal = defer.marginalize(
        chain, BOUNDS, ["b", 0], outer_evals=1000, inner_evals=21, vectorized=True, rng=0
    )
    assert marginal.names == ("b", "a")
    np.testing.assert_allclose(marginal.cov(), [[1.25, 0.5], [0.5, 1]], atol=0.05)


def test_how_the_function_is_called_does_not_matter(monkeypatch):
    signature = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double))
    compiled = LowLevelCallable(signature(lambda n, x: chain(np.array(x[:n]))))
    expected = defer.marginalize(chain, BOUNDS, 0, vectorized=True, **SMALL).cells()
    results = [defer.marginalize(each, BOUNDS, 0, **SMALL) for each in (chain, compiled)]
    monkeypatch.setattr("defer._partition.marginalize.MAX_CELLS_IN_FLIGHT", 1)
    for result in [*results, defer.marginalize(chain, BOUNDS, 0, **SMALL)]:
        np.testing.assert_equal(tuple(result.cells()), tuple(expected))


@pytest.mark.parametrize(("outer", "inner"), [(1, 1), (2, 2), (10, 7)])
def test_the_budget_is_met_exactly(outer, inner):
    calls = []

    def counted(x):
        calls.append(x)
        return chain(x)

    result = defer.marginalize(counted, BOUNDS, 1, outer_evals=outer, inner_evals=inner)
    assert len(calls) == result.n_evals == outer * inner


def test_axes_at_the_resolution_of_floats_end_the_runs_early():
    tiny = (1, 1 + 1e-14)
    result = defer.marginalize(lambda x: 0.0, [tiny, tiny], 0, outer_evals=999, inner_evals=999)
    assert result.n_evals == result.n_cells**2 < 999


def test_nan_names_the_whole_point_and_keeps_the_work():
    def faulty(x):
        return math.nan if x[0] > 5 else chain(x)

    with pytest.raises(ValueError, match=r"nan at \[5.\d+, -0.5, 0.5\].*on_nan") as caught:
        defer.marginalize(faulty, BOUNDS, 0, **SMALL)
    assert caught.value.partial.n_cells >= 3
    with pytest.warns(RuntimeWarning, match="taken as zero density"):
        result = defer.marginalize(faulty, BOUNDS, 0, on_nan="zero", **SMALL)
    assert result.pdf(5.5) == 0


def test_no_mass_is_a_warning():
    with pytest.warns(defer.ReliabilityWarning, match="no mass was found"):
        assert defer.marginalize(lambda x: -math.inf, BOUNDS, 0, **SMALL).log_z == -math.inf


def test_bad_arguments():
    with pytest.raises(ValueError, match="nothing to integrate"):
        defer.marginalize(chain, BOUNDS, [2, 1, 0], **SMALL)
    with pytest.raises(ValueError, match="unknown axis 'd'"):
        defer.marginalize(chain, BOUNDS, "d", **SMALL)
    with pytest.raises(ValueError, match="inner_evals"):
        defer.marginalize(chain, BOUNDS, 0, outer_evals=5, inner_evals=0)
