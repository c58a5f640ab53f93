"""Methods that need only NumPy and SciPy: a grid, uniform draws and adaptive cubature."""

import numpy as np
from scipy import integrate, special

from measure import Estimate, Target, afresh, from_draws
from quadrature import Array, midpoints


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


@afresh
def cubature(target: Target, budget: int, seed: int) -> Estimate:
    """Subdivide as often as the budget allows."""
    # A product rule is the more accurate in two dimensions, and too costly a region beyond.
    rule = "gk15" if target.n_dim <= 2 else "genz-malik"
    box = np.zeros(target.n_dim), np.ones(target.n_dim)
    # cubature has no limit on evaluations, so learn the cost of a region from a free integrand.
    probe = Target(lambda points: np.ones(len(points)), target.n_dim)
    integrate.cubature(probe, *box, rule=rule)
    n_subdivisions = (budget // probe.n_evals - 1) // 2**target.n_dim
    if n_subdivisions < 1:
        return Estimate()
    result = integrate.cubature(
        lambda points: np.exp(target(points)),
        *box,
        rule=rule,
        max_subdivisions=n_subdivisions,
    )
    if result.estimate <= 0:
        return Estimate(-np.inf)
    return Estimate(float(np.log(result.estimate)), float(result.error / result.estimate))
