"""The two ways by which flows travel to mass that lies far from every peak."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from defer._inference.proposals.fitted import Fitted
from defer._inference.proposals.journey import Journey, Way, centres, is_beyond
from defer._inference.steps import bend, fit
from harder_problems import normal
from turns import context_with, normals, play


def way_at(centre, levels):
    model = Fitted((normals([[centre] * 2], 0.01),), 0.0, None, 0.1)
    return Way(model, np.array(levels, float), np.zeros(len(levels)))


def test_a_way_arrives_when_it_stops_rising_whatever_one_lucky_round_shows():
    climb = list(range(12))
    assert not way_at(0.5, climb).has_arrived(True)
    assert not way_at(0.5, [*climb[:7], 30, *climb[8:]]).has_arrived(True)
    assert way_at(0.5, climb + [11] * 6).has_arrived(True)
    assert not way_at(0.5, [0, 4, 2, -6, 4]).has_arrived(True)
    assert not way_at(0.5, [0, -2, -8, -6, -8, -7]).has_arrived(True)


def test_the_first_way_is_taken_up_again_only_if_it_might_end_higher():
    journey = Journey(other=way_at(0.3, range(10)))
    assert journey.should_go_back(way_at(0.6, [12]))
    assert not journey.should_go_back(way_at(0.6, [40]))


@pytest.mark.parametrize(
    ("centre", "level", "shares"), [(0.6, np.log(3), [0.75, 0.25]), (0.6, 20, [1]), (0.31, 1, [1])]
)
def test_two_ends_are_joined_if_they_are_apart_and_both_have_mass(centre, level, shares):
    end = Journey(other=way_at(0.3, [0])).end(way := way_at(centre, [level]))
    assert_allclose([part.weights.sum() for part in end.parts], shares)
    assert not is_beyond(end, centres(way.model))


def test_the_way_from_the_prior_reaches_mass_that_the_way_from_the_peak_passes_by():
    def log_density(u):
        return np.logaddexp(normal(u, 0.25, 0.01) - 8, normal(u, 0.6, 0.06))

    context = context_with(normals([[0.2] * 18], 0.01), efficiency=0.001)
    while not bend.has_begun(context) or context.recall(bend.Bending).is_travelling:
        play(bend, context, log_density, 20_000)
    heaviest = centres(context.recall(Fitted)).unit[:, 0]
    assert bend.is_far_from_peaks(context)
    assert_allclose(heaviest, 0.6, atol=0.03)
    assert fit.recent_pool(context).log_z == pytest.approx(0, abs=0.2)
