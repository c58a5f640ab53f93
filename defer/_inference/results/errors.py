"""Standard errors of what is computed from a result's draws.

The draws are quasi-random, so their noise is that between their replicates. A file that does not
say which is whose gets the larger noise of independent draws.
"""

import math

import numpy as np

from ..._basics.typing import Floats
from ..evidence.estimate import FEW_REPLICATES_FACTOR
from ..run.ledger import N_REPLICATES
from .contents import Findings


def covariance_of_sums(found: Findings, terms: Floats) -> Floats:
    """Of the sums of terms `(k, n)`, of which each draw has one."""
    if found.replicates is None:
        return terms @ terms.T
    sums = np.array([np.bincount(found.replicates, row, N_REPLICATES) for row in terms])
    return np.asarray(FEW_REPLICATES_FACTOR**2 * N_REPLICATES * np.atleast_2d(np.cov(sums)))


def scatter_of(found: Findings) -> float:
    """The part of the error of log Z that is noise. The rest allows for mass that was missed."""
    if found.replicates is None:
        return found.log_z_err
    return math.sqrt(covariance_of_sums(found, np.exp(found.log_weights)[None]).item())


def less_in_quadrature(whole: float, part: float) -> float:
    return math.sqrt(whole**2 - part**2) if whole > part else 0.0
