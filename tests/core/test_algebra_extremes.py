"""The operations on trees at the ends of their range: depth, scale, size and threads."""

import math
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import defer
from defer._core.clip import clip, log_probability_within
from defer._core.overlay import kl_divergence
from defer._core.project import project
from partitions import LEAF, from_nodes, steps


def tilted_normal(offset=0.0):
    def log_density(x):
        # Multiples of 2**-16, to which an offset of 1e9 adds with no rounding.
        return np.round(-(2.0**15) * ((x[:, 0] - x[:, 1]) ** 2 + ((x - 0.3) ** 2).sum(1))) / 2**16

    approx = defer.approximate(log_density, [(-5, 5)] * 3, max_evals=3000, vectorized=True, rng=0)
    return approx.reweight(lambda x: np.full(len(x), offset))


def answers(approx):
    return np.hstack(
        [
            approx.marginal([2, 0]).entropy(),
            approx.conditional({1: 0.5}).mean(),
            approx.restrict({0: (0, 1)}).std(),
            approx.probability({0: (0, 1), 2: (-1, 0.1)}),
            approx.quantile([0.1, 0.9]).ravel(),
            approx.expect(np.sin),
            approx.prune(1e-3).entropy(),
            approx.mutual_information(0, [1, 2]),
            approx.kl_divergence(approx.reweight(lambda x: np.round(x[:, 0]))),
        ]
    )


def stripes(n, axis):
    """The nodes of n equal stripes across one axis of the unit cube, as deep as a tree can be."""
    cuts = [pair for k in range(1, n) for pair in ((axis, k / n), (LEAF, 0.0))]
    return [*cuts, (LEAF, 0.0)]


def crossed_stripes(n):
    """2n cells, whose marginal on the first two axes has n * n."""
    return from_nodes([(0, 1)] * 3, [(2, 0.5), *stripes(n, 0), *stripes(n, 1)])


@pytest.mark.parametrize("offset", [1e9, -1e9])
def test_an_offset_moves_only_log_z(offset):
    plain, shifted = tilted_normal(), tilted_normal(offset)
    # A derived log density near 1e9 is stored to about 1e-7.
    np.testing.assert_allclose(answers(shifted), answers(plain), atol=1e-6)
    assert shifted.marginal(0).log_z == pytest.approx(plain.log_z + offset, abs=1e-6, rel=0)
    assert shifted.kl_divergence(plain) == pytest.approx(0, abs=1e-14)


def test_numpy_may_raise_on_every_floating_point_error():
    approx = tilted_normal().reweight(lambda x: -200 * x[:, 0] ** 2)
    with np.errstate(all="raise"):
        strict = answers(approx), repr(approx)
    np.testing.assert_array_equal(strict[0], answers(approx))


def test_threads_agree():
    expected, shared = answers(tilted_normal()), tilted_normal()
    with ThreadPoolExecutor(4) as pool:
        for got in pool.map(answers, [shared] * 8):
            np.testing.assert_array_equal(got, expected)


def test_far_tails_keep_their_digits():
    nodes = [(0, 0.5), (LEAF, 0), (1, 0.5), (LEAF, -1e5), (LEAF, -1e5 + math.log(3))]
    approx = from_nodes([(0, 1)] * 2, nodes)
    assert approx.marginal(0).log_density(0.75) == pytest.approx(-1e5 + math.log(2), abs=1e-10)
    assert approx.prune(0.1).log_density([0.75, 0.1]) == pytest.approx(
        -1e5 + math.log(2), abs=1e-10
    )
    assert approx.restrict({0: (0.5, 1)}).probability({1: (0, 0.5)}) == pytest.approx(0.25)
    assert steps(0, 0).kl_divergence(approx.marginal(0)) == pytest.approx(5e4 - 1.5 * math.log(2))
    assert steps(0, -600).probability([(0.5, 1)]) == pytest.approx(math.exp(-600), abs=0)


