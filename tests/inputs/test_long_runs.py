"""What befalls long runs, at every entry point. The kills are real."""

import contextlib
import functools
import gc
import io
import multiprocessing
import os
import re
import signal
import struct
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import defer
from doomed_run import INTERRUPTED, doomed_run
from entry_points import RUNNERS, approximate, ask_and_tell, bits, infer, lenient, sampler_run
from user_functions import BOX, Counted, Fatal, Heavy, peak

every_runner = pytest.mark.parametrize("fit", RUNNERS)
# For tests that use other processes. `approximate` is `Sampler.run` on a new Sampler.
both_methods = pytest.mark.parametrize("fit", [approximate, infer])
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
SPAWN = multiprocessing.get_context("spawn")
BUDGET = 1500


def run(fit, log_density=peak, bounds=BOX, **options):
    return lenient(fit)(log_density, bounds, **{"max_evals": BUDGET, **options})


@functools.cache
def undisturbed(fit):
    return bits(run(fit))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.defer"


@pytest.fixture(scope="module")
def pool():
    with SPAWN.Pool(2) as pool:
        yield pool


def exit_code_of(fit, path, fate, n, sent=None):
    with doomed_run(fit, path, BUDGET, fate, n) as (process, hear):
        if sent is not None:
            assert hear() == "waiting"
            os.kill(process.pid, sent)
        process.join(60)
        return process.exitcode


def assert_resumes(fit, path):
    n_saved, rest = defer.load(path).n_evals, Counted()
    result = run(fit, rest, checkpoint=path)
    assert bits(result) == undisturbed(fit)
    assert 1 <= rest.n_calls - (result.n_evals - n_saved) <= 3  # the probes
    assert [file.name for file in path.parent.iterdir()] == [path.name]


@posix
@both_methods
def test_killed_again_and_again(fit, path):
    n_saved = 0
    for n in (100, 600, 600) if fit is infer else (700,):  # in each of its stages
        assert exit_code_of(fit, path, "killed", n, signal.SIGKILL) == -signal.SIGKILL
        n_before, n_saved = n_saved, defer.load(path).n_evals
        assert n_before < n_saved <= n_before + n
    assert_resumes(fit, path)


@posix
@both_methods
@pytest.mark.parametrize(("sent", "code"), [(signal.SIGTERM, 143), (signal.SIGINT, INTERRUPTED)])
def test_signal_during_a_long_evaluation(fit, path, sent, code):
    assert exit_code_of(fit, path, "signalled", 777, sent) == code
    assert defer.load(path).n_evals == 777
    assert_resumes(fit, path)


def half_the_final_size(fit, path):
    run(fit, checkpoint=path)
    size = path.stat().st_size
    path.unlink()
    return size // 2


@posix
@both_methods
def test_killed_while_saving(fit, path):
    size = half_the_final_size(fit, path)
    assert exit_code_of(fit, path, "killed in mid-write", size) == -signal.SIGXFSZ
    assert size in [file.stat().st_size for file in path.parent.iterdir()]
    assert_resumes(fit, path)


@posix
@both_methods
def test_full_disk(fit, path):
    with doomed_run(fit, path, BUDGET, "full disk", half_the_final_size(fit, path)) as (_, hear):
        result, (warning,) = hear()
    assert result == undisturbed(fit)
    assert warning.startswith("RuntimeWarning: the checkpoint could not be written")
    assert defer.load(path).n_evals < undisturbed(fit)[0]
    assert_resumes(fit, path)


@posix
def test_workers_do_not_outlive_a_killed_run(path):
    psutil = pytest.importorskip("psutil")

    def is_running(child):
        with contextlib.suppress(psutil.NoSuchProcess):
            return child.status() != psutil.STATUS_ZOMBIE

    with doomed_run(approximate, path, BUDGET, "killed with workers", 500) as (process, hear):
        assert hear() == "waiting"
        children = psutil.Process(process.pid).children(recursive=True)
    assert len(children) >= 2
    end = time.monotonic() + 30
    while any(map(is_running, children)) and time.monotonic() < end:
        time.sleep(0.02)
    assert not any(map(is_running, children))
    assert_resumes(approximate, path)


