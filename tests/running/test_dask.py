"""A real Dask cluster, on the loopback interface."""

import contextlib
import threading
import time

import numpy as np
import pytest

import defer
from defer._running import dispatch, parcel, runner
from entry_points import RUNNERS, approximate, bits, infer, lenient
from platforms import IS_WINE
from user_functions import BOX, Fatal, Heavy, Scribbler, peak

pytestmark = pytest.mark.skipif(IS_WINE, reason="Dask waits for ever on wine's finer clock")
distributed = pytest.importorskip("distributed")
ONE_THREAD = {"n_workers": 1, "threads_per_worker": 1, "processes": False}


@contextlib.contextmanager
def connected(**options):
    # `inproc://`, or no host, would have Dask look for this machine's outside address.
    cluster = distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp",
        # Even with no dashboard it serves HTTP, by default on a port that another cluster may hold.
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        **options,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def client():
    with connected(n_workers=2, threads_per_worker=1) as client:
        yield client


def run(fit, log_density=peak, **options):
    return bits(lenient(fit)(log_density, BOX, max_evals=800, batch_size=100, **options))


@pytest.mark.parametrize("fit", RUNNERS)
def test_same_bits_and_the_function_travels_once(client, fit, tmp_path):
    function = Heavy(1, tmp_path / "log")
    assert run(fit, function, workers=client) == run(fit)
    assert len(function.pids("sent")) == 1
    assert 1 <= len(function.pids("received")) == len(set(function.pids("received"))) <= 2
    assert not any(client.run(lambda: len(parcel.provided) + len(parcel.loaded)).values())


def test_vectorised_closure(client):
    assert run(approximate, lambda x: peak(x), workers=client, vectorized=True) == run(approximate)


def test_blobs(client):
    def function(p):
        return peak(np.array([p["a"], p["b"]])), p["b"]

    options = {"max_evals": 400, "batch_size": 100, "by_name": True, "blobs": True}
    post = lenient(infer)(function, dict(zip("ab", BOX, strict=True)), workers=client, **options)
    assert post.blobs.tolist() == post.points[:, 1].tolist()


def test_errors(client):
    with pytest.raises(ZeroDivisionError, match="evaluated at") as caught:
        run(approximate, lambda x: 1 / 0 if x[0] < 0.1 else peak(x), workers=client)
    assert bits(caught.value.partial.run(peak, max_evals=800, workers=client)) == run(approximate)
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent"):
        run(approximate, lambda x: lock.locked(), workers=client)


def test_killed_worker(client, tmp_path):
    (fuse := tmp_path / "fuse").touch()
    assert run(approximate, Fatal(fuse), workers=client) == run(approximate)
    assert not fuse.exists()
    client.wait_for_workers(2)


@pytest.mark.parametrize("processes", [True, False])
def test_each_thread_has_a_copy_of_the_function(processes):
    with connected(n_workers=1, threads_per_worker=4, processes=processes) as client:
        assert run(approximate, Scribbler(), workers=client) == run(approximate)
    assert not parcel.provided
    assert not parcel.loaded


def test_an_adaptive_cluster_sees_the_work_ahead_and_a_time_limit_takes_it_back(monkeypatch):
    def slow(x):
        time.sleep(0.25)
        return peak(x)

    def recording_wind_down(self, wind_down=dispatch.Dispatcher.wind_down):
        wanted.append(client.sync(client.scheduler.adaptive_target))
        wind_down(self)

    wanted, sampler = [], defer.Sampler(BOX, rng=0, batch_size=200)
    while len(points := sampler.ask()) < 200:
        sampler.tell(peak(points))
    n_before = sampler.n_evals
    monkeypatch.setattr(dispatch.Dispatcher, "wind_down", recording_wind_down)
    with monkeypatch.context() as patch, connected(**ONE_THREAD) as client:
        # The time is up after four points, however busy the machine.
        patch.setattr(runner.Run, "_tend", lambda _: sampler.n_evals < n_before + 4)
        sampler.run(slow, max_evals=2000, workers=client)
    assert wanted[0] >= 3
    assert 0 < sampler.n_evals - n_before < 50
    expected = approximate(peak, BOX, max_evals=2000, batch_size=200)
    assert bits(sampler.run(peak, max_evals=2000)) == bits(expected)


@pytest.mark.parametrize("part", ["client", "cluster"])
def test_closed(part):
    def close(state):
        if state.n_evals > 100:
            (client if part == "client" else client.cluster).close()

    with connected(**ONE_THREAD) as client:
        with pytest.raises(RuntimeError, match="is closed") as caught:
            run(approximate, workers=client, callback=close)
        assert caught.value.partial.n_evals > 100
        with pytest.raises(RuntimeError, match="is closed"):
            run(approximate, workers=client)
