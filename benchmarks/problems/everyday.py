"""Everyday models of 3 to 10 parameters: eight of posteriordb's, and DESI's dark energy.

A flat prior has become a wide uniform one. Each log Z is exact or from importance sampling, and
good to 0.005; that of `desi` is where our own seeds agree.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

from problems import Array, LogDensity, Problem
from problems.schools import SCHOOL_EFFECTS, SCHOOL_ERRORS
from problems.shapes import posteriordb
from problems.suite import LOG_2PI

HALF_CAUCHY = stats.halfcauchy(scale=2.5)
DESI_BOX = {"matter": (0.01, 0.99), "ruler": (10, 1000), "w0": (-3, 1), "wa": (-3, 2)}
HUBBLE_DISTANCE = 2997.92458  # Mpc / h


def model(prior: dict[str, Any], log_likelihood: LogDensity, log_z: float) -> Problem:
    """Take an overflow, which only happens far from the data, as no mass."""

    def guarded(points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.atleast_1d(log_likelihood(points))
        return np.where(np.isnan(values), -np.inf, values)

    return Problem(len(prior), guarded, log_z, prior=prior)


def log_normals(squares: Array, n: int, sd: Array) -> Array:
    """Give the log density of `n` residuals from the sum of their squares."""
    return -0.5 * squares / sd**2 - n * (np.log(sd) + 0.5 * LOG_2PI)


def regression(y: Array, columns: Sequence[Array], slopes: Any, sd: Any, log_z: float) -> Problem:
    """Fit a line with an intercept. `slopes` is the prior of every coefficient, or a list."""
    factor = np.linalg.qr(np.column_stack([np.ones_like(y), *columns, y]), mode="r")
    priors = slopes if isinstance(slopes, list) else [slopes] * (len(columns) + 1)

    def log_likelihood(points: Array) -> Array:
        residuals = points[:, :-1] @ factor[:, :-1].T - factor[:, -1]
        return log_normals(np.square(residuals).sum(axis=1), len(y), points[:, -1])

    prior = {f"b{k + 1}": each for k, each in enumerate(priors)}
    return model(prior | {"sd": sd}, log_likelihood, log_z)


def kilpisjarvi(folder: Path) -> Problem:
    """Fit a trend to summer temperatures, against years that are far from zero."""
    year, warmth = posteriordb(folder, "kilpisjarvi_mod", "x", "y")
    slopes = [stats.norm(warmth.mean(), 100), stats.norm(0, 0.1 / 3)]
    return regression(warmth, [year], slopes, (0, 100), -107.831)


def kidiq_interaction(folder: Path) -> Problem:
    """Fit children's test scores."""
    score, school, iq = posteriordb(folder, "kidiq", "kid_score", "mom_hs", "mom_iq")
    return regression(score, [school, iq, school * iq], (-500, 500), HALF_CAUCHY, -1900.447)


def mesquite(folder: Path) -> Problem:
    """Fit the weights of bushes."""
    sizes = "diam1", "diam2", "canopy_height", "total_height", "density", "group"
    weight, *columns = posteriordb(folder, "mesquite", "weight", *sizes)
    return regression(weight, columns, (-1e5, 1e5), (0, 1e4), -372.469)


def nes2000(folder: Path) -> Problem:
    """Fit voters' party identification."""
    keys = "partyid7", "real_ideo", "race_adj", "age_discrete", "educ1", "gender", "income"
    party, ideology, race, age, *rest = posteriordb(folder, "nes2000", *keys)
    columns = [ideology, race, age == 2, age == 3, age == 4, *rest]
    return regression(party, columns, (-100, 100), (0, 100), -1009.418)


def ar5(folder: Path) -> Problem:
    """Fit an autoregression of order five."""
    (y,) = posteriordb(folder, "arK", "y")
    lagged = [y[5 - lag : -lag] for lag in range(1, 6)]
    return regression(y[5:], lagged, stats.norm(0, 10), HALF_CAUCHY, 58.588)


