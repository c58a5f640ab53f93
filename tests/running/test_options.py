"""Time limits, wide steps, callbacks, progress, logging, and what `import defer` loads."""

import io
import logging
import multiprocessing
import re
import subprocess
import sys
import threading
import types
import warnings

import numpy as np
import pytest

import defer
from defer._running import progress
from entry_points import RUNNERS, approximate, bits, infer, lenient, log_integral
from user_functions import BOX, PEAK_LOG_INTEGRAL, peak, throw

every_runner = pytest.mark.parametrize("fit", RUNNERS)


def run(fit, log_density=peak, max_evals=1500, **options):
    return lenient(fit)(log_density, BOX, max_evals=max_evals, **options)


@pytest.fixture
def slow(monkeypatch):
    """A function that takes 10 ms a point, on a clock that nothing else moves."""
    clock = types.SimpleNamespace(now=0.0)
    for module in ("runner", "progress", "dispatch", "chunks", "pools"):
        monkeypatch.setattr(f"defer._running.{module}.perf_counter", lambda: clock.now)

    def function(x):
        clock.now += 0.01 * len(np.atleast_2d(x))
        return peak(x)

    return function


@every_runner
@pytest.mark.parametrize("options", [{}, {"workers": map}, {"vectorized": True}], ids=str)
def test_max_time_stops_within_a_step_and_resumes(fit, options, slow, tmp_path):
    options = {**options, "batch_size": 1000, "max_evals": 4000}
    early = run(fit, slow, max_time=5, checkpoint=tmp_path / "run", **options)
    assert 500 <= early.n_evals <= (950 if "workers" in options else 630)
    assert early.sample(3, rng=0).shape == (3, 2)
    assert not getattr(early, "reliable", False)
    assert bits(run(fit, checkpoint=tmp_path / "run", **options)) == bits(run(fit, **options))


@every_runner
@pytest.mark.parametrize("workers", [None, map])
def test_no_time_at_all_still_gives_a_result(fit, workers):
    result = run(fit, max_time=1e-9, workers=workers)
    assert result.n_evals == 1
    assert np.isfinite(result.log_z)


@every_runner
@pytest.mark.parametrize(
    "option",
    [
        {"max_time": 0},
        {"max_time": np.nan},
        {"max_time": "1h"},
        {"workers": 0},
        {"workers": -2},
        {"workers": 1.5},
        {"workers": True},
        {"workers": "4"},
        {"workers": multiprocessing.Process},
        {"workers": multiprocessing.Pool},
        {"batch_size": 0},
        {"batch_size": 1e9},
        {"checkpoint": True},
        {"checkpoint": ""},
        {"progress": "yes"},
        {"callback": 3},
        {"on_nan": "ignore"},
        {"vectorized": "no"},
    ],
    ids=lambda option: "{}={!r:.12}".format(*next(iter(option.items()))),
)
def test_a_bad_option_is_named(fit, option):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(option))} must be.*but got"):
        run(fit, throw(AssertionError()), **option)


@every_runner
def test_batch_size_widens_the_steps(fit):
    widths = []
    result = fit(
        lambda x: widths.append(len(x)) or peak(x),
        BOX,
        max_evals=10_000,
        vectorized=True,
        batch_size=200,
    )
    # The first few steps have too few cells to divide, and a short check has few walkers.
    assert len(widths) <= 10_000 / 200 + (30 if fit is infer else 15)
    assert fit is infer or all(200 <= width < 260 for width in widths[7:-1])
    assert log_integral(result, BOX) == pytest.approx(PEAK_LOG_INTEGRAL, abs=0.01)


@every_runner
def test_callback_sees_the_same_steps_however_the_run_is_made(fit, tmp_path):
    def steps(**options):
        seen = []

        def callback(state):
            seen.append((state.stage, state.n_evals, state.log_z))
            assert state.approximation().n_dim == 2
            if state.n_evals > 1200:
                raise StopIteration

        assert run(fit, callback=callback, **options).n_evals == seen[-1][1]
        return seen

    plain = steps()
    assert plain == steps(workers=map) == steps(checkpoint=tmp_path / "run")
    stages = list(dict.fromkeys(stage for stage, _, _ in plain))
    assert stages == (["explore", "adapt", "measure"] if fit is infer else ["explore"])


