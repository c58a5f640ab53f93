"""What is saved comes back the same, and a failed save harms nothing."""

import copy
import errno
import os
import pickle
import stat
import sys
import types

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import defer
from defer._files import retrying
from partitions import approximations, steps

BOUNDS = {"a": (-4, 5), "b": (-3, 3), "c": (0, 1)}
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")
windows_only = pytest.mark.skipif(sys.platform != "win32", reason="only Windows locks open files")


def log_density(x):
    return np.where(x[:, 0] < -3, -np.inf, -8 * (x[:, 0] - x[:, 1]) ** 2 - x[:, 0] ** 2 - x[:, 2])


def assert_same(got, expected):
    np.testing.assert_equal(tuple(got.cells()), tuple(expected.cells()))
    np.testing.assert_equal(got._history, expected._history)
    assert (got.names, got.n_evals, got.log_z) == (expected.names, expected.n_evals, expected.log_z)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trips") / "saved.defer"


@given(approximations())
def test_an_approximation(path, approx):
    approx.save(path)
    for loaded in (defer.load(path), pickle.loads(pickle.dumps(approx)), copy.deepcopy(approx)):
        assert_same(loaded, approx)
        np.testing.assert_array_equal(loaded.sample(3, rng=0), approx.sample(3, rng=0))


@pytest.mark.parametrize("name", ["$\\alpha$", "'\"<b>", "質量", "a\nb\0", "\udc80", ""])
def test_any_name(path, name):
    steps(0, 1, names=(name,)).save(str(path))
    assert defer.load(str(path)).names == (name,)


def test_no_mass(path):
    steps(-np.inf).save(path)
    assert defer.load(path).log_z == -np.inf


actions = st.one_of(
    st.tuples(st.just("ask"), st.sampled_from([1, 2, 5, None])),
    st.tuples(st.just("ask and tell"), st.sampled_from([1, 2, 5, None])),
    st.tuples(st.just("hint"), st.sampled_from([[1, 1, 0.2], [[5, 3, 1], [-3.5, 0, 0]]])),
    st.tuples(st.just("run"), st.integers(1, 300)),
)


@settings(max_examples=settings().max_examples // 2)
@given(
    st.lists(actions, max_size=12),
    st.sampled_from([None, 40]),
    st.sampled_from([defer.Criteria(), defer.Criteria(alpha=2, n_high=4, linear=False)]),
)
def test_a_sampler_saved_at_every_point_goes_on_bit_for_bit(path, script, batch_size, criteria):
    def through_a_file(sampler):
        sampler.save(path)
        return defer.load(path)

    def play(reopen):
        sampler = reopen(defer.Sampler(BOUNDS, rng=1, batch_size=batch_size, criteria=criteria))
        seen = []
        for action, argument in script:
            if action == "hint":
                sampler.hint(argument)
            elif action == "run":
                sampler.run(log_density, max_evals=sampler.n_evals + argument, vectorized=True)
            else:
                seen.append(sampler.ask(argument))
            if action == "ask and tell":
                sampler = reopen(sampler)
                sampler.tell(log_density(seen[-1]))
            sampler = reopen(sampler)
            seen.append([sampler.n_evals, sampler.log_z])
        return seen, sampler.run(log_density, max_evals=sampler.n_evals + 500, vectorized=True)

    expected_seen, expected = play(lambda sampler: sampler)
    for reopen in (through_a_file, lambda sampler: pickle.loads(pickle.dumps(sampler))):
        seen, result = play(reopen)
        np.testing.assert_equal(seen, expected_seen)
        assert_same(result, expected)


def test_a_sampler_saved_after_its_function_failed(path):
    def fails_once(x):
        if len(calls) == 103:
            raise KeyboardInterrupt
        calls.append(x)
        return log_density(x[None])

    calls = []
    with pytest.raises(KeyboardInterrupt) as caught:
        defer.approximate(fails_once, BOUNDS, rng=1)
    caught.value.partial.save(path)
    assert defer.load(path).n_evals == 103
    resumed = defer.load(path).run(log_density, max_evals=900, vectorized=True)
    whole = defer.approximate(log_density, BOUNDS, max_evals=900, vectorized=True, rng=1)
    assert_same(resumed, whole)


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_no_other(tmp_path, monkeypatch, fault):
    def fail(descriptor):
        raise fault

    steps(0, 1).save(tmp_path / "kept")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault), match="No space.*kept'$" if fault.args else None):
        steps(0, 1, 2).save(tmp_path / "kept")
    assert os.listdir(tmp_path) == ["kept"]
    assert defer.load(tmp_path / "kept").n_cells == 2


@windows_only
def test_a_save_waits_for_a_reader(tmp_path, monkeypatch):
    steps(0, 1).save(tmp_path / "read")
    with open(tmp_path / "read", "rb") as reader:
        monkeypatch.setattr(retrying, "time", types.SimpleNamespace(sleep=lambda _: reader.close()))
        steps(0, 1, 2).save(tmp_path / "read")
    assert defer.load(tmp_path / "read").n_cells == 3


@windows_only
def test_a_save_gives_up_on_a_reader_that_stays(tmp_path, monkeypatch):
    steps(0, 1).save(tmp_path / "read")
    pauses = []
    monkeypatch.setattr(retrying, "time", types.SimpleNamespace(sleep=pauses.append))
    with open(tmp_path / "read", "rb"), pytest.raises(PermissionError, match=r"read'$"):
        steps(0, 1, 2).save(tmp_path / "read")
    assert 4 < sum(pauses) < 6
    assert os.listdir(tmp_path) == ["read"]
    assert defer.load(tmp_path / "read").n_cells == 2


def test_paths_that_cannot_be_used(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.+name'$"):
        steps(0).save(tmp_path / "absent" / "name")
    with pytest.raises(FileNotFoundError, match="absent"):
        defer.load(tmp_path / "absent")
    with pytest.raises(IsADirectoryError):
        steps(0).save(tmp_path)
    with pytest.raises(TypeError, match="PathLike"):
        defer.load(0)


@posix_only
def test_the_longest_name(tmp_path):
    steps(0, 1).save(tmp_path / ("x" * 255))
    assert defer.load(tmp_path / ("x" * 255)).n_cells == 2


@posix_only
def test_saving_again_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    steps(0).save(target)
    target.chmod(0o600)
    link.symlink_to(target)
    steps(0, 1).save(link)
    assert link.is_symlink()
    assert defer.load(target).n_cells == 2
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


@posix_only
def test_a_special_file_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="regular file"):
        steps(0).save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()