DAMAGE = {
    "truncated": (lambda data: data[: len(data) // 2], "truncated"),
    "altered": (lambda data: data[:-40] + bytes([data[-40] ^ 1]) + data[-39:], "checksum"),
    "foreign": (lambda data: b"my thesis, of which there is no other copy", "not a defer file"),
    "newer": (lambda data: data[:8] + struct.pack("<I", 99) + data[12:], "version 99"),
}


@every_runner
@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_checkpoint(fit, path, damage):
    spoil, cause = DAMAGE[damage]
    run(fit, checkpoint=path, max_evals=300)
    path.write_bytes(data := spoil(path.read_bytes()))
    actions = [lambda: defer.load(path), lambda: run(fit, checkpoint=path)]
    if fit is infer and damage == "truncated":
        actions.pop()  # what is whole of a journal resumes
    for action in actions:
        with pytest.raises(ValueError, match=f"{path.name}.*{cause}"):
            action()
    assert path.read_bytes() == data


@every_runner
def test_an_empty_file_is_a_fresh_start(fit, path):
    path.touch()
    assert bits(run(fit, checkpoint=path)) == undisturbed(fit)
    assert defer.load(path).n_evals == undisturbed(fit)[0]


@every_runner
def test_file_of_another_kind(fit, path):
    for write in (
        lambda: run(fit, max_evals=300).save(path),
        lambda: run(approximate if fit is infer else infer, max_evals=300, checkpoint=path),
    ):
        write()
        data = path.read_bytes()
        with pytest.raises(ValueError, match=f"{path.name}.*holds no run of"):
            run(fit, checkpoint=path)
        assert path.read_bytes() == data
        path.unlink()


CHANGES = {
    "bounds": ({"bounds": [(0, 1), (-1, 2.001)]}, "bounds|prior"),
    "dimensions": ({"bounds": [*BOX, (0, 1)]}, "bounds|prior"),
    "names": ({"bounds": dict(zip("ab", BOX, strict=True))}, "names"),
    "criteria": ({"criteria": defer.Criteria(alpha=10)}, "criteria"),
    "batch_size": ({"batch_size": 64}, "batch_size"),
    "hints": ({"hints": [[0.4, 0.8]]}, "hints"),
    "seed": ({"rng": 1}, "seed"),
    "function": ({"log_density": lambda x: 1.001 * peak(x)}, "function gave"),
    "constant": ({"log_density": lambda x: peak(x) + 0.001}, "function gave"),
    "peak alone": ({"log_density": lambda x: min(peak(x), -1)}, "function gave"),
}


@every_runner
@pytest.mark.parametrize("change", CHANGES)
def test_resumed_as_another_run(fit, path, change):
    run(fit, checkpoint=path, max_evals=300)
    data, (options, cause) = path.read_bytes(), CHANGES[change]
    with pytest.raises(ValueError, match=f"{path.name}.*another run.*({cause})"):
        run(fit, checkpoint=path, **options)
    assert path.read_bytes() == data


@both_methods
@pytest.mark.parametrize("batch_size", [None, 100])
def test_same_bits_however_it_is_evaluated(fit, batch_size, pool):
    expected = bits(run(fit, batch_size=batch_size))
    with ThreadPoolExecutor(5) as threads:
        for options in (
            {"vectorized": True},
            {"workers": threads},
            {"workers": pool},
            {"workers": pool, "vectorized": True},
        ):
            assert bits(run(fit, batch_size=batch_size, **options)) == expected, options
    if fit is not infer:
        for other in (sampler_run, ask_and_tell):
            assert bits(run(other, batch_size=batch_size)) == expected


@both_methods
def test_heavy_function_reaches_our_workers_once(fit, tmp_path):
    function = Heavy(100 if fit is approximate else 1, tmp_path / "log")
    assert bits(run(fit, lambda x: function(x), workers=2)) == undisturbed(fit)
    assert len(function.pids("sent")) == 1
    assert 1 <= len(function.pids("received")) == len(set(function.pids("received"))) <= 2


@both_methods
def test_heavy_function_reaches_a_pools_workers_once(fit, pool, tmp_path):
    function = Heavy(100 if fit is approximate else 1, tmp_path / "log")
    assert bits(run(fit, function, workers=pool)) == undisturbed(fit)
    assert len(function.pids("sent")) == 1
    assert 1 <= len(function.pids("received")) == len(set(function.pids("received"))) <= 2


@both_methods
def test_closure(fit, pool):
    scale = np.ones(2)
    assert bits(run(fit, lambda x: peak(x * scale), workers=pool)) == undisturbed(fit)


@every_runner
def test_function_that_cannot_travel(fit, pool):
    lock = threading.Lock()

    def locked(x):
        with lock:
            return peak(x)

    for workers in (2, pool):
        with pytest.raises(TypeError, match=r"cannot be sent to the workers.*lock"):
            run(fit, locked, workers=workers)
    with ThreadPoolExecutor(2) as threads:
        assert bits(run(fit, locked, workers=threads)) == undisturbed(fit)


@posix
@both_methods
def test_dead_worker_is_replaced(fit, tmp_path, caplog):
    (fuse := tmp_path / "fuse").touch()
    assert bits(run(fit, Fatal(fuse), workers=2)) == undisturbed(fit)
    assert not fuse.exists()
    assert "a worker died (signal 9" in caplog.text


@posix
@pytest.mark.parametrize(
    ("fit", "open_pool"),
    [
        (infer, lambda: contextlib.nullcontext(2)),
        (approximate, lambda: SPAWN.Pool(2)),
        (approximate, lambda: ProcessPoolExecutor(2, SPAWN)),
    ],
    ids=["ours", "multiprocessing", "executor"],
)
def test_workers_that_keep_dying(fit, open_pool, path):
    with open_pool() as workers, pytest.raises(RuntimeError, match=r"worker.* died") as caught:
        run(fit, Fatal(), workers=workers, checkpoint=path)
    assert caught.value.partial.n_evals == defer.load(path).n_evals > 0
    assert_resumes(fit, path)


@posix
@both_methods
def test_many_pooled_fits_leak_nothing(fit, pool):
    psutil = pytest.importorskip("psutil")
    process, data = psutil.Process(), np.zeros(20_000)

    def levels_after(n_fits):
        for workers in [pool] * n_fits + [2] * (fit is approximate):
            run(fit, lambda x: peak(x) + data[0], max_evals=1, workers=workers)
        gc.collect()
        family = [process, *process.children(recursive=True)]
        counts = process.num_fds(), len(family), threading.active_count()
        return counts, sum(member.memory_info().rss for member in family)

    counts, memory = levels_after(10)
    later_counts, later_memory = levels_after(200)
    assert later_counts == counts
    # Keeping each fit's function would take 32 MB.
    assert later_memory - memory < 8e6


@every_runner
def test_progress_in_a_log(fit, capsys):
    result = run(fit, progress=True)
    output, errors = capsys.readouterr()
    lines = errors.split("\n")
    assert output == lines.pop() == ""
    assert 2 <= len(lines) <= 5
    pattern = r"defer \[[\d:]+\] \w+: [\d,]+ of 1,500 evaluations \(\d+% done\), "
    pattern += r"(log Z = \S+|no log Z yet)"
    assert all(re.fullmatch(pattern, line) for line in lines)
    assert ("no log Z" in lines[0]) == (fit.__name__ == "infer")
    assert (
        f"{result.n_evals:,} of 1,500 evaluations (100% done), log Z = {result.log_z:.4f}"
        in lines[-1]
    )


class BrokenStream(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.n_writes = lambda: is_terminal, 0

    def write(self, text):
        self.n_writes += 1
        raise BrokenPipeError


@every_runner
@pytest.mark.parametrize("is_terminal", [False, True])
def test_display_fault_does_not_end_a_run(fit, is_terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := BrokenStream(is_terminal))
    assert bits(run(fit, progress=True)) == undisturbed(fit)
    assert stream.n_writes > 0
    monkeypatch.setattr(sys, "stderr", None)
    assert bits(run(fit, progress=True)) == undisturbed(fit)
