"""Which points a run has evaluated."""

import numpy as np
from scipy.spatial import KDTree

from defer._inference.priors.prior import box_parameters


class Recorded:
    """A vectorised function that keeps its arguments."""

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, points):
        self.calls.append(points.copy())
        return self.function(points)


def evaluated_in(run):
    """The ledger's evaluations with mass: rows of the parameters, and last the value."""
    data, rows = run._job._engine.data, []
    for batch in data.batches:
        points = batch.parameters
        if points is None:
            points = box_parameters(data.settings.prior.support, batch.z)
        is_kept = batch.is_evaluation & np.isfinite(batch.log_likelihoods)
        rows.append(np.column_stack([points, batch.log_likelihoods])[is_kept])
    return np.concatenate(rows)


def assert_no_repeats(held, new):
    """Not even to within rounding."""
    gaps, _ = KDTree(held[:, : new.shape[1]]).query(new)
    assert gaps.min() > 1e-13
