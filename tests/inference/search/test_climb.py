"""Climbs end on the modes, with the widths that give their masses."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from defer._files.stored import from_record, to_record
from defer._inference.search.climbers import Climbers
from defer._inference.search.evaluator import Evaluator
from defer._inference.search.modes import laplace_at
from defer._inference.search.optimiser import Optimiser
from defer._inference.search.periodicity import periodic_axes
from defer._inference.search.searching import Search, finished
from defer._inference.search.seeders.slabs import Slabs
from defer._inference.search.seeds import Seeds
from defer._inference.search.widths import Optimum, measured
from rounds import go_on, hinted, new_context, play


def tilted(n_dim):
    rng = np.random.default_rng(n_dim)
    scales = stats.ortho_group.rvs(n_dim, random_state=rng) * np.geomspace(0.002, 0.04, n_dim)
    return stats.multivariate_normal(rng.uniform(0.3, 0.7, n_dim), scales @ scales.T)


def bell(u, centre, width):
    return stats.norm.logpdf(u, centre, width).sum(axis=1)


def climbed(log_density, n_dim, n_draws=1, **options):
    draws = np.random.default_rng(0).random((n_draws, n_dim))
    return hinted(log_density, draws[np.argmax(log_density(draws))], **options)


@pytest.mark.parametrize(("n_dim", "cost"), [(2, 150), (10, 500), (60, 9000)])
def test_a_normal_gives_its_mean_and_covariance(n_dim, cost):
    normal = tilted(n_dim)
    modes, context = climbed(lambda u: np.atleast_1d(normal.logpdf(u)), n_dim)
    (centre,), (scale,) = modes.laplace.centres, modes.laplace.scales
    whitening = np.linalg.inv(np.linalg.cholesky(normal.cov))
    assert np.linalg.norm(whitening @ (centre + 0.5 - normal.mean)) < 0.5
    assert np.linalg.svdvals(whitening @ scale) == pytest.approx(1, abs=0.03)
    assert context.ledger.n_rows < cost


def test_jitter_does_not_stop_a_climb():
    normal, noise = tilted(20), np.random.default_rng(0)
    modes, _ = climbed(lambda u: normal.logpdf(u) + noise.normal(0, 0.1, len(u)), 20)
    assert normal.logpdf(modes.laplace.centres[0] + 0.5) > normal.logpdf(normal.mean) - 1
    assert modes.laplace.log_masses == pytest.approx([0], abs=2.5)


@np.errstate(over="ignore")  # far from the peak
def test_exponential_falls_are_climbed():
    turn = stats.ortho_group.rvs(12, random_state=0) / np.geomspace(0.002, 0.02, 12)
    modes, context = climbed(lambda u: (lambda t: (t - np.exp(t)).sum(1))((u - 0.4) @ turn), 12)
    assert context.ledger.batches[0].values[0] < -1e15
    assert modes.laplace.values == pytest.approx([-12], abs=0.1)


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
    assert modes.laplace.log_masses == pytest.approx([0], abs=1.6)


def log_mass_measured(log_density, u, scales):
    context = new_context(len(u))
    transform = Search.start(context).transform
    top = Optimum(special.ndtri(u), log_density(u[None])[0], scales)
    top = play(measured(top, 1, Evaluator(context, transform, 2000)), context, log_density)
    return laplace_at(top, transform).log_masses[0]


def test_a_top_on_a_cliff_gets_the_width_across_it():
    """Both directions of the climb lie along the cliff."""

    def log_density(u):
        return bell(u, 0.5, 0.03) - 3 * (u[:, 1] < 0.5)

    scales = np.array([[0.02, 0.02], [1e-6, -1e-6]])
    log_mass = log_mass_measured(log_density, np.array([0.5, 0.5 + 1e-9]), scales)
    assert log_mass == pytest.approx(np.log(0.5), abs=1)


def test_a_top_where_low_steps_meet_gets_the_widths_of_its_plateau():
    def log_density(u):
        return -2.0 * (u < 0.5).sum(axis=1)

    scales = stats.ortho_group.rvs(8, random_state=0) * np.linspace(1e-4, 2e-4, 8)
    log_mass = log_mass_measured(log_density, np.full(8, 0.5001), scales)
    assert log_mass == pytest.approx(8 * np.log(0.5), abs=3)


def test_a_slab_whose_peak_is_only_extrapolated_is_no_mode():
    def log_density(u):
        slope = -0.5 * np.square((u - 0.536) / 0.02).sum(axis=1)
        return np.logaddexp(bell(u, 0.5, 0.002), 30 + np.where(slope < -5, slope, -40))

    for seed in range(4):
        assert len(hinted(log_density, np.full(7, 0.5), Slabs(), seed=seed)[0].laplace) == 1


def test_a_large_offset_changes_nothing():
    modes, _ = climbed(lambda u: bell(u, 0.3, 0.01) - 1e12, 4)
    assert modes.laplace.log_masses + 1e12 == pytest.approx([0], abs=0.3)


def test_a_likelihood_lost_in_its_offset_still_ends_in_a_mode():
    modes, _ = climbed(lambda u: np.full(len(u), -1e200), 5)
    assert np.isfinite(modes.laplace.scales).all()
    assert len(modes.laplace) == 1


def test_an_unbounded_axis_is_climbed_far_into_its_tail():
    modes, _ = climbed(lambda u: bell(special.ndtri(u), -6, 0.1), 2, unbounded=[0, 1])
    assert modes.laplace.log_masses == pytest.approx([2 * stats.norm.logpdf(6, 0, 1.005)], abs=0.05)


def test_a_climb_goes_on_at_the_opposite_face_of_an_angle():
    def log_density(u):
        return bell((u + np.array([0.5, 0])) % 1, [0.51, 0.2], 0.02)

    search, _ = hinted(log_density, [0.8, 0.5], periodic=[0])
    assert search.laplace.log_masses == pytest.approx([0], abs=0.25)


@pytest.mark.parametrize(
    ("along", "wraps"),
    [
        (lambda x: 50 * np.cos(2 * np.pi * x), True),
        (lambda x: 1e4 * np.sin(6 * np.pi * x + 1) - 1e6, True),
        (lambda x: -np.square(x - 0.5) / 1e-4, False),  # equal at the faces, but with a kink
        (lambda x: np.cos(6 * x), False),
        (lambda x: 0 * x, False),
        (lambda x: np.where(abs(x - 0.5) < 0.4, 0, -np.inf), False),
    ],
)
def test_an_axis_is_periodic_if_the_values_go_on_smoothly_at_the_opposite_face(along, wraps):
    evaluator = Evaluator(context := new_context(2), Search.start(context).transform, 10)
    asking = periodic_axes(np.zeros(2), evaluator)
    assert play(asking, context, lambda u: along(u[:, 0]) + u[:, 1]).tolist() == [wraps, False]


def test_short_rounds_leave_the_best_point_and_go_on():
    def log_density(u):
        return bell(u, 0.3, 0.01)

    search, context = hinted(log_density, np.full(5, 0.8), n_total=1, n_allowed=2)
    assert not len(search.modes.laplace)
    assert search.laplace.values == pytest.approx([context.ledger.peak])
    for _ in range(20):
        search = from_record(to_record(go_on(search, context, log_density, 1, 40)))
    assert search.modes.laplace.log_masses == pytest.approx([0], abs=0.05)


def test_slopes_are_screened_off_and_a_spike_is_not():
    def log_density(u):
        return np.logaddexp(bell(u, 0.5, 0.05), bell(u, 0.53, 0.001))

    slopes = np.random.default_rng(0).uniform(0.1, 0.45, (100, 4))
    search, context = hinted(log_density, [*slopes, np.full(4, 0.531)], Slabs())
    assert search.laplace.log_masses == pytest.approx([0, 0], abs=0.1)
    assert context.ledger.n_rows < 1300


def test_a_run_that_lost_its_cache_repeats_no_point():
    context = new_context(3, hints=[[0.2, 0.5, 0.9], [0.5, 0.5, 0.5]])
    for _ in range(2):
        go_on(Search.start(context), context, NORMALISED["faces"], 3000, 3000)
    points = np.hstack([batch.z for batch in context.ledger.batches])
    assert np.unique(points, axis=1).shape == points.shape


def test_of_many_long_climbs_above_every_mode_the_highest_go_first():
    search, context = climbed(lambda u: bell(u, 0.2, 0.01), 2)
    evaluator = Evaluator(context, search.transform, 1000)
    optimiser = Optimiser(search.modes, search.symmetry.folding, evaluator)
    values = optimiser.known.heights[0] + np.array([-50, 10, 30, 20])
    climbers = Climbers.at(search.transform, np.arange(8).reshape(4, 2) / 8, values)
    for n_iterations, n_moving in (0, 4), (100, 2):
        optimiser.climbers = replace(climbers, n_iterations=np.full(4, n_iterations))
        stencil = next(optimiser.advance(Seeds.none())).z.T
        gaps = np.linalg.norm(stencil[:, None] - climbers.z, axis=2)
        assert set(gaps.argmin(axis=1)) == set(range(4 - n_moving, 4))


def test_the_last_search_finishes_a_high_climb_and_not_a_low_one():
    def log_density(u):
        return np.logaddexp(bell(u, 0.2, 0.01), bell(u, 0.7, 0.01))

    search, context = hinted(log_density, np.full(4, 0.21))
    for start, n_modes in (0.9, 1), (0.71, 2):
        u = np.full((1, 4), start)
        climbers = Climbers.at(search.transform, special.ndtri(u), log_density(u))
        waiting = replace(search.accounts[0], climbers=climbers)
        last = finished(replace(search, accounts=(waiting,)), context, 300, 0)
        masses = play(last, context, log_density).laplace.log_masses
        assert masses == pytest.approx([0] * n_modes, abs=0.05)


@pytest.mark.parametrize(("start", "n_modes"), [(0.705, 2), (0.205, 1), (0.75, 1)])
def test_a_high_climb_beyond_a_valley_is_a_mode_though_it_cannot_be_finished(start, n_modes):
    def log_density(u):
        return np.logaddexp(bell(u, 0.2, 0.01), bell(u, 0.7, 0.01) + 0.3)

    search, context = hinted(log_density, np.full(4, 0.21))
    u, scales = np.full((1, 4), start), 0.01 * np.eye(4)[None]
    climbers = Climbers.at(search.transform, special.ndtri(u), log_density(u), scales)
    waiting = replace(search.accounts[0], climbers=climbers)
    last = finished(replace(search, accounts=(waiting,)), context, 0, 70)
    assert len(play(last, context, log_density).laplace) == n_modes


def test_of_twin_climbs_that_are_as_high_the_older_stays():
    search, context = climbed(lambda u: bell(u, 0.2, 0.01), 2)
    evaluator = Evaluator(context, search.transform, 1000)
    optimiser = Optimiser(search.modes, search.symmetry.folding, evaluator)
    for lead, kept in (0.1, 0), (1, 1):
        twins = Climbers.at(search.transform, np.array([[1, 1], [1, 1.001]]), np.array([0, lead]))
        twins = replace(twins, n_iterations=np.array([9, 1]))
        assert np.flatnonzero(~optimiser._are_twins(twins)).tolist() == [kept]
