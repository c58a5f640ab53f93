"""Resuming, extending, and telling the same function from another."""

import math
import os
import pickle
import signal
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import defer
from defer._running import checkpoint, runner
from entry_points import RUNNERS, approximate, bits, infer, lenient
from platforms import refuse_new_files
from user_functions import BOX, Counted, peak, throw

every_runner = pytest.mark.parametrize("fit", RUNNERS)


def run(fit, log_density=peak, max_evals=800, **options):
    return lenient(fit)(log_density, BOX, max_evals=max_evals, **options)


def interrupt(fit, path, log_density=peak, **options):
    with pytest.raises(ZeroDivisionError):
        run(fit, Counted(log_density, 400, throw(ZeroDivisionError())), checkpoint=path, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.defer"


@every_runner
def test_a_finished_run_costs_only_its_probes(fit, path):
    first, again = run(fit, checkpoint=path), Counted()
    written = path.stat().st_ino
    assert bits(run(fit, again, checkpoint=path)) == bits(first) == bits(run(fit))
    assert again.n_calls <= 3
    assert path.stat().st_ino == written


@every_runner
def test_a_larger_budget_extends_a_finished_run(fit, path):
    first, rest = run(fit, checkpoint=path), Counted()
    longer = run(fit, rest, max_evals=3000, checkpoint=path)
    assert 2500 < longer.n_evals == defer.load(path).n_evals <= 3000
    assert rest.n_calls <= longer.n_evals - first.n_evals + 3
    assert fit is infer or bits(longer) == bits(run(fit, max_evals=3000))
    assert bits(run(fit, checkpoint=path)) == bits(longer)


@every_runner
def test_resume_with_other_means_and_no_seed(fit, path):
    interrupt(fit, path, hints=[[0.4, 0.8]])
    with ThreadPoolExecutor(2) as threads:
        options = {"workers": threads, "vectorized": True, "on_nan": "zero", "max_time": 1e6}
        result = run(fit, checkpoint=str(path), rng=None, hints=[[0.4, 0.8]], **options)
    assert bits(result) == bits(run(fit, hints=[[0.4, 0.8]]))


def test_what_load_gives(path):
    interrupt(approximate, path)
    sampler = defer.load(path)
    assert bits(sampler.run(peak, max_evals=800, checkpoint=path)) == bits(run(approximate))
    path.unlink()
    finished = run(infer, checkpoint=path)
    assert isinstance(defer.load(path), defer.Posterior)
    assert bits(defer.load(path)) == bits(finished)


def test_a_saved_sampler_serves_as_a_checkpoint(path):
    sampler = defer.Sampler(BOX, rng=0)
    sampler.run(peak, max_evals=300)
    sampler.save(path)
    with pytest.raises(ValueError, match="another run"):
        run(approximate, lambda x: 2 * peak(x), checkpoint=path)
    rest = Counted()
    assert bits(run(approximate, rest, checkpoint=path)) == bits(run(approximate))
    assert rest.n_calls <= 503


def test_a_sampler_that_is_ahead_of_its_file(path):
    sampler = defer.Sampler(BOX)
    sampler.run(peak, max_evals=100, checkpoint=path)
    sampler.run(peak, max_evals=200)
    sampler.run(rest := Counted(), max_evals=300, checkpoint=path)
    assert defer.load(path).n_evals == 300
    assert rest.n_calls <= 103

    stranger = defer.Sampler(BOX)
    stranger.run(peak, max_evals=400)
    with pytest.raises(ValueError, match="another seed"):
        stranger.run(peak, max_evals=500, checkpoint=path)


@pytest.mark.parametrize(
    ("here", "there"),
    [
        (peak, lambda x: peak(x) * (1 + 1e-9) + 1e-7),
        (lambda x: peak(x) + 1e12, lambda x: np.nextafter(peak(x) + 1e12, 0)),
        (lambda x: np.float32(peak(x) - 5e3), lambda x: np.nextafter(np.float32(peak(x) - 5e3), 0)),
    ],
    ids=["ill-conditioned", "offset", "float32"],
)
def test_another_machines_rounding_is_accepted(path, here, there):
    interrupt(approximate, path, here)
    assert run(approximate, there, checkpoint=path).n_evals == 800


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("noise", ["normal", "standard_cauchy", "exponential"])
def test_noise_is_accepted(path, seed, noise):
    draw = getattr(np.random.default_rng(seed), noise)
    interrupt(approximate, path, lambda x: peak(x) + draw())
    assert run(approximate, lambda x: peak(x) + draw(), checkpoint=path).n_evals == 800


def test_another_noisy_function_is_refused(path):
    draw = np.random.default_rng(0).normal
    interrupt(approximate, path, lambda x: peak(x) + draw(0, 0.1))
    with pytest.raises(ValueError, match="another run"):
        run(approximate, lambda x: peak(x) + draw(5, 0.1), checkpoint=path)


def test_a_run_with_no_mass_is_checked_too(path):
    run(approximate, lambda x: -np.inf, max_evals=50, checkpoint=path)
    assert run(approximate, lambda x: -1e300, max_evals=60, checkpoint=path).n_evals == 60
    with pytest.raises(ValueError, match="gave -inf"):
        run(approximate, checkpoint=path)


@every_runner
def test_a_bad_path_fails_before_any_evaluation(fit, path):
    path.write_text("")
    for bad in (path / "inside a file", path.parent):
        with pytest.raises(OSError, match=path.parent.name):
            run(fit, throw(AssertionError()), checkpoint=bad)


def test_a_folder_that_refuses_files_fails_at_once(path, monkeypatch):
    refused = refuse_new_files(path.parent, monkeypatch)
    with pytest.raises(PermissionError, match="cannot write the checkpoint"):
        run(approximate, throw(AssertionError()), checkpoint=path)
    assert len(refused) == 1


@pytest.mark.parametrize("fit", [approximate, infer])
def test_two_runs_on_one_checkpoint_are_warned_and_leave_it_whole(fit, path, monkeypatch):
    """The second takes up the file in the middle of the first, and goes further than it."""
    monkeypatch.setattr(checkpoint, "GAP_SECONDS", (0, 0))

    def other_run():
        run(fit, max_evals=1500, checkpoint=path)

    with pytest.warns(RuntimeWarning, match="another run is writing.*run.defer") as warned:
        result = run(fit, Counted(peak, 400, other_run), checkpoint=path)
    assert sum(each.category is RuntimeWarning for each in warned) == 1
    assert bits(result) == bits(run(fit))
    assert defer.load(path).n_evals == result.n_evals
    assert bits(run(fit, checkpoint=path)) == bits(result)


@every_runner
def test_a_checkpoint_that_is_only_touched_or_copied_back_is_not_shared(fit, path, monkeypatch):
    monkeypatch.setattr(checkpoint, "GAP_SECONDS", (0, 0))

    def copy_back():
        (copy := path.with_suffix(".copy")).write_bytes(path.read_bytes())
        copy.replace(path)

    result = run(fit, Counted(peak, 400, copy_back), checkpoint=path)
    assert defer.load(path).n_evals == result.n_evals


@pytest.mark.parametrize("max_evals", [1500, 3000], ids=["finished", "extended"])
@pytest.mark.parametrize(("before", "after"), [(None, [0]), ([0], None)])
def test_the_file_follows_a_change_of_periodic(path, max_evals, before, after):
    def fit(periodic, max_evals):
        options = {"periodic": periodic, "max_evals": max_evals, "vectorized": True}
        return lenient(infer)(
            lambda x: 8 * np.cos(x[:, 0]), [(0, 2 * np.pi)], checkpoint=path, **options
        )

    fit(before, 1500)
    result, saved = fit(after, max_evals), defer.load(path)
    assert bits(saved) == bits(result)
    assert saved.std() == result.std()
    assert (result.std()[0] < 1) == (after is not None)  # along the line it is 3
    assert abs(result.log_z - np.log(special.i0(8))) < 5 * result.log_z_err + 1e-3


@every_runner
def test_nothing_evaluated_leaves_no_file(fit, path):
    with pytest.raises(ZeroDivisionError):
        run(fit, lambda x: 1 / 0, checkpoint=path)
    assert not path.exists()


def test_the_folder_is_made_and_the_path_is_fixed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(approximate, lambda x: os.chdir(tmp_path.parent) or peak(x), checkpoint="new/run")
    assert defer.load(tmp_path / "new/run").n_evals == 800


@every_runner
@pytest.mark.parametrize("options", [{}, {"workers": map}, {"vectorized": True}], ids=str)
def test_it_is_written_at_least_once_a_minute(fit, options, path, monkeypatch):
    """On a clock that only the function and the disk move, with steps of many minutes."""
    clock, writes = types.SimpleNamespace(now=0.0), [0.0]
    for module in ("runner", "checkpoint", "dispatch", "chunks", "pools"):
        monkeypatch.setattr(f"defer._running.{module}.perf_counter", lambda: clock.now)

    def slow(x):
        clock.now += 0.2 * len(np.atleast_2d(x))
        return peak(x)

    def write(*_):
        clock.now += 1
        writes.append(clock.now)

    monkeypatch.setattr(checkpoint.Checkpoint, "_write", write)
    run(fit, slow, max_evals=3000, batch_size=1000, checkpoint=path, **options)
    assert writes[-1] == clock.now > 500
    assert np.diff(writes).max() <= 60


@pytest.fixture
def handlers():
    numbers = (signal.SIGINT, signal.SIGTERM)
    previous = [signal.signal(signal.SIGINT, signal.default_int_handler)]
    previous.append(signal.signal(signal.SIGTERM, signal.SIG_DFL))
    yield
    for number, handler in zip(numbers, previous, strict=True):
        signal.signal(number, handler)


@every_runner
@pytest.mark.usefixtures("handlers")
def test_an_interrupt_that_the_function_swallows(fit, path):
    interrupted = Counted(peak, 400, lambda: signal.raise_signal(signal.SIGTERM))

    def careless(x):
        try:
            return interrupted(x)
        except BaseException:
            return -math.inf

    with pytest.raises(SystemExit, match="143"):
        run(fit, careless, checkpoint=path)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert bits(run(fit, checkpoint=path)) == bits(run(fit))


@every_runner
@pytest.mark.usefixtures("handlers")
def test_the_users_handler_is_called_and_the_run_saved(fit, path):
    heard, n_saved = [], []
    signal.signal(signal.SIGTERM, handler := lambda number, frame: heard.append(number))
    function = Counted(peak, 100, lambda: signal.raise_signal(signal.SIGTERM))
    function = Counted(function, 700, lambda: n_saved.append(defer.load(path).n_evals))
    assert bits(run(fit, function, checkpoint=path)) == bits(run(fit))
    assert heard == [signal.SIGTERM]
    assert n_saved[0] > 100
    assert signal.getsignal(signal.SIGTERM) is handler


@every_runner
@pytest.mark.usefixtures("handlers")
def test_an_interrupt_waits_while_the_engine_is_updated(fit, path, monkeypatch):
    tell, told = runner.Run._tell, []

    def interrupted_tell(self, points, values, blobs):
        if sum(told) > 300:
            signal.raise_signal(signal.SIGINT)
        tell(self, points, values, blobs)
        told.append(np.sum(~np.isnan(values)))

    with monkeypatch.context() as patch:
        patch.setattr(runner.Run, "_tell", interrupted_tell)
        with pytest.raises(KeyboardInterrupt):
            run(fit, function := Counted(), checkpoint=path)
    assert defer.load(path).n_evals == function.n_calls < 800
    assert bits(run(fit, checkpoint=path)) == bits(run(fit))


@pytest.mark.usefixtures("handlers")
def test_a_second_interrupt_breaks_in_and_spares_the_file(path):
    def fit(transform):
        return lenient(infer)(peak, transform, n_dim=2, max_evals=800, checkpoint=path)

    def impatient():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        raise AssertionError

    with pytest.raises(ZeroDivisionError):
        fit(Counted(np.sqrt, 450, throw(ZeroDivisionError())))
    data = path.read_bytes()
    with pytest.raises(KeyboardInterrupt) as caught:
        fit(Counted(np.sqrt, 400, impatient))
    assert not hasattr(caught.value, "partial")
    assert path.read_bytes() == data


def test_off_the_main_thread(path):
    with ThreadPoolExecutor(1) as thread:
        result = thread.submit(run, approximate, checkpoint=path).result()
    assert defer.load(path).n_evals == result.n_evals == 800


def normal_transform(u):
    return stats.norm.ppf(u, [0.3, 0.8], [0.2, 0.3])


NORMALS = [stats.norm(0.3, 0.2), stats.norm(0.8, 0.3)]


@pytest.mark.parametrize(
    ("prior", "same", "others"),
    [
        (
            NORMALS,
            [stats.Normal(mu=0.3, sigma=0.2), stats.norm(0.8 + 1e-12, 0.3)],
            [
                NORMALS[::-1],
                [NORMALS[0], stats.norm(0.8, 0.3001)],
                [NORMALS[0], stats.t(100, 0.8, 0.3)],
                [NORMALS[0], stats.truncnorm(-30, 30, 0.8, 0.3)],
            ],
        ),
        ([*BOX, 5.0], [*BOX, 5], [[*BOX, 5.001], [*BOX, (4, 6)]]),
        (
            [*BOX, (1126259642.3, 1126259642.5)],
            np.array([*BOX, (1126259642.3, 1126259642.5)]),
            [[*BOX, (1126259642.3, 1126259642.501)]],
        ),
        (
            normal_transform,
            lambda u: normal_transform(u) * (1 + 1e-13),
            [lambda u: normal_transform(u[..., ::-1]), lambda u: u],
        ),
    ],
    ids=["distributions", "fixed", "narrow", "transform"],
)
def test_infer_notices_another_prior(prior, same, others, path):
    def fit(prior):
        n_dim = 2 if callable(prior) else None
        return lenient(infer)(peak, prior, n_dim=n_dim, max_evals=100, checkpoint=path)

    first = fit(prior)
    for other in others:
        with pytest.raises(ValueError, match="another prior"):
            fit(other)
    assert fit(same).log_z == pytest.approx(first.log_z)


def test_a_failing_prior_transform_loses_nothing(path):
    def fit(transform, **options):
        return lenient(infer)(peak, transform, n_dim=2, max_evals=800, **options)

    with pytest.raises(ZeroDivisionError):
        fit(Counted(np.sqrt, 900, throw(ZeroDivisionError())), checkpoint=path)
    assert defer.load(path).n_evals > 300
    assert bits(fit(np.sqrt, checkpoint=path)) == bits(fit(np.sqrt))


def test_a_smaller_tol_extends_a_finished_run(path):
    options = {"max_evals": 200_000, "vectorized": True, "checkpoint": path}
    rough = infer(peak, BOX, tol=0.01, **options)
    assert not rough.stopped_early
    fine = infer(peak, BOX, tol=rough.log_z_err / 2, **options)
    assert fine.n_evals > rough.n_evals
    assert fine.log_z_err < rough.log_z_err / 2


@every_runner
def test_an_exception_pickles_with_its_work(fit):
    with pytest.raises(ZeroDivisionError) as caught:
        run(fit, Counted(peak, 400, throw(ZeroDivisionError())))
    partial = pickle.loads(pickle.dumps(caught.value)).partial
    assert "400" in repr(partial)
    assert bits(lenient(partial.run)(peak, max_evals=800)) == bits(run(fit))


def test_infers_partial(path):
    lock = threading.Lock()
    with pytest.raises(ZeroDivisionError) as caught:
        failing = Counted(peak, 400, throw(ZeroDivisionError()))
        infer(failing, lambda u: u + lock.locked(), n_dim=2, max_evals=800)
    without_prior = pickle.loads(pickle.dumps(caught.value)).partial
    assert without_prior.posterior().n_evals == 400
    with pytest.raises(RuntimeError, match="without its prior"):
        without_prior.run(peak)
    partial = caught.value.partial
    assert partial.posterior().stopped_early
    with pytest.raises(RuntimeError, match="in use"):
        partial.run(lambda x: partial.run(peak))
    # The budget is remembered, and a checkpoint can be begun late.
    result = lenient(partial.run)(peak, checkpoint=path)
    assert not result.stopped_early
    assert 750 < result.n_evals == defer.load(path).n_evals <= 800
