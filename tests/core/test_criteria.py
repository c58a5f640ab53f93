"""Each step of the compiled loop, against the oracle."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from core.cases import ORDINARY_INTERVALS, UNTIED, Case, all_criteria, cases
from core.oracle import ROUNDING, Oracle, unit_ball_point
from defer import Criteria
from defer._core.leaves import LeafReader

HULL_ONLY = Criteria(linear=False, balls=False)


def follow(case, loop, n_evals, between_steps=lambda oracle: None):
    """Yield the oracle and each step's cells, then have both it and the loop divide them."""
    oracle = Oracle(case.bounds, case)
    loop.tell(case(loop.ask(1)))
    while loop.n_evals < n_evals and not loop.is_finished:
        between_steps(oracle)
        points = loop.ask(10**6)
        chosen = loop.state()["chosen"].tolist()
        assert len(set(chosen)) == len(chosen)
        yield oracle, chosen
        centres = [centre for number in chosen for centre in oracle.child_centres(number)]
        np.testing.assert_array_equal(points, oracle.to_user(centres))
        loop.tell(case(points))
        for number in chosen:
            oracle.divide(number)


@given(cases(), st.sampled_from([1, 0.01, 3, 30]))
def test_cr1_selects_the_cells_that_meet_both_inequalities(case, beta):
    loop = case.loop(dataclasses.replace(HULL_ONLY, beta=beta))
    for oracle, chosen in follow(case, loop, 120):
        assert oracle.criterion_1(beta, -ROUNDING) <= set(chosen)
        assert set(chosen) <= oracle.criterion_1(beta, ROUNDING)


def test_cr1_keeps_the_corners_between_the_heaviest_and_the_largest_cell():
    # A density like 1 / r ** D gives all depths near-equal masses, and so hulls of many corners.
    class Spike(Case):
        def __call__(self, points):
            return -self.sharpness * np.log(np.abs(points - 0.3141).sum(axis=1))

    widest = 0
    for sharpness in (0.9, 1.0, 1.1):
        case = Spike("spike", [(0, 1)], sharpness, 0)
        for oracle, chosen in follow(case, case.loop(HULL_ONLY), 200):
            assert set(chosen) == oracle.criterion_1(1, 0)
            widest = max(widest, len(chosen))
    assert widest >= 3


@given(cases(), all_criteria)
def test_divisions_make_the_oracles_cells_and_total(case, criteria):
    loop = case.loop(criteria)
    *_, (oracle, _) = follow(case, loop, 150)
    lower, upper, log_density, _ = LeafReader(loop.snapshot()[0]).read(10**6)
    half = [[0.5 / 3**level for level in cell.levels] for cell in oracle.cells]
    middles = np.array([cell.middle for cell in oracle.cells])
    holds = (lower < oracle.to_user(middles)[:, None]) & (oracle.to_user(middles)[:, None] < upper)
    numbers, rows = np.nonzero(holds.all(axis=-1))

    np.testing.assert_array_equal(numbers, range(len(lower)))
    np.testing.assert_array_equal(log_density[rows], [cell.log_density for cell in oracle.cells])
    rounding = 4 * np.spacing(np.abs(case.bounds).max(axis=1))
    assert (np.abs(lower[rows] - oracle.to_user(middles - half)) <= rounding).all()
    assert (np.abs(upper[rows] - oracle.to_user(middles + half)) <= rounding).all()
    assert loop.log_z == pytest.approx(oracle.log_z(), rel=1e-12, abs=1e-9)


@given(cases(), all_criteria, st.integers(1, 12))
def test_the_heaviest_cells_are_exact(case, criteria, n_high):
    loop = case.loop(criteria)

    def compare(oracle):
        found, log_masses = loop.heaviest_cells(n_high), oracle.log_masses()
        assert len(set(found)) == len(found)
        assert set(found) <= set(oracle.divisible())
        expected = log_masses[oracle.heaviest(n_high)]
        np.testing.assert_allclose(log_masses[found], expected, rtol=1e-14, atol=1e-12)

    assert list(follow(case, loop, 150, compare))


def assert_chosen_for(representers, oracle, chosen, beta):
    touching = oracle.touching(representers)
    assert touching[:, chosen].any(axis=1).all()
    touched = set(np.flatnonzero(touching.any(axis=0)))
    assert set(chosen) - touched <= oracle.criterion_1(beta, ROUNDING)
    assert set(chosen) >= oracle.criterion_1(beta, -ROUNDING)


@given(cases(UNTIED, ORDINARY_INTERVALS, min_dim=2), all_criteria)
def test_cr2_and_cr3_add_the_cells_that_hold_their_representer_points(case, criteria):
    rng = np.random.default_rng(np.random.PCG64(case.seed))
    for oracle, chosen in follow(case, case.loop(criteria), 150):
        assert_chosen_for(oracle.representers(criteria, rng), oracle, chosen, criteria.beta)


def test_a_step_with_hundreds_of_representer_points_adds_just_their_cells():
    case, criteria = Case("ridge", [(0, 1)] * 4, 1e3, 0), Criteria(alpha=0.5, n_linear=9, n_ball=70)
    rng, most = np.random.default_rng(np.random.PCG64(case.seed)), 0
    for oracle, chosen in follow(case, case.loop(criteria), 400):
        points = oracle.representers(criteria, rng)
        assert_chosen_for(points, oracle, chosen, criteria.beta)
        most = max(most, len(points))
    assert most > 200


@pytest.mark.parametrize("n_dim", [1, 2, 5])
def test_the_oracles_ball_points_are_uniform(n_dim):
    rng = np.random.default_rng(0)
    points = np.array([unit_ball_point(n_dim, rng) for _ in range(2000)])
    along_diagonal = points.sum(axis=1) / np.sqrt(n_dim)
    chord = stats.beta((n_dim + 1) / 2, (n_dim + 1) / 2, -1, 2)
    assert stats.kstest(np.linalg.norm(points, axis=1) ** n_dim, "uniform").pvalue > 1e-3
    assert stats.kstest(along_diagonal, chord.cdf).pvalue > 1e-3


@given(cases(UNTIED, ORDINARY_INTERVALS), st.integers(1, 60))
def test_batch_size_repeats_cr1_among_the_cells_left(case, batch_size):
    for oracle, chosen in follow(case, case.loop(HULL_ONLY, batch_size), 100):
        expected, n_points = set(), 0
        while n_points < batch_size and (hull := oracle.criterion_1(1, 0, taken=expected)):
            expected |= hull
            n_points += sum(len(oracle.child_centres(number)) for number in hull)
        assert set(chosen) == expected


@pytest.mark.parametrize("kind", ["constant", "empty"])
def test_ties_do_not_widen_a_step(kind):
    case = Case(kind, [(0, 1)] * 3, 1, 0)
    for oracle, chosen in follow(case, case.loop(), 300):
        depths = [cell.depth for cell in oracle.cells]
        assert chosen == [np.argmin(depths)]
