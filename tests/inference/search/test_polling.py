"""Coordinate search takes a climb on where slopes cannot."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from defer._inference.search.climbers import Climbers
from defer._inference.search.evaluator import Evaluator
from defer._inference.search.polling import joint_moves, polled
from defer._inference.search.searching import Search
from rounds import hinted, new_context, play

N_DIM = 12
CENTRE, SCALES = np.linspace(0.4, 0.6, N_DIM), np.geomspace(0.002, 0.03, N_DIM)
ROUGH = {
    "cusps": lambda u: stats.laplace.logpdf(u, CENTRE, SCALES).sum(axis=1),
    "steps": lambda u: -2 * np.square(np.round(8 * (u - CENTRE))).sum(axis=1),
    "heavy tails": lambda u: stats.cauchy.logpdf(u, CENTRE, SCALES).sum(axis=1),
}


@pytest.mark.parametrize("name", ROUGH)
@pytest.mark.parametrize("seed", range(3))
def test_a_climb_ends_in_the_bulk_of_a_rough_mode(name, seed):
    start = np.random.default_rng(seed).uniform(0.1, 0.9, N_DIM)
    search, context = hinted(ROUGH[name], start, seed=seed)
    assert search.laplace.values[0] > ROUGH[name](CENTRE[None])[0] - N_DIM / 2
    assert context.ledger.n_rows < 250 * N_DIM


def poll_from(u, n_failures, n_allowed):
    context, log_density = new_context(N_DIM), ROUGH["cusps"]
    transform = Search.start(context).transform
    start = Climbers.at(transform, special.ndtri(u[None]), log_density(u[None]))
    start = replace(start, n_failures=np.array([n_failures]))
    asking = polled(start, 0.0, np.nan, Evaluator(context, transform, n_allowed))
    return start, play(asking, context, log_density), context.ledger.n_rows


@pytest.mark.parametrize("n_allowed", [0, 98, 99, 250])
def test_the_allowance_is_kept(n_allowed):
    start, end, n_spent = poll_from(np.full(N_DIM, 0.3), 0, n_allowed)
    assert n_spent <= n_allowed
    assert (end.values > start.values) == (n_allowed >= 99)
    assert not end.is_done


def test_a_vain_poll_ends_only_a_climb_that_has_stopped_gaining():
    assert poll_from(CENTRE, 3, 1000)[1].is_done
    assert not poll_from(CENTRE, 1, 1000)[1].is_done


def test_the_best_moves_are_joined_first():
    gains = np.array([1.0, -1, 4, 3, 2])
    joint = joint_moves(np.zeros((1, 5)), np.ones(5), gains)
    assert joint.tolist() == [[0, 0, 1, 1, 0], [1, 0, 1, 1, 1]]
