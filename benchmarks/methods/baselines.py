"""Methods that need only NumPy and SciPy: a grid, and uniform draws."""

import numpy as np
from scipy import special

from measure import Estimate, Target, afresh, from_draws
from problems import Array
from problems.quadrature import midpoints


def _average(target: Target, points: Array, is_random: bool) -> Estimate:
    log_values = target(points)
    log_z = special.logsumexp(log_values) - np.log(len(points))
    log_z_err = np.nan
    if is_random and np.isfinite(log_z):
        log_z_err = float(np.exp(log_values - log_z).std() / np.sqrt(len(points)))
    return from_draws(log_z, points, log_values, log_values, log_z_err=log_z_err)


@afresh
def grid(target: Target, budget: int, seed: int) -> Estimate:
    """Sum over the finest regular grid that fits the budget."""
    n_per_axis = int(budget ** (1 / target.n_dim) + 1e-9)
    return _average(target, midpoints(target.n_dim, n_per_axis), is_random=False)


@afresh
def rejection(target: Target, budget: int, seed: int) -> Estimate:
    """Weight uniform draws by their chance of acceptance, which only lowers the variance."""
    points = np.random.default_rng(seed).random((budget, target.n_dim))
    return _average(target, points, is_random=True)
