"""Climbs end on the modes, with the widths that give their masses."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from defer._files.stored import from_record, to_record
from defer._inference.proposals.modes import Sites
from defer._inference.search.modes import Modes, log_masses
from defer._inference.search.probe import Probe
from defer._inference.search.search import Search
from defer._inference.steps import climb
from playing import new_context, play, take_turns


def tilted(n_dim):
    rng = np.random.default_rng(n_dim)
    scales = stats.ortho_group.rvs(n_dim, random_state=rng) * np.geomspace(0.002, 0.04, n_dim)
    return stats.multivariate_normal(rng.uniform(0.3, 0.7, n_dim), scales @ scales.T)


def bell(u, centre, width):
    return stats.norm.logpdf(u, centre, width).sum(axis=1)


def climbed(log_density, n_dim, n_allowed=20_000, n_draws=1, **options):
    context = new_context(n_dim, **options)
    play(Probe(context, n_draws).prior_draws(n_draws), context, log_density)
    take_turns(climb, context, log_density, 100_000, n_allowed)
    return context.recall(Modes), context


def leave_starts(context, points):
    scales = np.tile(0.01 * np.eye(context.n_dim), (len(points), 1, 1))
    context.keep(
        climb.Starts(Sites(np.asarray(points) - 0.5, np.full(len(points), np.nan), scales))
    )


@pytest.mark.parametrize(("n_dim", "cost"), [(2, 150), (10, 500), (60, 9000)])
def test_a_normal_gives_its_mean_and_covariance(n_dim, cost):
    normal = tilted(n_dim)
    modes, context = climbed(lambda u: np.atleast_1d(normal.logpdf(u)), n_dim)
    (centre,), (scale,) = modes.sites.centres, modes.sites.scales
    whitening = np.linalg.inv(np.linalg.cholesky(normal.cov))
    assert np.linalg.norm(whitening @ (centre + 0.5 - normal.mean)) < 0.5
    assert np.linalg.svdvals(whitening @ scale) == pytest.approx(1, abs=0.03)
    assert context.ledger.n_rows < cost


def test_jitter_does_not_stop_a_climb():
    normal, noise = tilted(20), np.random.default_rng(0)
    modes, _ = climbed(lambda u: normal.logpdf(u) + noise.normal(0, 0.1, len(u)), 20)
    assert normal.logpdf(modes.sites.centres[0] + 0.5) > normal.logpdf(normal.mean) - 1
    assert log_masses(modes.sites) == pytest.approx([0], abs=2.5)


@np.errstate(over="ignore")  # far from the peak
def test_exponential_falls_are_climbed():
    turn = stats.ortho_group.rvs(12, random_state=0) / np.geomspace(0.002, 0.02, 12)
    modes, context = climbed(lambda u: (lambda t: (t - np.exp(t)).sum(1))((u - 0.4) @ turn), 12)
    assert context.ledger.batches[0].values[0] < -1e15
    assert modes.sites.values == pytest.approx([-12], abs=0.1)


def ball(u):
    return np.where(np.square(u - 0.4).sum(axis=1) < 0.09, -np.log(0.036 * np.pi), -np.inf)


def cut(floor):
    return lambda u: np.where(u.sum(axis=1) < 1.8, bell(u, 0.6, 0.02) + np.log(2), floor)


NORMALISED = {
    "flat": lambda u: bell(u[:, :1], 0.3, 0.01),
    "faces": lambda u: np.log(200) - 100 * u[:, 0] + bell(u[:, 1:], [0.5, 1], 0.02),
    "tiny": lambda u: bell(u, [0.3, 1e-12, 0.6], [0.01, 1e-13, 0.02]),
    "deep": lambda u: bell(u, [0.3, 1e-100, 0.6], [0.01, 1e-101, 0.02]),
    "kink": lambda u: stats.laplace.logpdf(u[:, 0], 0.4, 0.01) + bell(u[:, 1:], 0.6, 0.05),
    "plateau": ball,
    "strip": lambda u: np.where(
        abs(u[:, 0] - 0.7) < 0.01, bell(u[:, 1:], 0.6, 0.05) + 3.9, -np.inf
    ),
    "wall": cut(-np.inf),
    "cliff": cut(-1e30),
}


@pytest.mark.parametrize("name", NORMALISED)
def test_the_widths_give_the_mass(name):
    modes, _ = climbed(NORMALISED[name], 3, n_draws=300)
    assert log_masses(modes.sites) == pytest.approx([0], abs=1.6)


def test_a_large_offset_changes_nothing():
    modes, _ = climbed(lambda u: bell(u, 0.3, 0.01) - 1e12, 4)
    assert log_masses(modes.sites) + 1e12 == pytest.approx([0], abs=0.3)


def test_a_likelihood_lost_in_its_offset_still_ends_in_a_mode():
    modes, _ = climbed(lambda u: np.full(len(u), -1e200), 5)
    assert np.isfinite(modes.sites.scales).all()
    assert len(modes.sites) == 1


def test_an_unbounded_axis_is_climbed_far_into_its_tail():
    modes, _ = climbed(lambda u: bell(special.ndtri(u), -6, 0.1), 2, unbounded=[0, 1])
    assert log_masses(modes.sites) == pytest.approx([2 * stats.norm.logpdf(6, 0, 1.005)], abs=0.05)


@pytest.mark.parametrize(("periodic", "n_modes"), [([0], 1), ([], 2)])
def test_an_angle_goes_on_at_the_opposite_face(periodic, n_modes):
    def log_density(u):
        return bell((u + np.array([0.5, 0])) % 1, [0.51, 0.2], 0.02)

    modes, _ = climbed(log_density, 2, periodic=periodic)
    assert len(modes.sites) == n_modes
    assert special.logsumexp(log_masses(modes.sites)) == pytest.approx(0, abs=0.25)


def test_short_turns_leave_the_best_point_and_go_on():
    def log_density(u):
        return bell(u, 0.3, 0.01)

    context = new_context(5)
    play(Probe(context, 1).prior_draws(1), context, log_density)
    play(climb.turn(context, 1), context, log_density)
    assert context.recall(Modes).is_provisional
    assert context.recall(Modes).sites.values == pytest.approx([context.ledger.peak])
    for _ in range(20):
        play(climb.turn(context, 40), context, log_density)
        context.keep(from_record(to_record(context.recall(Modes))))
    assert not climb.has_work(context)
    assert log_masses(context.recall(Modes).sites) == pytest.approx([0], abs=0.05)


def test_slopes_are_screened_off_and_a_spike_is_not():
    def log_density(u):
        return np.logaddexp(bell(u, 0.5, 0.05), bell(u, 0.53, 0.001))

    context = new_context(4)
    leave_starts(context, [*context.rng.uniform(0.1, 0.45, (100, 4)), np.full(4, 0.531)])
    take_turns(climb, context, log_density, 10_000)
    assert log_masses(context.recall(Modes).sites) == pytest.approx([0, 0], abs=0.1)
    assert context.ledger.n_rows < 1300


def test_a_run_that_lost_its_notes_repeats_no_point():
    context = new_context(3)
    for _ in range(2):
        context.notes.clear()
        leave_starts(context, [[0.2, 0.5, 0.9], [0.5, 0.5, 0.5]])
        take_turns(climb, context, NORMALISED["faces"], 10_000)
    points = context.ledger.latest(10_000).scores
    assert np.unique(points, axis=1).shape == points.shape


def test_of_many_long_climbs_above_every_mode_the_highest_go_first():
    context = climbed(lambda u: bell(u, 0.2, 0.01), 2)[1]
    search, rises = Search(context, 1000), np.array([-50, 10, 30, 20])
    search.start(np.arange(8).reshape(4, 2) / 8, search.atlas.heights[0] + rises)
    for n_strides, n_moving in (0, 4), (100, 2):
        search.climbers = replace(search.climbers, n_strides=np.full(4, n_strides))
        stencil = next(search.advance()).scores.T
        gaps = np.linalg.norm(stencil[:, None] - search.climbers.scores, axis=2)
        assert set(gaps.argmin(axis=1)) == set(range(4 - n_moving, 4))
