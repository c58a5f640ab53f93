"""A ridge that winds round two angles is followed across their faces."""

import numpy as np
import pytest
from scipy import special

import defer
from defer._inference.ledger import Kind
from defer._inference.proposals.fitted import Fitted
from defer._inference.proposals.mixture import Mixture
from defer._inference.proposals.space import Points, Warp
from defer._inference.steps import fit, seams
from defer._inference.steps.protocol import Request
from harder_problems import make_harder_problem
from playing import new_context, play


@np.errstate(divide="ignore")
def looked_beyond(log_density, turns=None, periodic=()):
    """From a normal that lies one standard deviation inside the first axis's lower face."""
    context = new_context(2, periodic=periodic)
    warp = Warp(np.zeros(2, bool), turns=turns)
    normal = Mixture(warp, np.ones(1), np.array([[-0.47, 0.1]]), 0.03 * np.eye(2)[None])
    context.keep(fitted := Fitted((normal,), 0.0, None, 1.0))
    coordinates = normal.means.T + 0.03 * context.rng.standard_normal((2, 4000))
    points = Points.from_warped(coordinates[:, coordinates[0] > -0.4995], warp)

    def drawing():
        yield Request(points.scores, Kind.LEARN, fitted.log_density(points))

    play(drawing(), context, log_density)
    play(seams.turn(context, 1000), context, log_density)
    assert not seams.has_work(context)
    return context, context.ledger.n_rows - len(points)


@pytest.mark.parametrize("turn", [0, 0.3])
def test_mass_beyond_a_seam_reopens_the_fit(turn):
    def log_density(u):
        offsets = (u - [0.03 - turn, 0.6] + 0.5) % 1 - 0.5
        return -0.5 * np.square(offsets / 0.03).sum(axis=1)

    turns = np.array([turn, 0]) if turn else None
    strays = looked_beyond(log_density, turns, [0] if turn else [])[0].recall(fit.Strays).normals
    assert strays.means[0] == pytest.approx([0.5, 0.1], abs=0.02)
    assert 0.3 < strays.weights.sum() / special.ndtr(-1) < 1.5


def test_a_wall_costs_a_few_evaluations_and_is_remembered():
    context, n_spent = looked_beyond(lambda u: -0.5 * np.square((u - [0.03, 0.6]) / 0.03).sum(1))
    assert context.recall(fit.Strays) is None and n_spent == 4
    assert context.recall(seams.Seams).is_wall.tolist() == [True, True]


def test_a_face_whose_images_miss_the_mass_may_still_be_a_seam():
    def log_density(u):
        offsets = (u[:, 0] - 0.03 + 0.5) % 1 - 0.5
        return 3000 * np.sin(2 * np.pi * offsets + 0.19).clip(max=0) - 0.5 * (offsets / 0.03) ** 2

    context, _ = looked_beyond(log_density)
    assert context.recall(fit.Strays) is None and seams.may_wrap(context)[0]


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_the_evidence_of_a_ridge_that_winds_round_two_angles():
    n_flagged = 0
    for seed in range(8):
        problem = make_harder_problem("band6", seed)
        options = {"periodic": [0, 1], "max_evals": 30_000, "vectorized": True, "rng": seed}
        posterior = defer.infer(problem.log_density, problem.bounds, **options)
        assert abs(posterior.log_z - problem.log_z) < 4 * posterior.log_z_err
        n_flagged += not posterior.reliable
    assert n_flagged <= 2


@pytest.mark.parametrize("seed", range(3))
def test_a_peak_exactly_on_the_seam_is_one_mode_and_as_easy_as_any(seed):
    def log_density(u):
        return 200 * (np.cos(2 * np.pi * u[:, 0]) - 1) - 0.5 * ((u[:, 1] - 0.4) / 0.02) ** 2

    options = {"periodic": [0], "max_evals": 5000, "vectorized": True, "rng": seed}
    posterior = defer.infer(log_density, [(0, 1)] * 2, **options)
    log_z = np.log(special.i0e(200) * 0.02 * np.sqrt(2 * np.pi))
    assert posterior.log_z == pytest.approx(log_z, abs=0.003)
    assert len(posterior.by_mode()) == 1 and posterior.n_eff > 2000