def arma11(folder: Path) -> Problem:
    """Fit an ARMA(1, 1) series."""
    (y,) = posteriordb(folder, "arma", "y")

    def log_likelihood(points: Array) -> Array:
        level, ar, ma, sd = points.T
        shock = y[0] - level * (1 + ar)
        squares = shock**2
        for t in range(1, len(y)):
            shock = y[t] - level - ar * y[t - 1] - ma * shock
            squares += shock**2
        return log_normals(squares, len(y), sd)

    prior = {"level": stats.norm(0, 10), "ar": stats.norm(0, 2), "ma": stats.norm(0, 2)}
    return model(prior | {"sd": HALF_CAUCHY}, log_likelihood, 57.251)


def garch11(folder: Path) -> Problem:
    """Fit a GARCH(1, 1) series, whose mass is cut off by the condition that it be stationary."""
    (y,) = posteriordb(folder, "garch", "y")

    def log_likelihood(points: Array) -> Array:
        level, floor, arch, memory = points.T
        squares = (y[:, None] - level) ** 2
        variances = np.full_like(squares, 0.25)
        for t in range(1, len(y)):
            variances[t] = floor + arch * squares[t - 1] + memory * variances[t - 1]
        total = log_normals(squares, 1, np.sqrt(variances)).sum(axis=0)
        return np.where(arch + memory < 1, total, -np.inf)

    prior = {"level": (-100, 100), "floor": (0, 100), "arch": (0, 1), "memory": (0, 1)}
    return model(prior, log_likelihood, -460.903)


def schools_noncentred(_: Path) -> Problem:
    """Write the eight schools with each one's effect as a standard normal."""

    def log_likelihood(points: Array) -> Array:
        z, mean, spread = np.split(points, [8, 9], axis=1)
        return log_normals((SCHOOL_EFFECTS - mean - spread * z) ** 2, 1, SCHOOL_ERRORS).sum(axis=1)

    prior: dict[str, Any] = {f"z{school}": stats.norm() for school in range(1, 9)}
    prior |= {"mean": stats.norm(0, 5), "spread": stats.halfcauchy(scale=5)}
    return model(prior, log_likelihood, -31.311)


def desi(folder: Path, n_dim: int = 4, redshifts: tuple[float, float] = (0, np.inf)) -> Problem:
    """Fit the distances at these redshifts. In 2-D w is -1, and in 3-D it is constant."""
    table = np.loadtxt(folder / "science" / "desi_dr2_bao.csv", delimiter=",", skiprows=1)
    is_used = (redshifts[0] <= table[:, 0]) & (table[:, 0] < redshifts[1])
    z, kinds, measured = table[is_used, :3].T
    errors = stats.multivariate_normal(measured, table[:, 3:][np.ix_(is_used, is_used)])
    nodes, weights = special.roots_sh_legendre(10)
    stretch = 1 + z[:, None] * np.append(nodes, 1)

    def log_likelihood(points: Array) -> Array:
        whole = np.hstack([points, np.tile([-1.0, 0.0][n_dim - 2 :], (len(points), 1))])
        matter, ruler, w0, wa = whole.T[:, :, None, None]
        energy = np.exp(3 * (1 + w0 + wa) * np.log(stretch) - 3 * wa * (1 - 1 / stretch))
        hubble = HUBBLE_DISTANCE / ruler / np.sqrt(matter * stretch**3 + (1 - matter) * energy)
        across, along = z * (hubble[..., :-1] @ weights), hubble[..., -1]
        distances = np.choose(kinds.astype(int), [across, along, np.cbrt(z * across**2 * along)])
        return np.where((w0 + wa < 0).ravel() | (n_dim < 4), errors.logpdf(distances), -np.inf)

    log_z = -11.3 if n_dim == 4 and is_used.all() else np.nan
    return model(dict(list(DESI_BOX.items())[:n_dim]), log_likelihood, log_z)


EVERYDAY: dict[str, Callable[[Path], Problem]] = {
    each.__name__: each
    for each in (
        kilpisjarvi,
        arma11,
        garch11,
        kidiq_interaction,
        ar5,
        mesquite,
        nes2000,
        schools_noncentred,
        desi,
    )
}
