"""Draws of the prior lead to small basins, and `smallest_basin` says how small."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from scipy import special, stats

from defer._inference.proposals.modes import Sites
from defer._inference.search.chart import Chart
from defer._inference.search.modes import Modes, log_masses
from defer._inference.steps import basins, mirror
from playing import new_context, play, take_turns
from search_problems import make_modal
from turns import context_with, normals


def searched(log_density, n_dim, n_total, n_allowed=5000, **options):
    context = new_context(n_dim, **options)
    take_turns(basins, context, log_density, n_total, n_allowed)
    return context


def bell(u, centre, width):
    return stats.norm.logpdf(u, centre, width).sum(axis=1)


def log_mass(context):
    return special.logsumexp(log_masses(context.recall(Modes).sites))


@pytest.mark.parametrize("name", ["unequal8", "heavy8", "lopsided6", "motley6"])
def test_basins_above_the_smallest_are_found(name):
    n_small = 0
    for seed in range(3):
        problem = make_modal(name, seed)
        context = searched(problem.log_density, problem.n_dim, 20_000, seed=seed)
        found = problem.labels(context.recall(Modes).sites.centres + 0.5)
        shares, smallest = problem.basins(50_000), basins.smallest_basin(context.notes)
        assert smallest < 3e-3
        assert len(set(found)) == len(found)
        assert set(found) >= set(np.flatnonzero(shares > smallest))
        assert not basins.is_still_finding(context)
        n_small += (shares[found] < 0.02).sum()
    assert n_small


def test_a_mode_that_predicts_the_draws_leaves_the_budget_to_them():
    context = searched(lambda u: bell(u, 0.4, 0.01), 10, 20_000)
    assert basins.smallest_basin(context.notes) < 6 / 20_000


@pytest.mark.parametrize(("n_dim", "offset", "width"), [(20, 0, 0.004), (12, 0.02, 0.01)])
def test_a_spike_and_the_broad_mode_around_it_are_both_found(n_dim, offset, width):
    def log_density(u):
        return np.logaddexp(bell(u, 0.4, 0.04), bell(u, 0.4 + offset, width))

    for seed in range(3):
        modes = searched(log_density, n_dim, 20_000, seed=seed).recall(Modes)
        assert log_masses(modes.sites) == pytest.approx([0, 0], abs=0.5)


def test_without_a_search_any_basin_may_be_missing():
    assert basins.smallest_basin({}) == 1


@pytest.mark.parametrize("floor", [-np.inf, -1e10, -100])
def test_a_peak_is_found_beyond_a_floor(floor):
    def log_density(u):
        return np.where(u.sum(axis=1) < 1, bell(u, [0.1, 0.05, 0.2, 0.15, 0.08], 0.004), floor)

    assert log_mass(searched(log_density, 5, 3000, 3000)) == pytest.approx(0, abs=0.05)


def test_a_second_island_of_the_same_height_is_found():
    def log_density(u):
        is_inside = (abs(u - 0.3) < 0.2).all(axis=1) | (abs(u - 0.8) < 0.05).all(axis=1)
        return np.where(is_inside, 0, -np.inf)

    centres = searched(log_density, 3, 10_000).recall(Modes).sites.centres
    assert set(centres[:, 0] > 0.2) == {False, True}


def test_with_no_mass_it_only_draws():
    context = searched(lambda u: np.full(len(u), -np.inf), 3, 5000)
    assert all((batch.log_proposals == 0).all() for batch in context.ledger.batches)
    assert basins.smallest_basin(context.notes) < 2e-3


def test_modes_without_end_are_noticed():
    context = searched(lambda u: 20 * np.cos(40 * u).sum(axis=1), 5, 10_000)
    assert basins.is_still_finding(context)
    assert basins.smallest_basin(context.notes) > 0.01


@pytest.mark.parametrize(("shift", "is_news"), [(0, False), (0.1, True)])
def test_relabelled_copies_found_late_are_no_news(shift, is_news):
    centres = np.array(list(permutations([-0.3, 0.05, 0.2])))
    centres[1:] += shift
    sites = Sites(centres, np.zeros(6), np.tile(0.01 * np.eye(3), (6, 1, 1)))
    none = Modes.none(Chart(np.zeros(3, bool), np.zeros(3, bool)))
    modes = replace(none, sites=sites, found_at=np.array([0, 9, 9, 9, 9, 9]), n_spent=10)
    (context := context_with(normals(centres + 0.5, 0.01))).keep(modes)
    assert basins.is_still_finding(context) == basins.has_heavy_late_find(context) == is_news
    # If no symmetry holds, modes that look like copies get no help from the fit.
    context.keep(mirror.Mirrored(1, 0, np.empty((0, 3), np.int64)))
    assert basins.is_still_finding(context) and basins.has_heavy_late_find(context)


def test_any_allowance_is_kept():
    context = new_context(4)
    for n_allowed in [*range(1, 60), 200, 1]:
        n_rows = context.ledger.n_rows
        play(basins.turn(context, n_allowed), context, make_modal("unequal4", 0).log_density)
        assert context.ledger.n_rows - n_rows <= n_allowed
    assert len(context.recall(Modes).sites)
