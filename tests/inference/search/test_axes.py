"""Sweeps find the modes of separable problems, and redrawing finds peaks with no slopes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from defer._inference.search.seeders.axis_scans import AxisScans
from defer._inference.search.sweeps import prominences
from problems.harder import normal
from problems.search import transit_search
from problems.suite import make_problem
from rounds import go_on, hinted


def searched(log_density, n_dim, n_total, n_allowed=5000):
    draws = np.random.default_rng(0).random((20, n_dim))
    best = draws[log_density(draws).argmax()]
    return hinted(log_density, best, AxisScans(), n_total=n_total, n_allowed=n_allowed)


@given(st.lists(st.integers(0, 5), min_size=1, max_size=12))
def test_prominences_match_a_walk(values):
    def walk(start):
        before = [i for i in range(start) if values[i] >= values[start]]
        after = [i for i in range(start, len(values)) if values[i] > values[start]]
        passes = [min(values[i : start + 1]) for i in before]
        passes += [min(values[start : i + 1]) for i in after]
        return values[start] - max(passes, default=min(values))

    assert prominences(np.array(values, float)).tolist() == [walk(i) for i in range(len(values))]


@pytest.mark.parametrize("jitter", [0, 0.1])
def test_a_smooth_mode_costs_one_sweep(jitter):
    noise = np.random.default_rng(0)

    def log_density(u):
        return -0.5 * np.square((u[:, 1:] - 0.4) / 0.02).sum(axis=1) + noise.normal(
            0, jitter, len(u)
        )

    assert searched(log_density, 6, 20_000)[1].ledger.n_rows < 2500


@pytest.mark.parametrize("n_allowed", [200, 5000])
def test_sweeps_find_every_mode_of_a_product(n_allowed):
    search, context = searched(make_problem("loggamma8").log_likelihood, 8, 20_000, n_allowed)
    assert len({tuple(centre[:2] > 0) for centre in search.laplace.centres}) == 4
    assert context.ledger.n_rows < 10_000


def test_a_transit_is_found_in_both_of_its_epochs():
    problem = transit_search()
    search, _ = searched(problem.log_likelihood, 3, 15_000)
    assert special.logsumexp(search.laplace.log_masses) == pytest.approx(problem.log_z, abs=0.3)


def test_a_second_signal_is_found_on_top_of_the_first():
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, 1, 60))

    def wave(u):  # amplitude, frequency and phase
        return 10 * u[:, :1] * np.sin(2 * np.pi * (300 * u[:, 1:2] * (times - 0.5) + u[:, 2:]))

    observed = wave(np.array([[0.4, 0.3, 0.6], [0.15, 0.8, 0.4]])).sum(axis=0)
    observed += rng.standard_normal(len(times))

    def log_density(u):
        return -0.5 * np.square(observed - wave(u[:, :3]) - wave(u[:, 3:])).sum(axis=1)

    search, _ = searched(log_density, 6, 20_000)
    frequencies = search.laplace.centres[search.laplace.values.argmax(), 1::3] + 0.5
    assert sorted(frequencies) == pytest.approx([0.3, 0.8], abs=1e-3)
    blocks = {rough.axis: rough.block for rough in search.accounts[1].seeder.rough}
    assert np.flatnonzero(blocks[1]).tolist() == [1, 2]


def test_any_allowance_is_kept_on_a_rough_axis():
    def log_density(u):
        return np.cos(90 * u[:, 0] + 6 * u[:, 1])

    search, context = searched(log_density, 2, 2000)
    assert search.is_eager and search.accounts[1].seeder.rough
    for n_allowed in [1, 2, 5, 95, 96, 97, 110, 400]:
        go_on(search, context, log_density, 3 * n_allowed, n_allowed)


@pytest.mark.parametrize(("n_dim", "broad", "narrow"), [(12, 0.5, 0.7), (16, 0.3, 0.2)])
def test_a_narrow_mode_with_all_parameters_equal_is_found_on_the_diagonal(n_dim, broad, narrow):
    def log_density(u):
        return np.logaddexp(normal(u, broad, 0.06), normal(u, narrow, 0.006))

    search, _ = hinted(log_density, np.full(n_dim, broad), AxisScans())
    assert search.laplace.log_masses == pytest.approx([0, 0], abs=0.5)
