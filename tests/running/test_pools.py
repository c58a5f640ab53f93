"""Each kind of pool, and how errors come back from it."""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from scipy import LowLevelCallable

import defer
from c_functions import compiled
from defer._running import dispatch, forking, parcel, pools, processes
from entry_points import approximate, bits, infer, lenient
from platforms import needs_c_compiler, refuse_new_files
from user_functions import BOX, Counted, Heavy, Scribbler, peak, threaded_map, throw

SPAWN = multiprocessing.get_context("spawn")


def run(log_density=peak, max_evals=500, **options):
    return approximate(log_density, BOX, max_evals=max_evals, **options)


@pytest.fixture(scope="module")
def executor():
    with ProcessPoolExecutor(2, SPAWN) as executor:
        yield executor


class OnlyMap:
    """As little as an MPI pool offers: no size, no keywords, and results in its own order."""

    def __init__(self, inner):
        self._inner = inner

    def map(self, function, tasks):
        return list(self._inner.map(function, tasks))[::-1]

    def __reduce__(self):
        raise AssertionError("a pool must not be pickled")


def test_every_kind_of_pool_gives_the_same_bits(executor):
    schwimmbad = pytest.importorskip("schwimmbad")
    with ThreadPool(3) as threads, schwimmbad.SerialPool() as serial:
        for workers in (1, 2.0, map, threads, threads.map, serial, executor, OnlyMap(executor)):
            assert bits(run(lambda x: peak(x), workers=workers)) == bits(run()), workers
        assert threads.map(abs, [-1]) == [1]
    assert executor.submit(abs, -1).result() == 1
    assert not parcel.provided


@pytest.mark.parametrize(("args", "options"), [((3,), {}), ((), {"n_jobs": 3})])
def test_a_pool_of_joblib_is_given_work_for_its_whole_width(args, options):
    pytest.importorskip("joblib")
    pool = pytest.importorskip("schwimmbad").JoblibPool(*args, backend="threading", **options)
    meeting = threading.Barrier(3)
    assert pools.stated_size(pool) == 3

    def meet(x):
        if (x != (0.5, 0.5)).any():
            meeting.wait(30)
        return peak(x)

    assert bits(run(meet, max_evals=4, workers=pool)) == bits(run(max_evals=4))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_pools_that_fork():
    if "jax" in sys.modules:
        pytest.skip("the threads of JAX may deadlock a fork")
    schwimmbad = pytest.importorskip("schwimmbad")
    with schwimmbad.MultiPool(2) as pool:
        assert bits(run(workers=pool)) == bits(run())
    # This one forks during the run, and its workers must still die of SIGTERM.
    before = set(multiprocessing.active_children())
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert bits(run(workers=pool)) == bits(run())
        (worker,) = set(multiprocessing.active_children()) - before
        worker.terminate()
    assert worker.exitcode == -signal.SIGTERM


def test_a_retired_worker_is_not_a_dead_one():
    with SPAWN.Pool(1, maxtasksperchild=3) as pool:
        result = run(max_evals=7, workers=pool, vectorized=True)
    assert bits(result) == bits(run(max_evals=7))


def test_workers_on_another_machine_are_sent_the_function(executor, tmp_path, monkeypatch):
    (folder := tmp_path / "local").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    n_files = 0

    def remote_map(function, tasks):
        nonlocal n_files
        for file in folder.iterdir():
            n_files += 1
            file.write_bytes(b"what that machine has at this path")
        return executor.map(function, tasks)

    function = Heavy(1, tmp_path / "log")
    assert bits(run(function, workers=remote_map)) == bits(run())
    assert n_files > 0
    assert len(function.pids("received")) == len(set(function.pids("received")))
    assert not list(folder.iterdir())


def test_threads_of_another_process_each_have_a_copy(executor):
    def hybrid_map(function, tasks):
        return executor.submit(threaded_map, function, tasks).result()

    assert bits(run(Scribbler(), workers=hybrid_map, batch_size=64)) == bits(run(batch_size=64))


def test_threads_of_this_process_share_the_function_itself():
    lock, function = threading.Lock(), Counted()

    def guarded(x):
        with lock:
            return function(x)

    assert bits(run(guarded, workers=threaded_map)) == bits(run())
    assert function.n_calls == 500


class Simulated(Executor):
    """Workers on a clock of their own, for a function that takes 20 ms."""

    def __init__(self, size, monkeypatch):
        self.size, self.now, self.n_chunks = size, 0.0, 0
        self._free_at = np.zeros(size)
        for module in ("chunks", "pools"):
            monkeypatch.setattr(f"defer._running.{module}.perf_counter", lambda: self.now)

    def slow(self, x):
        self.now += 0.02
        return peak(x)

    def submit(self, function, task):
        worker, future = self._free_at.argmin(), Future()
        self.now, self.n_chunks = self._free_at[worker], self.n_chunks + 1
        future.set_result(function(task))
        self._free_at[worker] = self.now
        return future

    def wait(self, *_):
        self.now = self._free_at[:] = self._free_at.max()


