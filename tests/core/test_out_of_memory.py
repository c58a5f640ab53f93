"""Out of memory is a MemoryError that loses nothing, wherever the allocation fails."""

import os
import subprocess
import sys

import pytest

from platforms import IS_QEMU

SCRIPT = """
import resource
from pathlib import Path

import numpy as np

import defer
from defer._core.calling import PythonFunction
from defer._core.loop import Loop


def log_density(x):
    return -1e3 * np.abs(x - 0.3).sum(axis=1)


def fails_with_only(kilobytes, action):
    limits = resource.getrlimit(resource.RLIMIT_AS)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 1024 * kilobytes, limits[1]))
    try:
        action()
    except MemoryError:
        return True
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    return False


def new_loop():
    return Loop(np.zeros(6), np.ones(6), defer.Criteria(), 0, np.random.PCG64(0))


function, loop = PythonFunction(log_density, True, False), new_loop()
loop.advance(function, 20_000, 20_000)
for kilobytes in (500, 1000, 1500, 2000, 3000, 4000):
    assert fails_with_only(kilobytes, lambda: loop.advance(function, 10**7, 10**7))
assert loop.n_evals > 50_000
assert fails_with_only(100, loop.snapshot)
state = loop.state()
assert fails_with_only(100, lambda: new_loop().restore(**state))

n_evals, undisturbed = loop.n_evals + 1000, new_loop()
loop.advance(function, n_evals, n_evals)
undisturbed.advance(function, n_evals, n_evals)
np.testing.assert_equal(loop.state(), undisturbed.state())

approx = defer.Approximation._of(loop.snapshot()[0], None, n_evals)
assert fails_with_only(100, lambda: approx.sample(1))
assert fails_with_only(100, approx.cells)
assert np.allclose(approx.sample(1000, rng=0).mean(axis=0), approx.mean(), atol=0.001)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
@pytest.mark.skipif(IS_QEMU, reason="qemu ignores the limit on address space")
@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="AddressSanitizer has its own allocator")
def test_a_run_goes_on_after_running_out_of_memory():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
