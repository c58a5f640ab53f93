"""The partition's estimate of log Z, on densities where it is to be trusted."""

import numpy as np
import pytest

from studies.partition_accuracy import TARGETS, log_z_errors


@pytest.mark.parametrize(("problem", "n_evals", "limit"), TARGETS)
def test_the_median_error_meets_its_target(problem, n_evals, limit):
    errors = [log_z_errors(problem, seed, [n_evals]) for seed in range(1 if n_evals > 1e5 else 3)]
    assert np.median(np.abs(errors)) <= limit