class Terminal(io.StringIO):
    def isatty(self):
        return True


@every_runner
def test_bar_appears_on_a_terminal_after_a_second(fit, slow, monkeypatch):
    n_threads = threading.active_count()
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    run(fit, slow, max_evals=90)
    run(fit, slow, progress=False)
    assert terminal.getvalue() == ""
    result = run(fit, slow)
    last = terminal.getvalue().rpartition("\r")[2]
    assert last.startswith("measure" if fit is infer else "explore")
    assert f"{result.n_evals}/1500" in last
    assert f"log Z = {result.log_z:.4f}" in last
    assert last.endswith("\n")
    assert threading.active_count() == n_threads


def test_bar_moves_to_the_goal_and_ends_as_done(slow, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    result = run(infer, slow, max_evals=100_000, tol=0.02)
    percents = [int(found) for found in re.findall(r"(\d+)%", terminal.getvalue())]
    assert result.n_evals < 50_000
    assert percents == sorted(percents)
    assert percents[-1] == 100
    assert any(100 * result.n_evals / 100_000 + 10 < percent < 100 for percent in percents)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    run(approximate, slow, max_evals=1000, max_time=5)
    assert " 50%" in terminal.getvalue().rpartition("\r")[2]


@pytest.mark.parametrize("columns", [10, 30, 45, 60, 80, 200])
def test_bar_fits_the_terminal(columns, slow, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    run(approximate, lambda x: slow(x) - 1e19, max_evals=300)
    lines = [line.rstrip() for line in terminal.getvalue().splitlines()]
    assert max(map(len, lines)) < columns
    assert lines[-1].endswith("log Z = -1.0000e+19" if columns > 10 else "100%")


def test_a_log_gets_few_lines_and_only_if_asked(slow, capsys):
    run(approximate, slow)
    assert capsys.readouterr() == ("", "")
    run(approximate, slow, max_evals=60_000, progress=True)  # ten minutes
    assert 20 < capsys.readouterr().err.count("\n") < 50


def test_a_notebook_counts_as_interactive(monkeypatch, capsys):
    assert not progress.is_interactive()
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    assert progress.is_interactive()


@every_runner
def test_logging(fit, slow, caplog, tmp_path):
    with caplog.at_level(logging.INFO, "defer"):
        early = run(fit, slow, max_time=1, checkpoint=tmp_path / "run")
        run(fit, checkpoint=tmp_path / "run")
    assert caplog.messages[0] == "explore: from 0 evaluations"
    assert f"stopped at max_time: {early.n_evals} evaluations" in caplog.text
    assert f"resumed from {tmp_path / 'run'} at {early.n_evals} evaluations" in caplog.text
    assert caplog.messages[-1].startswith("stopped at its goal")


def test_a_warning_turned_error_keeps_the_work():
    with pytest.raises(defer.ReliabilityWarning) as caught:
        approximate(lambda x: -np.inf, BOX, max_evals=50)
    assert caught.value.partial.n_evals == 50


def test_import_and_a_serial_run_load_no_extra():
    script = (
        "import sys, defer; defer.approximate(sum, (0, 1), max_evals=9, progress=False);"
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    extras = {"matplotlib", "dask", "distributed", "bilby", "pandas", "arviz", "getdist"}
    heavy = {"loky", "cloudpickle", "tqdm", "multiprocessing", "scipy.stats", "scipy.special"}
    assert "defer" in loaded
    assert not loaded & (extras | heavy)


@pytest.mark.parametrize("kind", ["entries", "transform"])
def test_the_filters_of_warnings_are_never_touched(kind, monkeypatch):
    """They are the whole process's, so putting them back can undo another thread's change."""
    from scipy import stats

    prior = [stats.beta(2, 5), stats.invgauss(0.3)] if kind == "entries" else lambda u: 2 * u
    enter, callers = warnings.catch_warnings.__enter__, []

    def noted(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", noted)
    monkeypatch.setattr(progress, "is_interactive", lambda: True)
    defer.infer(lambda x: -x @ x, prior, n_dim=2, max_evals=3000, rng=0, progress=True)
    assert not [name for name in callers if name.startswith("defer")]
