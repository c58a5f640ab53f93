"""Planets in radial velocities."""

import ctypes
from functools import cache
from pathlib import Path

import numpy as np
from scipy import linalg

from c_functions import library
from problems import Array, Problem

# With one planet: by importance sampling, with the linear parameters handled exactly; good to 0.01.
# With two, in set 1: from the challenge's entry "PUC variational importance sampling (long)"
# for its narrow prior, times that prior's share of this one, in both orders; good to 0.1.
EPRV3_LOG_Z = {
    1: (-445.950, -386.079, -376.145, -369.594, -378.937, -392.548),
    2: (-398.80, *[np.nan] * 5),
}


@cache
def _orbits() -> ctypes.CDLL:
    code = Path(__file__).with_name("orbits.c").read_text()
    return library(code, "-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math")


def keplerian_velocities(times: Array, orbits: Array) -> Array:
    """Sum `(stars, planets, 5)` orbits: P, K, e, omega and the mean anomaly on day 300."""
    arrays = times - 300.0, np.ascontiguousarray(orbits, float), np.zeros((len(orbits), len(times)))
    _orbits().add_orbits(*orbits.shape[:2], len(times), *(each.ctypes for each in arrays))
    return arrays[2]


def eprv3(folder: str | Path, index: int, n_planets: int) -> Problem:
    """A set of the EPRV3 Evidence Challenge (Nelson et al. 2020), whose periods are not ordered.

    They are from 1.25 to 1e4 days.
    `folder` holds `eprv3_rvs_0001.csv` and so on: a header, then time, velocity and its error.
    """
    path = Path(folder) / f"eprv3_rvs_{index:04}.csv"
    times, velocities, errors = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    lags = times[:, None] - times
    activity = 3 * np.exp(-0.5 * (np.sin(np.pi * lags / 20) ** 2 / 0.25 + lags**2 / 2500))
    variances, basis = linalg.eigh(activity + np.diag(errors**2))
    shortest, longest = 1.25, 1e4

    def of_few(x: Array) -> Array:
        orbits = 2 * np.pi * x[:, 2:].reshape(len(x), n_planets, 5)
        orbits[..., 0] = shortest * (longest / shortest) ** x[:, 2::5]
        orbits[..., 1] = 1000 ** x[:, 3::5] - 1
        orbits[..., 2] = 0.2 * np.sqrt(-2 * np.log1p(x[:, 4::5] * np.expm1(-0.5 / 0.2**2)))
        model = 2000 * x[:, :1] - 1000 + keplerian_velocities(times, orbits)
        total = variances + (100 ** x[:, 1:2] - 1) ** 2
        squares = ((velocities - model) @ basis) ** 2 / total
        return -0.5 * (squares + np.log(2 * np.pi * total)).sum(axis=1)

    def log_density(x: Array) -> Array:
        # A few at a time stay in the cache.
        return np.concatenate([of_few(part) for part in np.array_split(x, len(x) // 64 + 1)])

    log_z = np.nan if n_planets not in EPRV3_LOG_Z else EPRV3_LOG_Z[n_planets][index - 1]
    return Problem(2 + 5 * n_planets, log_density, log_z)
