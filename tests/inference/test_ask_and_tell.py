"""`Inference`, driven by hand."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import defer
from entry_points import bits, lenient
from problems.harder import make_harder_problem
from problems.suite import make_problem
from user_functions import BOX, peak

infer = lenient(defer.infer)
NORMALS = {"a": stats.norm(0.3, 0.2), "fixed": 0.8, "b": stats.gamma(3)}


def finished(run, log_likelihood, size=None, between=lambda run: run):
    while not run.done:
        points = run.ask(size)
        run = between(run)
        run.tell(log_likelihood(points))
        run = between(run)
    return run.posterior()


def reloading(path, prior=None):
    def between(run):
        run.save(path)
        return defer.load(path, prior=prior)

    return between


@pytest.mark.parametrize("size", [None, 1, 37])
def test_the_same_bits_as_infer(size):
    run = defer.Inference(BOX, max_evals=1500, rng=0)
    assert bits(finished(run, peak, size)) == bits(infer(peak, BOX, max_evals=1500, rng=0))


@pytest.mark.parametrize(
    ("name", "options", "step"),
    [
        ("banana2", {"max_evals": 2000, "batch_size": 100}, "learn"),
        ("labels6", {"max_evals": 3000, "batch_size": 64}, "symmetry"),
        ("student_t1", {"tol": 0.01, "smallest_basin": 0.01, "batch_size": 32}, "PriorDraws"),
    ],
)
def test_saved_and_loaded_at_every_step(name, options, step, tmp_path):
    problem = (make_harder_problem if name == "labels6" else make_problem)(name)
    run = defer.Inference(problem.prior, rng=0, **options)
    broken = finished(run, problem.log_likelihood, None, reloading(tmp_path / "run"))
    straight = infer(problem.log_likelihood, problem.prior, rng=0, vectorized=True, **options)
    assert bits(broken) == bits(straight)
    assert (broken.message, broken.stopped_early) == (straight.message, False)
    assert defer.load(tmp_path / "run")._job._engine.data.ledger.spent_by(step) > 0


@pytest.mark.parametrize(
    ("prior", "options"),
    [
        (NORMALS, {}),
        (np.sqrt, {"n_dim": 2, "names": ["a", "b"]}),
        ({"a": (0, 1), "b": (0, 2), "c": 3.0}, {"periodic": ["b"]}),
    ],
    ids=["distributions", "transform", "periodic"],
)
def test_the_prior_is_passed_again(prior, options, tmp_path):
    options = {"max_evals": 700, "rng": 0, **options}
    run = defer.Inference(prior, **options)
    broken = finished(run, peak, between=reloading(tmp_path / "run", prior))
    assert bits(broken) == bits(infer(peak, prior, **options))
    with pytest.raises(ValueError, match="another prior"):
        defer.load(tmp_path / "run", prior=[(0, 5), (0, 1)])


def test_without_its_prior_a_run_gives_its_result_and_takes_what_was_asked(tmp_path):
    run = defer.Inference(NORMALS, max_evals=2000, rng=0)
    while run.n_evals < 1900:
        run.tell(peak(run.ask(50)))
    points = run.ask()
    bare = reloading(tmp_path / "run")(run)
    for each in (run, bare):
        each.tell(peak(points))
    assert bits(bare.posterior()) == bits(run.posterior())
    np.testing.assert_array_equal(bare.posterior().log_prior, run.posterior().log_prior)
    bare.extend(max_evals=3000)
    with pytest.raises(RuntimeError, match=r"load\(path, prior=prior\)"):
        bare.ask()


def test_copies_go_their_own_way():
    run = defer.Inference(NORMALS, max_evals=600, rng=0)
    while run.n_evals < 300:
        run.tell(peak(run.ask(7)))
    twins = copy.deepcopy(run), pickle.loads(pickle.dumps(run)), run
    assert len({bits(finished(each, peak)) for each in twins}) == 1


def test_the_conventions_of_a_sampler():
    run = defer.Inference(BOX, max_evals=200, rng=0)
    assert (run.n_evals, run.posterior().log_z, run.posterior().stopped_early) == (0, -np.inf, True)
    with pytest.raises(RuntimeError, match="call ask before"):
        run.tell([0.0])
    run.tell(peak(run.ask()))
    points = run.ask(3)
    run.ask(3)[:] = 0
    np.testing.assert_array_equal(run.ask(3), points)
    with ThreadPoolExecutor(1) as thread, pytest.raises(RuntimeError, match="another thread"):
        thread.submit(run.ask).result()
    for values, cause in [([0.0], "shape"), ([0, np.nan, 0], "on_nan")]:
        with pytest.raises(ValueError, match=cause):
            run.tell(values)
    assert run.n_evals == 1
    run.tell(peak(points))
    assert bits(finished(run, peak)) == bits(infer(peak, BOX, max_evals=200, rng=0))
    with pytest.raises(RuntimeError, match="extend"):
        run.ask()
    run.extend(max_evals=3000)
    assert finished(run, peak).reliable


def test_a_saved_run_serves_as_a_checkpoint(tmp_path):
    run = defer.Inference(BOX, max_evals=1500, rng=0)
    while run.n_evals < 700:
        run.tell(peak(run.ask(50)))
    run.save(path := tmp_path / "run")
    with pytest.raises(ValueError, match="another run"):
        infer(lambda x: 2 * peak(x), BOX, max_evals=1500, checkpoint=path)
    resumed = infer(peak, BOX, max_evals=1500, checkpoint=path)
    assert bits(resumed) == bits(defer.load(path)) == bits(finished(run, peak))


def test_paths_may_start_from_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    for saved in (defer.Inference(BOX), defer.approximate(peak, BOX, max_evals=9)):
        saved.save("~/run.defer")
        assert type(defer.load("~/run.defer")) is type(defer.load(tmp_path / "run.defer"))
