"""Real MPI pools on this computer. They need mpi4py and `mpiexec`, which no extra brings."""

import importlib.util
import os
import shutil
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(
    not (shutil.which("mpiexec") and importlib.util.find_spec("mpi4py")), reason="needs MPI"
)

SCRIPT = """
import numpy as np
import defer
from {module} import {pool} as Pool

def fit(workers):
    options = dict(max_evals=3000, batch_size=64, rng=0, workers=workers)
    return defer.infer(lambda x: -200 * ((x - 0.3) ** 2).sum(), [(0, 1)] * 2, **options)

if __name__ == "__main__":
    with Pool() as pool:
        pooled = fit(pool)
    serial = fit(None)
    print(pooled.log_z == serial.log_z, np.array_equal(pooled.points, serial.points))
"""


@pytest.mark.parametrize(
    ("module", "pool", "flags"),
    [
        ("mpi4py.futures", "MPIPoolExecutor", ["-m", "mpi4py.futures"]),
        ("schwimmbad", "MPIPool", []),
    ],
)
def test_an_mpi_pool_gives_the_bits_of_a_serial_run(module, pool, flags, tmp_path):
    (tmp_path / "fit.py").write_text(SCRIPT.format(module=module, pool=pool))
    output = subprocess.check_output(
        ["mpiexec", "-n", "3", sys.executable, *flags, "fit.py"],
        cwd=tmp_path,
        env=os.environ | {"HYDRA_IFACE": "lo"},
        text=True,
        timeout=120,
    )
    assert output.split() == ["True", "True"]
