"""Saving and restoring the engine at every step, in every phase of the method."""

import io

import numpy as np
import pytest

from defer import Criteria
from defer._files.container import read_record, write_record
from defer._inference.engine import Inference
from defer._inference.priors.prior import as_prior
from harder_problems import make_harder_problem
from problems import make_problem


def finished(problem, max_evals, between):
    prior = as_prior(problem.bounds, None, True)
    engine = Inference(prior, [1, 2, 3, 4], Criteria(), 0, np.empty((0, problem.n_dim)))
    engine.set_goal(max_evals, None)
    while not engine.is_finished:
        engine.tell(problem.log_density(engine.ask(100)))
        engine = between(engine)
    return engine


def restored(engine):
    write_record(stream := io.BytesIO(), engine.to_record())
    twin = Inference.from_record(read_record(stream), engine.prior)
    twin.set_goal(engine.max_evals, None)
    return twin


@pytest.mark.parametrize(
    ("name", "max_evals", "has_the_phase"),
    [
        ("banana2", 2500, lambda state: state.adaptation.fit.mixture.warp.bend is not None),
        ("shells7", 6000, lambda state: state.climb.first_best is not None),
        ("student_t1", 8000, lambda state: state.measurement.stand_in is not None),
        ("shells3", 6000, lambda state: state.measurement.integrals is not None),
        ("labels8", 4000, lambda state: state.measurement.proposal.group is not None),
    ],
    ids=["bent", "climbed again", "patched", "with a surrogate", "relabelled"],
)
def test_it_changes_no_bit(name, max_evals, has_the_phase):
    problem = (make_harder_problem if name == "labels8" else make_problem)(name)
    straight, broken = (finished(problem, max_evals, each) for each in (lambda x: x, restored))
    assert has_the_phase(straight.state)
    assert (broken.log_z, broken.verdict()) == (straight.log_z, straight.verdict())
