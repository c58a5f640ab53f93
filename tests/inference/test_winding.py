"""A sheet that winds round an angle, as a wave's phase does when its other parameters change."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import defer
from defer._inference.proposals.space import Points, Twist, Warp
from defer._inference.proposals.winding import fitted_twist
from harder_problems import make_harder_problem


def phase_of(z):
    return 0.7 * z[:, 0] - 0.4 * z[:, 1] + 0.15 * z[:, 0] * z[:, 2] + 0.1 * z[:, 1] ** 2


@given(st.integers(0, 10**6), st.integers(2, 5))
def test_twists_are_undone_and_keep_volumes(seed, n_dim):
    rng, twists = np.random.default_rng(seed), []
    for axis in 0, n_dim - 1:
        whitening = 3 * rng.standard_normal((n_dim - 1, n_dim)) * (np.arange(n_dim) != axis)
        twists.append(Twist(axis, rng.random(n_dim), whitening, 0.1 * rng.random((n_dim, n_dim))))
    warp = Warp(np.zeros(n_dim, bool), turns=rng.random(n_dim), twists=tuple(twists))
    unit = rng.uniform(0.01, 0.99, (n_dim, 1)) + 1e-7 * np.eye(n_dim, n_dim + 1)
    coordinates, _ = Points.from_unit(unit).warped(warp)
    assert_allclose(Points.from_warped(coordinates, warp).unit, unit, atol=1e-8)
    moved = special.ndtr(warp.moved(special.ndtri(unit)))
    steps = (moved[:, :-1] - moved[:, -1:] + 0.5) % 1 - 0.5
    assert np.linalg.det(steps / 1e-7) == pytest.approx(1, abs=0.01)


def test_only_an_axis_that_is_wound_round_is_twisted():
    rng = np.random.default_rng(0)
    z, noise = rng.standard_normal((1200, 3)), 0.02 * rng.standard_normal(1200)

    def scores_with(angles):
        return special.ndtri(np.vstack([angles % 1, 0.5 + 0.05 * z.T]))

    scores = scores_with(phase_of(z) + noise)
    gathered = special.ndtr(fitted_twist(scores, 0).applied(scores, 1)[0])
    assert_allclose(gathered, 0.5 + noise, atol=0.015)
    assert fitted_twist(scores_with(rng.random(1200)), 0) is None
    assert fitted_twist(scores_with(0.5 + 0.1 * phase_of(z) + noise), 0) is None


@pytest.mark.parametrize("periodic", [[0], None])
def test_the_evidence_of_a_winding_sheet(periodic):
    problem = make_harder_problem("helix5")
    options = {"periodic": periodic, "max_evals": 60_000, "vectorized": True, "rng": 0}
    posterior = defer.infer(problem.log_density, problem.bounds, **options)
    assert posterior.reliable and posterior.n_eff > 3000
    assert posterior.log_z == pytest.approx(problem.log_z, abs=0.02)
    assert_allclose(posterior.std()[1:], 0.05, rtol=0.05)
