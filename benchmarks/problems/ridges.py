"""Fits with a redundant parameter, whose mass is a thin curved ridge with an end to lose."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from problems import Array, Problem


def midpoints(low: float, high: float, n: int) -> Array:
    return np.linspace(low, high, 2 * n + 1)[1::2]


def redundant_ramp() -> Problem:
    """Fit c + a exp(b - r t), in which a and b say the same, so that the mass is a curved ridge.

    For the answer, c and a are integrated exactly, and r and b on a grid.
    """
    t, sd = np.linspace(0, 0.3, 80), 1e-4
    y = 1.002 + 0.004 * np.exp(-22 * t) + np.random.default_rng(6).normal(0, sd, len(t))

    def log_likelihood(points: Array) -> Array:
        c, a, r, b = points.T[:, :, None]
        return -0.5 * np.square((y - c - a * np.exp(b - r * t)) / sd).sum(axis=1)

    ramps, data = np.exp(-np.linspace(15, 30, 601)[:, None, None] * t) / sd, (y - 1) / sd
    scales = np.exp(midpoints(-10, 10, 1000))
    aa, ac = np.square(ramps).sum(axis=2) + scales**-2, ramps.sum(axis=2) / sd
    cc, ya, yc = len(t) / sd**2 + 0.1**-2, ramps @ data, data.sum() / sd
    determinants = aa * cc - ac**2
    fits = (cc * ya**2 - 2 * ac * ya * yc + aa * yc**2) / determinants - data @ data
    log_z = special.logsumexp(0.5 * (fits - np.log(determinants * (0.1 * scales) ** 2)))
    prior = [stats.norm(1, 0.1), stats.norm(0, 1), (0, 100), (-10, 10)]
    return Problem(4, log_likelihood, float(log_z) + math.log(0.025 / 100 / 1000), prior=prior)


def inclined_orbit() -> Problem:
    """Measure m sin(i) of a planet to 1%, and its star's velocity, which adds to it.

    The velocity and m are integrated exactly, and i on a grid.
    """
    signal, sd, velocity_sd, mass_sd = 1.0, 0.01, 0.01, 12.0

    def log_likelihood(points: Array) -> Array:
        mass, inclination, velocity = points.T
        return stats.norm.logpdf(signal, mass * np.sin(inclination) + velocity, sd)

    spreads = np.hypot(mass_sd * np.sin(midpoints(0, np.pi / 2, 20_000)), np.hypot(sd, velocity_sd))
    prior = [stats.norm(0, mass_sd), (0, np.pi / 2), stats.norm(0, velocity_sd)]
    return Problem(
        3, log_likelihood, math.log(stats.norm.pdf(signal, 0, spreads).mean()), prior=prior
    )


def unsaturated_enzyme() -> Problem:
    """Fit c + v s / (k + s) at concentrations far below k, so that only v / k is known.

    For the answer, c and v are integrated exactly, and log k on a grid.
    """
    s, sd, sds = np.linspace(0.01, 0.2, 20), 1e-3, np.array([0.1, 300.0])
    y = 0.01 + 20 * s / (60 + s) + np.random.default_rng(1).normal(0, sd, len(s))

    def log_likelihood(points: Array) -> Array:
        c, v, k = points.T[:, :, None]
        return np.asarray(stats.norm.logpdf(y, c + v * s / (k + s), sd).sum(axis=1))

    def log_evidence(k: float) -> float:
        design = np.column_stack([np.ones(len(s)), s / (k + s)]) * sds / sd
        precision, projection = design.T @ design + np.eye(2), design.T @ y / sd
        square = y @ y / sd**2 - projection @ np.linalg.solve(precision, projection)
        return float(-0.5 * (square + np.linalg.slogdet(precision)[1]))

    each = [log_evidence(k) for k in 10 ** midpoints(-1, 4, 2000)]
    log_z = special.logsumexp(each) - math.log(2000) - len(s) * math.log(sd * math.tau**0.5)
    prior = [stats.norm(0, sds[0]), stats.norm(0, sds[1]), stats.loguniform(0.1, 1e4)]
    return Problem(3, log_likelihood, float(log_z), prior=prior)


def counting_rate() -> Problem:
    """Measure flux times area times efficiency to 2%, and a background with it: a curved sheet.

    The flux and the background are integrated exactly, and the others on a grid.
    """
    rate, sd, flux_sd, background_sd = 0.5, 0.01, 10.0, 0.01

    def log_likelihood(points: Array) -> Array:
        flux, area, efficiency, background = points.T
        return stats.norm.logpdf(rate, flux * area * efficiency + background, sd)

    gains = np.outer(10 ** midpoints(-1, 1, 400), midpoints(0, 1, 4000))
    spreads = np.hypot(flux_sd * gains, np.hypot(sd, background_sd))
    prior = [
        stats.norm(0, flux_sd),
        stats.loguniform(0.1, 10),
        (0, 1),
        stats.norm(0, background_sd),
    ]
    return Problem(
        4, log_likelihood, math.log(stats.norm.pdf(rate, 0, spreads).mean()), prior=prior
    )


RIDGES: dict[str, Callable[[], Problem]] = {
    each.__name__: each
    for each in (redundant_ramp, inclined_orbit, unsaturated_enzyme, counting_rate)
}
