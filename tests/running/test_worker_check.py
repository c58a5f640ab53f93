"""A function must be the same in the workers as in the process that drives them."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import defer
import user_functions
from entry_points import approximate, bits, infer
from user_functions import BOX, Counted, peak


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.mark.parametrize("fit", [approximate, infer])
@pytest.mark.parametrize("is_own", [True, False])
def test_a_changed_global_is_refused_before_a_wrong_value_is_kept(
    fit, is_own, pool, monkeypatch, tmp_path
):
    monkeypatch.setattr(user_functions, "SLOPE", 1.0)
    options = {"max_evals": 2000, "checkpoint": tmp_path / "run"}
    with pytest.raises(ValueError, match=r"not compute the same function.*module's global"):
        fit(user_functions.sloped, BOX, workers=2 if is_own else pool, **options)
    resumed = fit(user_functions.sloped, BOX, **options)
    assert resumed.log_z == fit(user_functions.sloped, BOX, max_evals=2000).log_z


def test_workers_that_find_no_mass_where_this_process_does(pool):
    here = os.getpid()
    with pytest.raises(ValueError, match="-inf in a worker"):
        approximate(lambda x: 0.0 if os.getpid() == here else -np.inf, BOX, workers=pool)


@pytest.mark.parametrize(("n_dim", "n_calls"), [(1, 2), (2, 3), (6, 4)])
def test_the_check_costs_at_most_four_evaluations(pool, n_dim, n_calls):
    function = Counted(lambda x: -100 * ((x - 0.3) ** 2).sum())
    approximate(function, [(0, 1)] * n_dim, max_evals=300, workers=pool)
    assert function.n_calls == n_calls


@pytest.mark.parametrize("axis", range(6))
def test_a_difference_along_any_one_axis_is_noticed(pool, axis):
    here = os.getpid()

    def function(x):
        return -100 * ((x - 0.3) ** 2).sum() + (os.getpid() == here) * (x[axis] - 0.5)

    with pytest.raises(ValueError, match="not compute the same function"):
        approximate(function, [(0, 1)] * 6, max_evals=300, workers=pool)


def test_a_noisy_function_runs(pool):
    def noisy(x):
        return peak(x) + np.random.default_rng().normal(0, 0.3)

    assert approximate(noisy, BOX, max_evals=300, workers=pool).n_evals == 300


@pytest.mark.parametrize("failure", ["raises", "nan"])
def test_a_process_that_cannot_evaluate_is_no_error(pool, failure):
    here = os.getpid()

    def elsewhere(x):
        if os.getpid() == here and failure == "raises":
            raise OSError("no GPU here")
        return np.nan if os.getpid() == here else peak(x)

    result = approximate(elsewhere, BOX, max_evals=300, workers=pool, on_nan="zero")
    assert isinstance(result, defer.Approximation)
    assert bits(result) == bits(approximate(peak, BOX, max_evals=300))
