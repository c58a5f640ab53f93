"""Threads that use defer at once. On free-threaded Python, nothing else keeps them apart."""

import contextlib
import os
import subprocess
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import defer
from defer._core.calling import PythonFunction
from defer._core.loop import Loop
from entry_points import approximate, bits, infer
from user_functions import BOX, peak

IS_FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
without_gil = pytest.mark.skipif(not IS_FREE_THREADED, reason="needs free-threaded Python")
N_THREADS = 4
IMPORT_THE_CORE = """
import importlib, pkgutil, sys
import defer._core

for module in pkgutil.iter_modules(defer._core.__path__, "defer._core."):
    importlib.import_module(module.name)
print(sys._is_gil_enabled())
"""


def at_once(action):
    """The results of `action(k)` in each thread k."""
    assert not (IS_FREE_THREADED and sys._is_gil_enabled()), "an import has turned the GIL on"
    start = threading.Barrier(N_THREADS)
    with ThreadPoolExecutor(N_THREADS) as threads:
        return list(threads.map(lambda k: (start.wait(), action(k))[1], range(N_THREADS)))


@without_gil
def test_no_module_turns_the_gil_on():
    environment = {name: value for name, value in os.environ.items() if name != "PYTHON_GIL"}
    command = [sys.executable, "-c", IMPORT_THE_CORE]
    assert subprocess.check_output(command, env=environment, text=True).strip() == "False"


def curved(x):
    return -50 * (x[..., 0] - 0.5) ** 2 - 200 * (x[..., 1] - 20 * (x[..., 0] - 0.5) ** 2) ** 2


@without_gil
@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
@pytest.mark.parametrize("fit", [approximate, infer])
def test_runs_at_once_give_the_bits_of_runs_in_turn(fit):
    def run(k):
        return bits(fit(curved, BOX, max_evals=4000, vectorized=True, rng=k % 2))

    assert at_once(run) == [run(0), run(1)] * (N_THREADS // 2)


@without_gil
def test_flows_are_trained_at_once():
    a, b = np.random.default_rng(0).normal(size=(2, 2000))
    points = np.column_stack([a, a**2 + 0.1 * b])

    def fit(_):
        log_density = -0.5 * (a**2 + b**2)
        return defer.Density.fit(points, log_density=log_density, rng=0).logpdf(points)

    np.testing.assert_equal(at_once(fit), [fit(0)] * N_THREADS)


def test_an_approximation_is_queried_at_once():
    def query(approx):
        # The first query fills a cache in the compiled tree, which the threads race to do.
        derived = approx.prune(0.01), approx.marginal(1), approx.restrict([(0.3, 0.4), (0, 1)])
        draws = approx.sample(2000, rng=1)
        answers = approx.cov(), approx.quantile(0.3), approx.kl_divergence(derived[0])
        return draws, approx.logpdf(draws), answers, [tuple(each.cells()) for each in derived]

    alone, shared = (approximate(peak, BOX, max_evals=3000, vectorized=True) for _ in range(2))
    np.testing.assert_equal(at_once(lambda _: query(shared)), [query(alone)] * N_THREADS)


@pytest.mark.parametrize("family", ["mixture", "flow", "autoregressive"])
def test_a_density_is_queried_at_once(family):
    def query(density):
        draws = density.sample(1000, rng=1)
        return draws, density.logpdf(draws), density.transform(np.full(density.n_dim, 0.4))

    path = Path(__file__).parents[1] / "files" / "version_4" / f"density_{family}.defer"
    alone, shared = defer.load(path), defer.load(path)
    np.testing.assert_equal(at_once(lambda _: query(shared)), [query(alone)] * N_THREADS)


def test_threads_that_fight_over_the_loop_are_let_in_one_at_a_time():
    def new_loop():
        return Loop(np.zeros(2), np.ones(2), defer.Criteria(), 0, np.random.PCG64(0))

    def fight(k):
        while loop.n_evals < n_evals:
            with contextlib.suppress(RuntimeError):  # it is in use
                loop.advance(function, min(loop.n_evals + 1, n_evals), 0)
                loop.ask(1)

    loop, alone, n_evals = new_loop(), new_loop(), 5000
    function = PythonFunction(peak, False, False)
    at_once(fight)
    alone.advance(function, n_evals, n_evals)
    alone.ask(1), loop.ask(1)
    np.testing.assert_equal(loop.state(), alone.state())
