"""Lone heavy draws, which the evidence needs and the posterior is better without."""

import math

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import kth_largest, log_sum

# A weight is capped at this multiple of the one of this rank, in a mode with enough draws.
CAP_FACTOR, CAP_RANK, LEAST_DRAWS = 3, 10, 1000
# More than this share of a mode is no outlier: it stays, for the diagnostics to judge.
MAX_EXCESS = 0.02


def with_outliers_capped(log_weights: Floats, labels: NDArray[np.int32]) -> Floats:
    """Each label keeps its mass.

    One draw far out in a tail that the proposal seldom reaches stands for all the runs that met
    none. That keeps the evidence unbiased, but can inflate this run's spreads by a third.
    """
    result = log_weights.copy()
    for label in np.flatnonzero(np.bincount(labels) >= LEAST_DRAWS):
        own = log_weights[rows := labels == label]
        capped = np.minimum(own, kth_largest(own, CAP_RANK) + math.log(CAP_FACTOR))
        if (lost := log_sum(own) - log_sum(capped)) <= MAX_EXCESS:
            result[rows] = capped + lost
    return result
