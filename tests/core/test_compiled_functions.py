"""A `scipy.LowLevelCallable` keeps the whole loop in C."""

import ctypes
import signal
import threading

import numpy as np
import pytest
from scipy import LowLevelCallable

import defer
from c_functions import compiled
from platforms import needs_c_compiler

BOUNDS = [(0, 1), (-1, 2)]
PEAK = "-300 * fabs(x[0] - 0.25) - 100 * fabs(x[n - 1] - 0.75)"


def peak(x):
    return -300 * abs(x[0] - 0.25) - 100 * abs(x[-1] - 0.75)


def assert_equals_python(approx, log_density=peak):
    expected = defer.approximate(log_density, BOUNDS, max_evals=approx.n_evals, rng=0)
    np.testing.assert_equal(approx.cells()[:2], expected.cells()[:2])
    assert approx.log_z == pytest.approx(expected.log_z, abs=1e-12)


@pytest.fixture
def ctrl_c_raises():
    """A shell leaves SIGINT ignored in its background jobs."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@needs_c_compiler
def test_it_gives_the_result_of_the_same_function_in_python():
    function = compiled(f"double value = {PEAK}; x[0] = x[1] = NAN; return value;")
    assert_equals_python(defer.approximate(function, BOUNDS, max_evals=3000, rng=0))


@needs_c_compiler
def test_it_gets_its_data_and_exactly_the_budget():
    calls = np.zeros(1)
    function = compiled(f"*(double *)data += 1; return {PEAK};", calls.ctypes.data)
    assert_equals_python(defer.approximate(function, BOUNDS, max_evals=3001, rng=0))
    assert calls[0] == 3001


@needs_c_compiler
def test_nan_is_refused_or_counted():
    function = compiled(f"return x[0] > 0.9 ? NAN : {PEAK};")
    with pytest.raises(ValueError, match=r"nan at \[0\.9.*on_nan"):
        defer.approximate(function, BOUNDS, rng=0)
    with pytest.warns(RuntimeWarning, match="NaN"):
        approx = defer.approximate(function, BOUNDS, max_evals=500, rng=0, on_nan="zero")
    assert_equals_python(approx, lambda x: -np.inf if x[0] > 0.9 else peak(x))


def test_another_signature_is_refused():
    function = LowLevelCallable(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs))
    with pytest.raises(TypeError, match=r"double \(int, double \*\).*'double \(double\)'"):
        defer.approximate(function, BOUNDS)


@needs_c_compiler
def test_other_threads_run_while_it_does():
    flags = np.zeros(2)
    body = """
        volatile double *flags = data;
        flags[0] = 1;
        for (int wait = 0; wait < 20000 && !flags[1]; wait++) usleep(1000);
        return flags[1] ? 0 : NAN;
    """

    def answer():
        while not flags[0]:
            threading.Event().wait(0.001)
        flags[1] = 1

    function, thread = (
        compiled(body, flags.ctypes.data),
        threading.Thread(target=answer, daemon=True),
    )
    thread.start()
    assert defer.approximate(function, (0, 1), max_evals=5).log_z == pytest.approx(0)
    thread.join()


@needs_c_compiler
@pytest.mark.usefixtures("ctrl_c_raises")
@pytest.mark.parametrize(("pause_us", "most_late_calls"), [(0, 5000), (100_000, 15)])
def test_ctrl_c_stops_it_soon_even_if_it_has_turned_slow(pause_us, most_late_calls):
    calls = np.zeros(1)
    body = f"""
        double count = *(double *)data += 1;
        if (count == 20000) raise(SIGINT);
        if ({pause_us} && count > 20000 && count < 20050) usleep({pause_us});
        return {PEAK};
    """
    sampler = defer.Sampler(BOUNDS, rng=0)
    with pytest.raises(KeyboardInterrupt):
        sampler.run(compiled(body, calls.ctypes.data), max_evals=10**6)
    assert 20_000 <= sampler.n_evals == calls[0] <= 20_000 + most_late_calls
    assert_equals_python(sampler.run(peak, max_evals=25_000))
