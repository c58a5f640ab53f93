"""Which learner gets the draws, and when learning stops."""

import math
from dataclasses import replace

import numpy as np
import pytest

from defer._inference.fit.candidate import Candidate
from defer._inference.fit.contest import Contest, learnt, with_modes
from defer._inference.fit.entrants import ENTRANTS, Aim, Start, is_settled, next_entrant, promise
from defer._inference.goal import Goal
from problems.harder import normal
from rounds import modes_at, new_context, normals, play

pytestmark = pytest.mark.usefixtures("quiet_numpy")

AIM = Aim(0.6, 0.01, False, False, 100_000, lambda _: math.inf)
FOLLOWER = [each.start for each in ENTRANTS].index(Start.DRAWS)


def bell(u):
    return normal(u, 0.5, 0.05)


def steady(entrant, level, log_z, efficiency, n_batches=4):
    record = (np.full(n_batches, float(each)) for each in (level, efficiency, log_z))
    return Candidate(entrant, (normals([[0.5] * 2], 0.05),), 1.0, np.arange(1), 0, *record)


def test_a_fit_to_an_unfinished_climb_gives_way_to_a_mode_as_high_but_far_wider():
    context, start = new_context(2), modes_at([[0.52, 0.5]], 1e-5, bell)
    contest, _ = with_modes(Contest(), start, context)
    contest = play(learnt(contest, start, context, 150, AIM), context, bell)
    contest, is_new = with_modes(contest, modes_at([[0.5, 0.5]], 0.05, bell), context)
    assert is_new
    contest = play(learnt(contest, start, context, 150, AIM), context, bell)
    assert contest.leader.log_z == pytest.approx(0, abs=0.2)


def test_learning_leaves_enough_to_measure_with_a_fair_fit():
    def n_learnt(n_to_measure):
        context, modes = new_context(2), modes_at([[0.5, 0.5]], 0.03, bell)
        aim = Aim(1.1, 0.01, False, False, 900, n_to_measure)  # no fit is as good as that
        contest, _ = with_modes(Contest(), modes, context)
        play(learnt(contest, modes, context, 800, aim), context, bell)
        return context.ledger.n_evals

    assert 900 - n_learnt(Goal(900, n_eff=300).n_draws) > 400
    assert 900 - n_learnt(Goal(900, n_eff=3000).n_draws) < 200  # out of reach


def test_a_fit_whose_draws_find_more_mass_goes_on_beside_an_efficient_leader():
    leader, other = steady(0, 0, 0, 0.95), steady(FOLLOWER, -0.5, 2, 0.01)
    assert not is_settled([leader, other], AIM) and Contest((leader, other)).is_open_ended
    other = replace(other, log_zs=other.log_zs - 2)
    assert is_settled([leader, other], AIM) and not Contest((leader, other)).is_open_ended


def test_a_learner_that_costs_no_draws_to_start_need_not_wait_for_a_dearer_one():
    candidates = steady(0, 0, 0.2, 0.01), steady(1, -0.1, 0.2, 0.01, n_batches=1)
    assert next_entrant(candidates, 5000, AIM) == FOLLOWER


def test_in_a_crowd_a_global_fit_that_lags_a_poor_list_of_modes_is_still_fed():
    network = [each.start for each in ENTRANTS].index(Start.PRIOR)
    listed, crowded = steady(0, -1.5, 0, 0.01), AIM._replace(is_crowded=True)
    near, lost = steady(network, -3, 0, 0.01), steady(network, -30, -25, 0.01)
    assert promise(near, [listed, near], crowded) > promise(listed, [listed, near], crowded)
    assert promise(near, [listed, near], AIM) < 1
    assert promise(lost, [listed, lost], crowded) < 1


def test_a_fit_that_is_given_modes_is_judged_before_any_rival_enters():
    means = np.random.default_rng(0).uniform(0.2, 0.8, (12, 6))

    def log_density(u):
        return np.logaddexp.reduce([normal(u, each, 0.01) for each in means])

    context, contest = new_context(6), Contest()
    for modes in modes_at(means[:2], 0.01, log_density), modes_at(means, 0.01, log_density):
        contest, _ = with_modes(contest, modes, context)
        contest = play(learnt(contest, modes, context, 5000, AIM), context, log_density)
    assert len(contest.candidates) == 1
    assert contest.leader.level == pytest.approx(np.log(12), abs=0.15)
