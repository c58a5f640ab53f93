"""Blobs, names and fixed batches in `infer`, however the run is made."""

import functools
import inspect
import itertools
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_equal
from scipy import stats

import defer
from defer._running.options import DEFAULTS
from entry_points import bits, lenient
from user_functions import BOX, Counted, extras, padded_with_blobs, peak, plain, throw, with_blobs

PRIOR = {"fixed": 3.0, "a": BOX[0], "b": stats.norm(0.5, 1)}
RUN = {"max_evals": 1500, "rng": 0, "batch_size": 50}
PADDED = {"vectorized": True, "max_batch": 32, "fixed_batch": True}


def infer(function=with_blobs, **options):
    options = {**RUN, "blobs": True, "by_name": True, **options}
    return lenient(defer.infer)(function, PRIOR, **options)


@functools.cache
def expected():
    return bits(infer(plain, blobs=False, by_name=False))


def assert_aligned(post):
    has_mass = post.log_likelihood > -np.inf
    assert has_mass.any()
    found = {key: blob[has_mass] for key, blob in post.blobs.items()}
    assert_equal(found, extras(post.points[has_mass]))
    assert (found["is_left"].dtype, found["n"].dtype) == (bool, int)


def check(post):
    assert bits(post) == expected()
    assert_aligned(post)


@pytest.fixture(scope="module")
def executor():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.mark.parametrize(
    ("workers", "is_padded"),
    [*itertools.product([None, "executor", map], [False, True]), (2, True)],
)
def test_any_workers_and_a_resumed_checkpoint(workers, is_padded, request, tmp_path):
    def stop(state):
        if state.n_evals > 900:
            raise StopIteration

    workers = request.getfixturevalue(workers) if workers == "executor" else workers
    function, options = (padded_with_blobs, PADDED) if is_padded else (with_blobs, {})
    options = {**options, "workers": workers, "checkpoint": tmp_path / "run"}
    assert infer(function, callback=stop, **options).n_evals < RUN["max_evals"]
    check(infer(function, **options))
    check(defer.load(tmp_path / "run"))


def test_save_load_and_pickle(tmp_path):
    (post := infer(vectorized=True)).save(tmp_path / "post")
    check(defer.load(tmp_path / "post"))
    check(pickle.loads(pickle.dumps(post)))
    assert infer(plain, blobs=False, by_name=False).blobs is None


@pytest.mark.parametrize("workers", [None, map])
def test_blobs_outlive_an_exception_in_the_middle_of_a_step(workers, tmp_path):
    fragile = Counted(with_blobs, 1234, throw(ZeroDivisionError()))
    with pytest.raises(ZeroDivisionError) as caught:
        infer(fragile, workers=workers, checkpoint=tmp_path / "run")
    assert caught.value.partial.n_evals == fragile.n_calls - 1
    check(lenient(caught.value.partial.run)(with_blobs, by_name=True))
    check(infer(checkpoint=tmp_path / "run"))


def test_ask_and_tell(tmp_path):
    run = defer.Inference(PRIOR, blobs=True, **RUN)
    while not run.done:
        points = run.ask(77)
        if 700 < run.n_evals < 900:
            run.save(tmp_path / "run")
            run = defer.load(tmp_path / "run", prior=PRIOR)
            with pytest.raises(ValueError, match="must keep their keys"):
                run.tell(np.zeros(len(points)), blobs=points)
        run.tell(plain(points), blobs=extras(points))
    assert (tmp_path / "run").exists()
    check(run.posterior())


@pytest.mark.parametrize("workers", [None, map])
def test_a_blob_that_changes_in_a_later_call_is_refused(workers, tmp_path):
    options = {"workers": workers, "checkpoint": tmp_path / "run"}
    n_evals = infer(**options).n_evals
    with pytest.raises(ValueError, match="must keep their keys") as caught:
        infer(lambda p: (plain(np.array(list(p.values()))), 1.0), max_evals=3000, **options)
    assert caught.value.partial.n_evals >= n_evals
    assert_aligned(defer.load(tmp_path / "run"))


@pytest.mark.parametrize("blobs", [False, True])
def test_a_checkpoint_has_blobs_throughout_or_not_at_all(blobs, tmp_path):
    functions = {False: plain, True: with_blobs}
    infer(functions[blobs], blobs=blobs, by_name=blobs, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match=f"blobs={blobs}"):
        infer(functions[not blobs], blobs=not blobs, by_name=not blobs, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_vector_entry_is_one_array(vectorized):
    def by_name(p):
        assert p["v"].shape == (*np.shape(p["s"]), 2)
        return peak(p["v"]) - p["s"]

    prior = {"s": (0, 1), "v": stats.norm(np.zeros(2), 1)}
    fit = functools.partial(lenient(defer.infer), prior=prior, vectorized=vectorized, **RUN)
    assert bits(fit(by_name, by_name=True)) == bits(fit(lambda x: peak(x[..., 1:]) - x[..., 0]))


def test_a_transform_with_names_and_hundreds_of_derived_values():
    post = lenient(defer.infer)(
        lambda p: (peak(np.array([p["x0"], p["x1"]])), p["x299"]),
        lambda u: np.r_[u, u[0] * np.arange(2, 300)],
        n_dim=2,
        names=[f"x{index}" for index in range(300)],
        by_name=True,
        blobs=True,
        **RUN,
    )
    assert_equal(post.blobs, 299 * post.points[:, 0])


def test_slopes_below_any_stand_in_are_followed():
    def needle(x):
        return -0.5 * ((x[:, 0] - 1e-13) / 1e-14) ** 2

    post = defer.infer(needle, [(0, 0.1)], vectorized=True, max_evals=10_000, rng=0)
    assert post.log_z == pytest.approx(np.log(np.sqrt(2 * np.pi) * 1e-14 / 0.1), abs=0.02)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    {
        "seed": "rng",
        "ndim": "n_dim",
        "blob": "blobs",
        "n_effective": "n_eff",
        "wrapped_params": "periodic",
        "param_names": "names",
        "dlogz": "tol",
    }.items(),
)
def test_the_options_of_other_samplers(theirs, ours):
    with pytest.raises(TypeError, match=f"Did you mean '{ours}'"):
        defer.infer(peak, lambda u: u, **{theirs: 2})
    with pytest.raises(TypeError, match=f"Did you mean '{ours}'"):
        defer.Inference(lambda u: u, **{theirs: 2})


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"blobs": False}, "pass blobs=True"),
        ({"by_name": False}, "pass by_name=True"),
        ({"function": plain, "by_name": False}, "blobs=False"),
    ],
)
def test_a_mistaken_call_names_the_option(options, advice):
    with pytest.raises((TypeError, IndexError), match=advice):
        infer(**options)


@pytest.mark.parametrize("entry", [defer.infer, defer.Inference.run])
def test_the_signature_shows_each_option(entry):
    parameters = inspect.signature(entry).parameters
    assert {name: parameters[name].default for name in DEFAULTS} == DEFAULTS