@pytest.mark.parametrize(("size", "batch_size"), [(2, 32), (32, 1024)])
def test_a_step_ends_evenly_in_few_chunks(size, batch_size, monkeypatch):
    pool, max_evals = Simulated(size, monkeypatch), 10 * batch_size
    run(pool.slow, max_evals, workers=pool, batch_size=batch_size, callback=pool.wait)
    assert 0.9 < 0.02 * max_evals / (size * pool.now) <= 1
    assert pool.n_chunks < max_evals / 4


@pytest.mark.parametrize("stated", [None, 0, -1])
def test_a_pool_of_unknown_size_is_filled(stated, monkeypatch):
    pool, widths = Simulated(64, monkeypatch), []

    def wide_map(function, tasks):
        widths.append(len(tasks))
        outcomes = [pool.submit(function, task).result() for task in tasks]
        pool.wait()
        return outcomes

    wide_map.size = stated
    run(pool.slow, 1000, workers=wide_map, batch_size=128)
    assert max(widths) >= 64


def test_chunks_that_finish_in_any_order():
    delays = np.random.default_rng(0)
    with ThreadPoolExecutor(16) as threads:
        result = run(
            lambda x: time.sleep(0.01 * delays.random()) or peak(x), workers=threads, batch_size=64
        )
    assert bits(result) == bits(run(batch_size=64))


@pytest.mark.parametrize("fit", [approximate, infer])
def test_values_of_other_chunks_outlive_an_error(fit, monkeypatch):
    monkeypatch.setattr(dispatch, "GRACE_SECONDS", 60)  # however busy the machine
    good = []

    def failing(x):
        if len(good) >= 300 and x[0] > 0.4:
            raise ZeroDivisionError
        good.append(tuple(x))
        return peak(x)

    options = {"max_evals": 1000, "batch_size": 100}
    with ThreadPoolExecutor(4) as threads, pytest.raises(ZeroDivisionError) as caught:
        fit(failing, BOX, workers=threads, **options)
    assert caught.value.partial.n_evals == len(good)
    result = lenient(caught.value.partial.run)(peak, max_evals=1000)
    assert bits(result) == bits(lenient(fit)(peak, BOX, **options))


@pytest.mark.parametrize("kind", ["plain", "constructor", "lock", "exit", "stop"])
def test_exceptions_come_back_as_themselves(executor, kind):
    class Awkward(Exception):
        def __init__(self, code, reason):
            super().__init__(f"{reason} {code}")

    def failing(x):
        if x[0] > 0.2:
            return peak(x)
        raise {
            "plain": KeyError("solver 7"),
            "constructor": Awkward(7, "solver"),
            "lock": OSError("solver 7", threading.Lock()),
            "exit": SystemExit("solver 7"),
            "stop": StopIteration("solver 7"),
        }[kind]

    with pytest.raises(BaseException, match="solver 7") as expected:
        run(failing)
    for workers in [executor, OnlyMap(executor), *[2] * (kind == "constructor")]:
        with pytest.raises(expected.type, match="solver 7") as caught:
            run(failing, workers=workers)
        assert "evaluated at [0.1" in caught.value.__notes__[0]
        assert "in failing" in str(caught.value.__cause__)


def test_nan_in_a_worker(executor):
    def spoilt(x):
        return np.nan if x[0] > 0.6 else peak(x)

    with pytest.raises(ValueError, match=r"nan at \[0\.8.*on_nan"):
        run(spoilt, workers=executor)
    messages = []
    for workers in (None, executor):
        with pytest.warns(RuntimeWarning, match="NaN") as warned:
            result = run(spoilt, workers=workers, on_nan="zero")
        messages.append(([str(warning.message) for warning in warned], bits(result)))
    assert messages[0] == messages[1]


class Unloadable:
    def __init__(self, *recipe):
        self.recipe = recipe

    def __call__(self, x):
        return peak(x)

    def __reduce__(self):
        return self.recipe


def test_function_that_a_worker_cannot_load(executor):
    for workers in (2, executor):
        with pytest.raises(ModuleNotFoundError, match="could not load the function"):
            run(Unloadable(__import__, ("a_module_of_the_parent",)), workers=workers)
    with pytest.raises(RuntimeError, match=r"exit code 7.*before they have loaded"):
        run(Unloadable(os._exit, (7,)), workers=2)


@pytest.mark.parametrize(
    ("workers", "message"),
    [
        (lambda function, tasks: [], "0 results for 1 tasks"),
        (lambda function, tasks: [None for _ in tasks], "must give results"),
        (lambda function, tasks: throw(ConnectionError("pool is down"))(), "pool is down"),
    ],
)
def test_faulty_pool(workers, message):
    with pytest.raises(Exception, match=message):
        run(workers=workers)