def test_a_cell_whose_volume_underflows():
    nodes = [(axis, 1e-20) for axis in range(32)] + [(LEAF, 0)] + [(LEAF, -math.inf)] * 32
    approx = from_nodes([(0, 1)] * 32, nodes)
    assert approx.marginal(5).log_density(0) == pytest.approx(31 * math.log(1e-20))
    assert approx.probability({7: (0, 2.5e-21)}) == pytest.approx(0.25)
    assert approx.mutual_information(0, range(1, 32)) == pytest.approx(0, abs=1e-9)


def test_a_very_deep_tree():
    n = 100_000
    first, second = (
        [(0, (k - shift) / n) for k in range(n, 1, -1)] + [(LEAF, 0.0)] * n for shift in (0.5, 1)
    )
    approx = from_nodes([(0, 1)] * 2, [(1, 0.5), *first, *second])
    assert approx.marginal(0).n_cells == 2 * n - 1
    assert approx.marginal(1).n_cells == 2
    assert approx.conditional({1: 0.7}).n_cells == n
    assert approx.probability({0: (0.25, 0.5)}) == pytest.approx(0.25)
    assert approx.prune(1e-3).log_z == pytest.approx(0, abs=1e-9)
    assert approx.kl_divergence(approx) == 0


def test_a_marginal_stops_at_its_limit():
    approx = crossed_stripes(30)
    assert approx.marginal([0, 1], max_cells=900).n_cells == 900
    with pytest.raises(ValueError, match=r"more than 899 cells.*prune.*max_cells"):
        approx.marginal([0, 1], max_cells=899)
    with pytest.raises(ValueError, match="more than 899 cells"):
        approx.mutual_information(0, 1, max_cells=899)


def test_an_overlay_stops_at_its_limit():
    rows, columns = (from_nodes([(0, 1)] * 2, stripes(30, axis)) for axis in range(2))
    assert rows.kl_divergence(columns, max_cells=900) == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match=r"more than 899 cells.*same bounds.*max_cells"):
        rows.kl_divergence(columns, max_cells=899)


def test_the_default_limits_grow_with_the_input(monkeypatch):
    monkeypatch.setattr("defer._partition.approximation.MARGINAL_CELL_LIMIT", 10)
    assert crossed_stripes(8).marginal([0, 1]).n_cells == 64
    with pytest.raises(ValueError, match="more than 72 cells"):
        crossed_stripes(9).marginal([0, 1])


@pytest.mark.skipif(sys.platform == "win32", reason="needs an interval timer")
@pytest.mark.parametrize("operation", ["marginal", "overlay"])
def test_a_long_operation_can_be_interrupted(operation):
    crossed = crossed_stripes(10_000)
    rows, columns = (from_nodes([(0, 1)] * 2, stripes(10_000, axis)) for axis in range(2))

    def interrupt(number, frame):
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            if operation == "marginal":
                crossed.marginal([0, 1], max_cells=3e7)
            else:
                rows.kl_divergence(columns, max_cells=1e9)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert any("poll_signals" in entry.name for entry in caught.traceback)


def test_the_core_checks_what_it_is_given():
    tree, line = crossed_stripes(2)._tree, steps(0, 1)._tree
    zeros, ones = np.zeros(3), np.ones(3)
    for axes in ([], [0, 0], [3], [-1]):
        with pytest.raises(ValueError, match="axes"):
            project(tree, axes, 100)
    for lower, upper, axes in [
        (zeros, ones, [0, 1]),
        (zeros, ones, [0, 1, 2, 2]),
        (zeros, 2 * ones, [0, 1, 2]),
        (zeros[:2], ones[:2], [0, 1]),
        (zeros, zeros, []),
    ]:
        with pytest.raises(ValueError, match=r"ax[ie]s"):
            clip(tree, lower, upper, axes)
    with pytest.raises(ValueError, match="axes"):
        log_probability_within(line, zeros, ones)
    with pytest.raises(ValueError, match="axes"):
        kl_divergence(tree, line, 100)
