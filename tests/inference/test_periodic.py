"""Mass on a periodic boundary, and ridges that wind round an angle."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import defer
from defer._inference.fit.cube import CubeTransform, Unwrapping
from defer._inference.fit.unwrapping import fitted_unwrapping, unwrapped
from problems.harder import make_harder_problem


def phase_of(z):
    return 0.7 * z[:, 0] - 0.4 * z[:, 1] + 0.15 * z[:, 0] * z[:, 2] + 0.1 * z[:, 1] ** 2


@given(st.integers(0, 10**6), st.integers(2, 5))
def test_unwrappings_are_undone_and_keep_volumes(seed, n_dim):
    rng, unwrappings = np.random.default_rng(seed), []
    for axis in 0, n_dim - 1:
        whitening = 3 * rng.standard_normal((n_dim - 1, n_dim)) * (np.arange(n_dim) != axis)
        unwrappings.append(
            Unwrapping(axis, rng.random(n_dim), whitening, 0.1 * rng.random((n_dim, n_dim)))
        )
    transform = CubeTransform(np.zeros(n_dim, bool), rng.random(n_dim), tuple(unwrappings))
    unit = rng.uniform(0.01, 0.99, (n_dim, 1)) + 1e-7 * np.eye(n_dim, n_dim + 1)
    coordinates, _ = transform.forward(special.ndtri(unit))
    assert_allclose(special.ndtr(transform.inverse(coordinates)), unit, atol=1e-8)
    moved = special.ndtr(transform.moved(special.ndtri(unit)))
    steps = (moved[:, :-1] - moved[:, -1:] + 0.5) % 1 - 0.5
    assert np.linalg.det(steps / 1e-7) == pytest.approx(1, abs=0.01)


def test_only_an_axis_that_is_wound_round_is_unwrapped():
    rng = np.random.default_rng(0)
    z, noise = rng.standard_normal((1200, 3)), 0.02 * rng.standard_normal(1200)

    def scores_with(angles):
        return special.ndtri(np.vstack([angles % 1, 0.5 + 0.05 * z.T]))

    scores = scores_with(phase_of(z) + noise)
    others = np.arange(4) > 0
    gathered = special.ndtr(fitted_unwrapping(scores, 0, others).applied(scores, 1)[0])
    assert_allclose(gathered, 0.5 + noise, atol=0.015)
    assert fitted_unwrapping(scores_with(rng.random(1200)), 0, others) is None
    transform = CubeTransform(np.zeros(4, bool), np.array([0, np.nan, np.nan, np.nan]))
    clear = scores_with(0.5 + 0.1 * phase_of(z) + noise)
    assert unwrapped(transform, clear, np.full(1200, 1 / 1200)) is transform


def test_a_chain_of_angles_is_unwrapped_link_by_link():
    """Each angle is the one before it, give or take, and the first may be anywhere."""
    n_dim, coupling = 7, 6.0

    def chain(x):
        return coupling * np.cos(np.diff(x)).sum(axis=1)

    prior = [(0, 2 * np.pi)] * n_dim
    posterior = defer.infer(chain, prior, max_evals=15_000, vectorized=True, rng=0)
    assert posterior.reliable
    assert posterior.log_z == pytest.approx((n_dim - 1) * np.log(special.i0(coupling)), abs=0.05)


@pytest.mark.parametrize("periodic", [[0], None])
def test_the_evidence_of_a_winding_sheet(periodic):
    problem = make_harder_problem("helix5")
    options = {"periodic": periodic, "max_evals": 60_000, "vectorized": True, "rng": 0}
    posterior = defer.infer(problem.log_likelihood, problem.prior, **options)
    assert posterior.reliable and posterior.n_eff > 3000
    assert abs(posterior.log_z - problem.log_z) < min(max(3 * posterior.log_z_err, 0.02), 0.1)
    assert_allclose(posterior.std()[1:], 0.05, rtol=0.08)


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_the_evidence_of_a_ridge_that_winds_round_two_angles():
    n_flagged = 0
    for seed in range(8):
        problem = make_harder_problem("band6", seed)
        options = {"periodic": [0, 1], "max_evals": 30_000, "vectorized": True, "rng": seed}
        posterior = defer.infer(problem.log_likelihood, problem.prior, **options)
        assert abs(posterior.log_z - problem.log_z) < 4 * posterior.log_z_err
        n_flagged += not posterior.reliable
    assert n_flagged <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_peak_exactly_on_the_boundary_is_one_mode_and_as_easy_as_any(seed):
    def log_density(u):
        return 200 * (np.cos(2 * np.pi * u[:, 0]) - 1) - 0.5 * ((u[:, 1] - 0.4) / 0.02) ** 2

    options = {"periodic": [0], "max_evals": 5000, "vectorized": True, "rng": seed}
    posterior = defer.infer(log_density, [(0, 1)] * 2, **options)
    log_z = np.log(special.i0e(200) * 0.02 * np.sqrt(2 * np.pi))
    assert abs(posterior.log_z - log_z) < min(4 * posterior.log_z_err, 0.01)
    # Three in ten evaluations measure, and nearly all of those should count.
    assert len(posterior.by_mode()) == 1 and posterior.n_eff > 0.9 * 0.3 * 5000
