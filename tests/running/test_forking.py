"""Workers that are forks of one interpreter behave as fresh processes would."""

import atexit
import os
import signal
import sys
import time

import numpy as np
import pytest

from defer._running import processes
from entry_points import approximate, bits
from user_functions import BOX, peak

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")


def run(log_density=peak, **options):
    return bits(approximate(log_density, BOX, max_evals=500, batch_size=64, **options))


def test_each_fork_has_its_own_noise_and_exits_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "EXIT_SECONDS", 60)  # however busy the machine

    here = os.getpid()  # which repeats the workers' first values

    def signing(x):
        mine = tmp_path / f"worker {os.getpid()}"
        if os.getpid() != here and not mine.exists():
            mine.write_text(f"{os.getppid()} {np.random.random()}")  # noqa: NPY002
            atexit.register((tmp_path / f"exit {os.getpid()}").touch)
        if len(list(tmp_path.glob("worker *"))) < 3:
            time.sleep(0.1)  # to leave points for those that start late
        return peak(x)

    assert run(signing, workers=3) == run()
    signatures = [path.read_text().split() for path in tmp_path.glob("worker *")]
    parents, draws = map(set, zip(*signatures, strict=True))
    assert len(draws) == len(list(tmp_path.glob("exit *"))) == 3
    (keeper,) = map(int, parents)
    with pytest.raises(ProcessLookupError):
        os.kill(keeper, 0)


def test_a_run_outlives_the_keeper_of_its_forks(tmp_path):
    (fuse := tmp_path / "fuse").touch()

    def fatal(x, spared=os.getpid()):  # noqa: B008
        try:
            fuse.unlink()
        except FileNotFoundError:
            return peak(x)
        assert os.getppid() != spared
        os.kill(os.getppid(), signal.SIGKILL)
        os._exit(1)

    assert run(fatal, workers=2) == run()
    assert not fuse.exists()


def test_a_fork_that_ignores_sigterm_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "EXIT_SECONDS", 0.1)

    def stubborn(x):
        if (x == (0.5, 0.5)).all():
            return peak(x)
        try:
            with (tmp_path / "pid").open("x") as file:
                signal.signal(signal.SIGTERM, signal.SIG_IGN)
                file.write(str(os.getpid()))
        except FileExistsError:
            while not (tmp_path / "pid").read_text():
                time.sleep(0.01)
            raise ZeroDivisionError from None
        time.sleep(120)

    with pytest.raises(ZeroDivisionError):
        run(stubborn, workers=2)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)
