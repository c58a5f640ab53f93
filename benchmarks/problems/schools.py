"""Rubin's eight schools."""

import numpy as np
from scipy import stats

from problems import Array, Problem

# Estimated coaching effects and their standard errors: Rubin (1981), "Estimation in parallel
# randomized experiments".
SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def _log_likelihood_schools(theta: Array) -> Array:
    effects = theta[..., :1] + theta[..., 1:2] * theta[..., 2:]
    squares = (((SCHOOL_EFFECTS - effects) / SCHOOL_ERRORS) ** 2).sum(axis=-1)
    return -0.5 * squares - np.log(np.sqrt(2 * np.pi) * SCHOOL_ERRORS).sum()


def eight_schools() -> Problem:
    """Build the non-centred hierarchical model, whose answers reduce to an integral over tau.

    The means are those of the first two parameters.
    """
    prior = {"mu": stats.norm(0, 5), "tau": stats.halfcauchy(scale=5)}
    prior |= {f"z{school}": stats.norm() for school in range(1, 9)}
    return Problem(10, _log_likelihood_schools, -31.311347, np.array([4.3968, 3.5977]), prior=prior)
