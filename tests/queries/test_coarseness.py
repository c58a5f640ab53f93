"""`approximate` says when its cells are too coarse. A Posterior's cells agree with it."""

import math
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import defer
from defer._core.leaves import coarseness
from densities import normal, of_banana, run
from problems.suite import make_problem

pytestmark = pytest.mark.filterwarnings("error")


def approximate(name, max_evals):
    problem = make_problem(name)
    options = {"max_evals": max_evals, "vectorized": True, "rng": 0}
    return problem, defer.approximate(problem.log_likelihood, problem.prior, **options)


@given(st.integers(1, 3), st.integers(1, 60), st.integers(1, 50), st.integers(0, 2**32 - 1))
def test_against_the_definition(n_dim, n_evals, n_picks, seed):
    sampler, rng = defer.Sampler([(-1, 2)] * n_dim, rng=0), np.random.default_rng(seed)
    while sampler.n_evals < n_evals:
        values = rng.normal(size=len(sampler.ask(n_evals - sampler.n_evals)))
        sampler.tell(np.where((values < -1) & (sampler.n_evals > 0), -math.inf, values))
    approx = sampler.approximation()
    cells, total = approx.cells(), 0
    through = np.cumsum(np.exp(cells.log_mass - approx.log_z))
    for cell in np.searchsorted(through, (np.arange(n_picks) + 0.5) / n_picks):
        lower, upper = cells.lower[cell], cells.upper[cell]
        for axis in range(n_dim):
            points = np.tile(lower + (upper - lower) / 2, (2, 1))
            points[:, axis] = lower[axis] - 1e-12, upper[axis] + 1e-12
            jumps = (
                approx.log_density(points[abs(points[:, axis] - 0.5) < 1.5])
                - cells.log_density[cell]
            )
            total += np.mean(np.tanh(jumps / 2) ** 2) if len(jumps) else 1
    assert coarseness(approx._tree, n_picks) == pytest.approx(total / n_picks)


@pytest.mark.parametrize("name", ["student_t2", "eggbox2"])
def test_smooth_densities_of_two_axes_pass(name):
    problem, approx = approximate(name, 10_000)
    assert (approx.reliable, approx.message) == (True, "all diagnostics passed.")
    assert approx.log_z == pytest.approx(problem.log_z, abs=0.06)


@pytest.mark.parametrize(
    ("name", "max_evals"), [("tilted6", 20_000), ("eggbox2", 500), ("ball4", 1)]
)
def test_coarse_cells_warn_and_name_what_to_call(name, max_evals):
    with pytest.warns(
        defer.ReliabilityWarning, match=r"too coarse.*defer\.infer|no mass"
    ) as caught:
        _, approx = approximate(name, max_evals)
    assert (len(caught), caught[0].filename, approx.reliable) == (1, __file__, False)


def test_a_sampler_never_warns_and_what_is_derived_stays_marked():
    problem = make_problem("tilted6")
    approx = defer.Sampler(problem.prior, rng=0).run(
        problem.log_likelihood, max_evals=5000, vectorized=True
    )
    for each in approx.marginal(0), pickle.loads(pickle.dumps(approx.marginal(0))):
        assert (each.coarseness, each.reliable) == (approx.coarseness, False)
        assert "NOT RELIABLE" in repr(each)


def test_the_warning_as_an_error_keeps_the_work():
    with warnings.catch_warnings(action="error"), pytest.raises(defer.ReliabilityWarning) as caught:
        approximate("tilted6", 500)
    assert caught.value.partial.n_evals == 500


@pytest.mark.parametrize("n_dim", [3, 6])
def test_a_posteriors_cells_agree_with_it_and_say_that_they_are_on_the_cube(n_dim):
    post = of_banana() if n_dim == 3 else run(normal(np.linspace(0, 1, 6), 1e-3), [(-1, 3)] * 6)
    low, high = post._support.T
    for cells in post.approximation, pickle.loads(pickle.dumps(post)).approximation:
        assert cells.log_z == pytest.approx(post.log_z, abs=1e-9)
        assert_allclose(
            (low + (high - low) * cells.mean() - post.mean()) / post.std(), 0, atol=0.05
        )
        assert_allclose((high - low) * cells.std(), post.std(), rtol=0.05)
        assert cells.reliable
        assert "unit cube" in repr(cells)
        assert "unit cube" in repr(cells.marginal(0))