def test_workers_in_a_daemonic_process(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with pytest.raises(RuntimeError, match=r"workers=2.*daemonic.*Leave workers out"):
        run(workers=2)


def test_more_workers_than_open_files_allow():
    resource, psutil = pytest.importorskip("resource"), pytest.importorskip("psutil")
    limits, n_open = resource.getrlimit(resource.RLIMIT_NOFILE), psutil.Process().num_fds()
    resource.setrlimit(resource.RLIMIT_NOFILE, (n_open + 40, limits[1]))
    try:
        with pytest.raises(OSError, match=r"workers=1000.*open files.*ulimit -n"):
            run(workers=1000)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert psutil.Process().num_fds() <= n_open


def test_more_pipes_than_windows_can_wait_on(monkeypatch):
    monkeypatch.setattr(processes, "MOST_WAITED_ON", min(processes.MOST_WAITED_ON, 60))
    with contextlib.ExitStack() as stack:
        pairs = [[stack.enter_context(end) for end in SPAWN.Pipe()] for _ in range(130)]
        ours, theirs = map(list, zip(*pairs, strict=True))
        assert processes.readable(ours, 0.01) == []
        (later := threading.Timer(0.05, theirs[129].send, [None])).start()
        assert processes.readable(ours, 60) == [ours[129]]
        later.join()
        theirs[0].send(None), theirs[64].close()
        assert set(processes.readable(ours, 60)) == {ours[0], ours[64], ours[129]}


def test_a_worker_that_ends_just_before_it_is_killed(monkeypatch):
    ours, theirs = SPAWN.Pipe()
    with theirs:
        process = forking.start_fresh(os._exit, (3,), {})
    process.join()
    monkeypatch.setattr(processes.Worker, "has_ended", False)
    worker = processes.Worker(ours, process)
    worker.dismiss()
    assert worker.reap(0) == "exit code 3"


def test_a_large_function_travels_without_a_temporary_folder(executor, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    refused = refuse_new_files(tmp_path, monkeypatch)
    data = np.zeros(parcel.SMALL_BYTES)
    assert bits(run(lambda x: peak(x) + data[0], workers=executor)) == bits(run())
    assert len(refused) == 1


def test_thread_limits_yield_to_the_users_own(monkeypatch):
    assert processes.thread_limits({"OMP_NUM_THREADS": "8"}, 2) == {
        "VECLIB_MAXIMUM_THREADS": "2",
        "NUMBA_NUM_THREADS": "2",
    }
    for name, others in processes.THREAD_LIMITS.items():
        for variable in (name, *others):
            monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "5")
    monkeypatch.setenv("OMP_NUM_THREADS", "")
    monkeypatch.setattr(processes, "cpu_count", lambda: 6)

    def digits(x):
        names = ("MKL", "OMP", "OPENBLAS", "NUMEXPR", "NUMBA")
        return float("".join(os.environ[f"{name}_NUM_THREADS"] for name in names))

    assert run(digits, max_evals=1, workers=2).cells().log_density == [53333]


def test_closed_pool():
    for pool in (ThreadPoolExecutor(1), ThreadPool(1)):
        with pool:
            pass
        with pytest.raises((RuntimeError, ValueError), match=r"shutdown|not running"):
            run(workers=pool)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_ends_busy_workers(tmp_path):
    def stuck(x, parent=os.getpid()):  # noqa: B008
        if x[0] < 0.1:
            with contextlib.suppress(FileExistsError):
                (tmp_path / "sent").mkdir()
                (tmp_path / "pid").write_text(str(os.getpid()))
                os.kill(parent, signal.SIGINT)
            time.sleep(600)
        return peak(x)

    before = set(multiprocessing.active_children())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(stuck, workers=2)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert set(multiprocessing.active_children()) <= before
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)
    assert bits(caught.value.partial.run(peak, max_evals=500)) == bits(run())


@needs_c_compiler
@pytest.mark.parametrize("fit", [approximate, infer])
def test_compiled_function_runs_in_threads(fit, executor):
    function = compiled("return -300 * fabs(x[0] - 0.25) - 100 * fabs(x[1] - 0.75);")
    serial, threaded = (lenient(fit)(function, BOX, max_evals=2000, workers=n) for n in (1, 3))
    assert bits(serial) == bits(threaded)
    with pytest.raises(TypeError, match=r"LowLevelCallable cannot be sent.*threads"):
        fit(function, BOX, max_evals=2000, workers=executor)


def test_our_threads_run_at_once_and_then_end():
    meeting, n_calls = threading.Barrier(4), Counted(lambda x: 0.0)

    @ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double))
    def meet(n, x):
        if (x[0], x[1]) != (0.5, 0.5):
            meeting.wait(30)
        return n_calls(x)

    n_threads = threading.active_count()
    defer.approximate(LowLevelCallable(meet), BOX, max_evals=5, workers=4)
    assert not meeting.broken
    assert n_calls.n_calls == 5
    assert threading.active_count() == n_threads
