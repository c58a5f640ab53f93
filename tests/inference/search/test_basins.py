"""Draws of the prior lead to small basins, and `smallest_basin` says how small."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from defer._inference.evidence.review import may_have_more_modes
from defer._inference.fit.laplace import Laplace
from defer._inference.run.ledger import Batch, Kind
from defer._inference.search import searching
from defer._inference.search.searching import Search
from defer._inference.search.seeders.crossovers import Crossovers
from defer._inference.search.seeders.heavy_draws import HeavyDraws
from defer._inference.search.seeders.hops import Hops
from defer._inference.search.seeders.nearby import Nearby
from defer._inference.search.seeders.restarts import Restarts
from defer._inference.search.seeders.slabs import Slabs
from problems.search import make_modal
from rounds import drawn_and_climbed, go_on, hinted, new_context, normals, play


def searched(log_density, n_dim, n_total, **options):
    return drawn_and_climbed(log_density, n_dim, n_total, Slabs(), Nearby(), **options)[0]


def bell(u, centre, width):
    return stats.norm.logpdf(u, centre, width).sum(axis=1)


@pytest.mark.parametrize("name", ["unequal8", "heavy8", "lopsided6", "motley6"])
def test_basins_above_the_smallest_are_found(name):
    n_small = 0
    for seed in range(3):
        problem = make_modal(name, seed)
        search = searched(problem.log_likelihood, problem.n_dim, 20_000, seed=seed)
        found = problem.labels(search.laplace.centres + 0.5)
        shares, smallest = problem.basins(50_000), search.smallest_basin
        assert smallest < 0.01
        assert len(set(found)) == len(found)
        assert set(found) >= set(np.flatnonzero(shares > smallest))
        assert not search.is_still_finding
        n_small += (shares[found] < 0.02).sum()
    assert n_small


def test_a_mode_that_predicts_the_draws_leaves_the_budget_to_them():
    search = searched(lambda u: bell(u, 0.4, 0.01), 10, 20_000)
    assert search.smallest_basin < 6 / 20_000


@pytest.mark.parametrize(("n_dim", "offset", "width"), [(20, 0, 0.004), (12, 0.02, 0.01)])
def test_a_spike_and_the_broad_mode_around_it_are_both_found(n_dim, offset, width):
    def log_density(u):
        return np.logaddexp(bell(u, 0.4, 0.04), bell(u, 0.4 + offset, width))

    for seed in range(3):
        modes = searched(log_density, n_dim, 20_000, seed=seed)
        assert modes.laplace.log_masses == pytest.approx([0, 0], abs=0.5)


def test_a_stray_point_a_little_above_the_known_mode_is_climbed():
    def log_density(u):
        return np.logaddexp(bell(u, 0.5, 0.1), bell(u, 0.45, 0.01))

    search, context = hinted(log_density, 0.5 + 0.05 * (-1) ** np.arange(20), HeavyDraws())
    assert len(search.laplace) == 1
    stray = np.full((1, 20), 0.45 - 0.02)
    assert 3 < log_density(stray)[0] - context.ledger.peak < 10
    columns = special.ndtri(stray.T), None, log_density(stray), np.ones(1, bool)
    context.ledger.append(Batch("climb", Kind.CHOSEN, 0, *columns))
    search = go_on(search, context, log_density, 5000)
    assert search.laplace.centres[:, 0] == pytest.approx([0, -0.05], abs=1e-3)


def test_without_a_search_any_basin_may_be_missing():
    assert Search.start(new_context(2)).smallest_basin == 1


@pytest.mark.parametrize("floor", [-np.inf, -1e10, -100])
def test_a_peak_is_found_beyond_a_floor(floor):
    def log_density(u):
        return np.where(u.sum(axis=1) < 1, bell(u, [0.1, 0.05, 0.2, 0.15, 0.08], 0.004), floor)

    assert special.logsumexp(
        searched(log_density, 5, 3000, n_allowed=3000).laplace.log_masses
    ) == pytest.approx(0, abs=0.05)


def test_a_second_island_of_the_same_height_is_found():
    def log_density(u):
        is_inside = (abs(u - 0.3) < 0.2).all(axis=1) | (abs(u - 0.8) < 0.05).all(axis=1)
        return np.where(is_inside, 0, -np.inf)

    centres = searched(log_density, 3, 10_000).laplace.centres
    assert set(centres[:, 0] > 0.2) == {False, True}


def test_with_no_mass_it_only_draws():
    search, context = drawn_and_climbed(lambda u: np.full(len(u), -np.inf), 3, 5000)
    assert all((batch.log_proposals == 0).all() for batch in context.ledger.batches)
    assert search.smallest_basin < 2e-3


def test_modes_without_end_are_noticed():
    search = searched(lambda u: 20 * np.cos(40 * u).sum(axis=1), 5, 10_000)
    assert search.is_still_finding
    assert search.smallest_basin > 0.01


def test_any_allowance_is_kept():
    search, log_density = (
        Search.start(context := new_context(4)),
        make_modal("unequal4", 0).log_likelihood,
    )
    for n_allowed in [*range(1, 60), 200, 1, 700, 1500]:
        search = go_on(search, context, log_density, 1, n_allowed)
    assert len(search.modes.laplace)


def test_hops_find_a_neighbour_that_has_next_to_none_of_the_prior():
    def log_density(u):
        return np.logaddexp(bell(u, 0.5, 1e-4), bell(u, [0.502, 0.5, 0.5], 5e-5))

    assert len(hinted(log_density, [0.4] * 3, n_total=5000)[0].laplace) == 1
    assert len(hinted(log_density, [0.4] * 3, Hops(), n_total=5000)[0].laplace) == 2


def test_crossovers_join_the_parts_that_two_modes_have_right():
    def log_density(u):
        first = np.logaddexp(bell(u[:, :2], 0.2, 1e-3), bell(u[:, :2], 0.6, 1e-3) - 3)
        return first + np.logaddexp(bell(u[:, 2:], 0.4, 1e-3) - 3, bell(u[:, 2:], 0.8, 1e-3))

    hints = [[0.2, 0.2, 0.4, 0.4], [0.6, 0.6, 0.8, 0.8]]
    assert len(hinted(log_density, hints, n_total=5000)[0].laplace) == 2
    search, context = hinted(log_density, hints, Crossovers(), n_total=5000)
    assert np.sort(search.laplace.log_masses) == pytest.approx([-6, -3, -3, 0], abs=0.1)
    assert context.ledger.n_evals < 1500  # it rests once it finds no more


def test_restarts_go_on_until_few_modes_are_left_unseen():
    """Twelve equal modes in 12 dimensions, whose tails are too light to show in any draw."""
    centres = np.random.default_rng(0).uniform(0.15, 0.85, (12, 12))

    def log_density(u):
        return special.logsumexp(-0.5 * np.square((u[:, None] - centres) / 0.01).sum(2), axis=1)

    search, context = hinted(log_density, centres[0], Restarts(), n_total=1500, n_allowed=500)
    assert len(search.laplace) < 12 and search.is_promising
    search = go_on(search, context, log_density, 20_000)
    assert len(search.laplace) == 12 and not search.is_promising


def search_that_found(heights, found_at, n_spent):
    """Modes of one width along the diagonal, with no blind climb to vouch for any basin."""
    search = Search.start(context := new_context(2))
    centres = np.linspace([0.2] * 2, [0.8] * 2, len(heights))
    laplace = Laplace(centres - 0.5, np.array(heights, float), normals(centres, 1e-3).family.scales)
    modes = replace(search.modes, laplace=laplace, found_at=np.array(found_at), n_spent=n_spent)
    return replace(search, modes=modes), context


@pytest.mark.parametrize(
    ("heights", "found_at", "is_record"),
    [([0, 30], [100, 900], True), ([0, 30], [100, 400], False), ([0, 1], [100, 900], False)],
)
def test_a_late_mode_that_dwarfs_the_earlier_ones_is_a_record(heights, found_at, is_record):
    search, context = search_that_found(heights, found_at, 1000)
    assert search.modes.has_late_record == is_record
    if is_record:
        assert may_have_more_modes(None, SimpleNamespace(regions=None), search, context)


def test_a_first_mode_is_no_record_however_late():
    assert not search_that_found([0], [900], 1000)[0].modes.has_late_record


def test_late_peaks_on_a_rough_axis_are_flagged_though_the_fit_may_join_them():
    search, context = search_that_found([0] * 6, [10, 20] + [90_000] * 4, 100_000)
    search = replace(search, is_eager=True)
    assert may_have_more_modes(None, SimpleNamespace(regions=None), search, context)


@pytest.mark.parametrize(("log_z", "is_promising"), [(-10, True), (50, False)])
def test_late_modes_are_promising_only_if_they_hold_mass(log_z, is_promising):
    search, context = search_that_found([0, 0], [100, 900], 1000)
    search = play(searching.searched(search, context, 0, 0, log_z), context, None)
    assert search.is_promising == is_promising
