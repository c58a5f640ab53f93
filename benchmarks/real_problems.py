"""Models of real or published data, with reference answers, in the form that `infer` takes."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, stats

from c_functions import library
from quadrature import Array

# Estimated coaching effects and their standard errors: Rubin (1981), "Estimation in parallel
# randomized experiments".
SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@dataclass(frozen=True, eq=False)
class RealProblem:
    """Run as `infer(p.log_likelihood, p.prior, n_dim=p.n_dim, vectorized=True)`.

    `log_z` is known to within `log_z_tol`; `mean` holds reference posterior means by axis.
    """

    name: str
    n_dim: int
    log_likelihood: Callable[[Array], Array]
    prior: dict[str, Any] | Callable[[Array], Array]
    log_z: float
    log_z_tol: float
    mean: dict[int, float] = field(default_factory=dict)


def _log_likelihood_schools(theta: Array) -> Array:
    effects = theta[..., :1] + theta[..., 1:2] * theta[..., 2:]
    squares = (((SCHOOL_EFFECTS - effects) / SCHOOL_ERRORS) ** 2).sum(axis=-1)
    return -0.5 * squares - np.log(np.sqrt(2 * np.pi) * SCHOOL_ERRORS).sum()


def eight_schools() -> RealProblem:
    """Build the non-centred hierarchical model, whose answers reduce to an integral over tau."""
    prior = {"mu": stats.norm(0, 5), "tau": stats.halfcauchy(scale=5)}
    prior |= {f"z{school}": stats.norm() for school in range(1, 9)}
    mean = {0: 4.3968, 1: 3.5977}
    return RealProblem("eight_schools", 10, _log_likelihood_schools, prior, -31.311347, 1e-5, mean)


def _planet_prior(u: Array) -> Array:
    """Map the unit cube to offset, jitter and, in 7-D, P, K, e, omega and the mean anomaly."""
    theta = 2 * np.pi * u
    theta[..., 0] = 2000 * u[..., 0] - 1000
    theta[..., 1] = 100 ** u[..., 1] - 1
    if u.shape[-1] > 2:
        theta[..., 2] = 39.8107 * (44.6684 / 39.8107) ** u[..., 2]
        theta[..., 3] = 1000 ** u[..., 3] - 1
        # A Rayleigh distribution of scale 0.2, cut at 1.
        theta[..., 4] = 0.2 * np.sqrt(-2 * np.log1p(u[..., 4] * np.expm1(-0.5 / 0.2**2)))
    return theta


@cache
def _orbits() -> ctypes.CDLL:
    code = Path(__file__).with_name("orbits.c").read_text()
    return library(code, "-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math")


def keplerian_velocities(times: Array, orbits: Array) -> Array:
    """Sum `(stars, planets, 5)` orbits: P, K, e, omega and the mean anomaly on day 300."""
    arrays = times - 300.0, np.ascontiguousarray(orbits, float), np.zeros((len(orbits), len(times)))
    _orbits().add_orbits(*orbits.shape[:2], len(times), *(each.ctypes for each in arrays))
    return arrays[2]


def _log_likelihood_planet(
    theta: Array, time: Array, velocity: Array, variances: Array, basis: Array
) -> Array:
    residuals = velocity - theta[..., :1]
    if theta.shape[-1] > 2:
        residuals = residuals - keplerian_velocities(time, theta[:, None, 2:])
    total = variances + theta[..., 1:2] ** 2
    return -0.5 * ((residuals @ basis) ** 2 / total + np.log(2 * np.pi * total)).sum(axis=-1)


def eprv3(path: str | PathLike[str], *, planet: bool = True) -> RealProblem:
    """Build the one-planet or no-planet model of the EPRV3 Evidence Challenge.

    `path` holds the challenge's first data set (Nelson et al. 2020), to which the reference
    values belong: time, velocity and its error, separated by commas or spaces.
    """
    with open(path) as file:
        rows = [line.replace(",", " ") for line in file if not line.lstrip()[:1].isalpha()]
    time, velocity, error = np.loadtxt(rows, unpack=True)
    lag = time[:, None] - time
    activity = 3 * np.exp(-0.5 * (np.sin(np.pi * lag / 20) ** 2 / 0.25 + lag**2 / 2500))
    # Jitter adds a multiple of the identity, so one eigendecomposition serves every evaluation.
    variances, basis = linalg.eigh(activity + np.diag(error**2))
    log_likelihood = partial(
        _log_likelihood_planet, time=time, velocity=velocity, variances=variances, basis=basis
    )
    if planet:
        return RealProblem("eprv3_planet", 7, log_likelihood, _planet_prior, -441.60, 0.06)
    return RealProblem("eprv3_no_planet", 2, log_likelihood, _planet_prior, -488.095978, 1e-5)
