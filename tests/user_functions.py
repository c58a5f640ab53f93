"""Log densities that worker processes can import."""

import math
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

BOX = [(0.0, 1.0), (-1.0, 2.0)]
PEAK_LOG_INTEGRAL = math.log(2 * math.pi * 0.05 * 0.1)


def peak(x):
    """Off the centre and off the ternary grid. It rounds alike for one point and for many."""
    a, b = (x[..., 0] - 0.37) / 0.05, (x[..., 1] - 0.81) / 0.1
    return -0.5 * (a * a + b * b)


class Counted:
    """Calls `at_limit` in place of the evaluation that follows the first `limit`."""

    def __init__(self, function=peak, limit=None, at_limit=None):
        self.function, self.limit, self.at_limit = function, limit, at_limit
        self.n_calls = 0

    def __call__(self, x):
        self.n_calls += 1
        if self.n_calls - 1 == self.limit:
            self.at_limit()
        return self.function(x)


class Scribbler:
    """Works in an array of its own, and lets other threads run before it reads that back."""

    def __init__(self):
        self.scratch = np.empty(2)

    def __call__(self, x):
        self.scratch[:] = x
        time.sleep(1e-4)
        return peak(self.scratch)


def threaded_map(function, tasks):
    with ThreadPoolExecutor(4) as threads:
        return list(threads.map(function, tasks))


def throw(error):
    def action():
        raise error

    return action


class Heavy:
    """Holds data, and notes in a file each time that it is sent or received."""

    def __init__(self, megabytes, log):
        self.data, self.log = np.zeros(megabytes * 2**17), Path(log)

    def __call__(self, x):
        return peak(x) + self.data[-1]

    def __getstate__(self):
        self._note("sent")
        return vars(self)

    def __setstate__(self, state):
        vars(self).update(state)
        self._note("received")

    def _note(self, event):
        with self.log.open("a") as file:
            file.write(f"{event} {os.getpid()}\n")

    def pids(self, event):
        return [line.split()[1] for line in self.log.read_text().splitlines() if event in line]


class Fatal:
    """Kills its process near the peak: always, or only while the file `fuse` exists."""

    def __init__(self, fuse=None):
        self.fuse, self.spared_pid = fuse, os.getpid()

    def __call__(self, x):
        if peak(x) > -0.5 and self._blows():
            assert os.getpid() != self.spared_pid
            os.kill(os.getpid(), signal.SIGKILL)
        return peak(x)

    def _blows(self):
        try:
            return self.fuse is None or os.unlink(self.fuse) is None
        except FileNotFoundError:
            return False


def plain(x):
    """The peak, cut off on one side, behind a first parameter that it ignores."""
    return np.where(x[..., 1] < 0.45, peak(x[..., 1:]), -np.inf)


def extras(x):
    return {"pair": x[..., 1:], "is_left": x[..., 1] < 0.37, "n": (x[..., 1] * 99).astype(int)}


def with_blobs(p):
    x = np.stack([p["fixed"], p["a"], p["b"]], axis=-1)
    if x.ndim == 1 and x[1] >= 0.45:
        return -np.inf
    return plain(x), extras(x)


def padded_with_blobs(p):
    assert p["a"].shape == (32,)
    return with_blobs(p)


SLOPE = 0.0  # a test changes it, which a worker that imports this module does not see


def sloped(x):
    """The slope makes no difference at the centre of the box."""
    return peak(x) + SLOPE * (x[..., 0] - 0.5)
