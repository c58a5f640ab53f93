"""Posteriors that no few normals fit: curved, funnelled, skewed, thin, or of many dimensions.

The synthetic ones are on the unit cube, and are drawn afresh for each seed. Those with data read it
from a folder. `log_z` is NaN where no answer is known, and seeds must then agree with each other.
"""

import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

from problems import Array, Problem
from problems.harder import Made, normal, rotation
from problems.schools import SCHOOL_EFFECTS, SCHOOL_ERRORS
from problems.suite import LOG_2PI, make_problem

# By name: the budget, and the error in log Z to stay within.
SHAPES = {
    "rosenbrock10": (100_000, 0.02),
    "funnel20": (100_000, 0.02),
    "bent10": (100_000, 0.02),
    "bent20": (300_000, 0.05),
    "skewed30": (100_000, 0.02),
    "loggamma30": (300_000, 0.03),
    "rough20": (100_000, 0.02),
    "tilted50": (100_000, 0.02),
    "skewed60": (1_000_000, 0.05),
    "tilted100": (500_000, 0.03),
    "galaxies3_stick": (100_000, 0.05),
    "galaxies5_free": (1_000_000, 0.2),
    "galaxies5_stick": (1_000_000, 0.2),
    "lanczos3": (300_000, 0.1),
    "gp_poisson": (100_000, 0.02),
    "schools_centred": (300_000, 0.05),
    "accel_gp": (1_000_000, 0.2),
}


def rosenbrock(n_dim: int, rng: np.random.Generator) -> Made:
    """Make Rosenbrock's chain on [-5, 5], whose links are integrated out one by one."""

    def log_link(first: Array, second: Array) -> Array:
        return -((first - 1) ** 2) - 100 * (first**2 - second) ** 2

    def log_density(u: Array) -> Array:
        return log_link(10 * u[:, :-1] - 5, 10 * u[:, 1:] - 5).sum(axis=1)

    grid = np.linspace(-5, 5, 4001)[1::2]
    link, rest = np.exp(log_link(grid[:, None], grid)), np.ones(len(grid))
    for _ in range(n_dim - 1):
        rest = link @ rest / len(grid)
    return log_density, float(np.log(rest.mean()))


def funnel(n_dim: int, rng: np.random.Generator) -> Made:
    """On [-10, 10], a standard normal sets the log variance of the rest, correlated by 0.95."""
    rest = stats.multivariate_normal(cov=0.95 + 0.05 * np.eye(n_dim - 1))

    def log_density(u: Array) -> Array:
        top, others = np.split(20 * u - 10, [1], axis=1)
        scaled = others * np.exp(-top / 2)
        return normal(top, 0, 1) + rest.logpdf(scaled) - (n_dim - 1) / 2 * top[:, 0]

    # Given the log variance and what the rest share, each stays in the box independently.
    nodes, weights = special.roots_hermitenorm(150)
    edge, shared = 10 * np.exp(-nodes[:, None] / 2), np.sqrt(0.95) * nodes
    inside = np.subtract(*special.ndtr(np.array([edge - shared, -edge - shared]) / np.sqrt(0.05)))
    mass = weights @ inside ** (n_dim - 1) @ weights / (2 * np.pi)
    return log_density, float(np.log(mass) - n_dim * np.log(20))


def bent(n_dim: int, rng: np.random.Generator) -> Made:
    """Make bananas in pairs of directions, none of which is an axis."""
    axes, centre = rotation(n_dim, rng), rng.uniform(0.45, 0.55, n_dim)

    def log_density(u: Array) -> Array:
        along, across = np.split((u - centre) @ axes, 2, axis=1)
        return normal(along, 0, 0.02) + normal(across, 20 * along**2 - 0.008, 0.004)

    return log_density, 0.0


def skewed(n_dim: int, rng: np.random.Generator) -> Made:
    """Turn independent log-gamma variables, whose shapes are from 1 to 4."""
    axes, centre = rotation(n_dim, rng), rng.uniform(0.35, 0.65, n_dim)
    shapes, widths = rng.uniform(1, 4, n_dim), np.geomspace(0.002, 0.02, n_dim)
    log_norm = (special.gammaln(shapes) + np.log(widths) - shapes * np.log(shapes)).sum()

    def log_density(u: Array) -> Array:
        x = (u - centre) @ axes / widths
        return (x - np.exp(np.minimum(x, 600))) @ shapes - log_norm

    return log_density, 0.0


def rough(n_dim: int, rng: np.random.Generator) -> Made:
    """Add a solver's jitter, of sd 0.1, to a tilted normal, and keep its mass."""
    smooth = make_problem(f"tilted{n_dim}", int(rng.integers(2**31))).log_likelihood
    waves, height = rng.uniform(1e6, 2e6, n_dim), np.sqrt(0.02)
    return lambda u: smooth(u) + height * np.sin(u @ waves) - np.log(special.i0(height)), 0.0


def galaxies(folder: Path, n_parts: int, form: str) -> Problem:
    """Fit normals to Roeder's velocities, with Chib's priors. The answer is Neal's (1999).

    "free" gives every part three like axes. "stick" breaks a stick for the weights, which saves an
    axis and hides the symmetry.
    """
    velocities = np.loadtxt(folder / "science" / "galaxy_velocities.csv", skiprows=1) / 1000

    def log_density(u: Array) -> Array:
        if form == "free":
            means, precisions, weights = (u[:, first::3] for first in range(3))
            weights = -np.log1p(-weights)
        else:
            means, precisions, breaks = np.split(u, [n_parts, 2 * n_parts], axis=1)
            rests = np.cumprod((1 - breaks) ** (1 / np.arange(n_parts - 1, 0, -1)), axis=1)
            weights = np.pad(rests, ((0, 0), (1, 0)), constant_values=1)
            weights[:, :-1] -= rests
        means, precisions = 20 + 10 * special.ndtri(means), special.gammaincinv(3, precisions) / 20
        heights = weights / weights.sum(axis=1, keepdims=True) * np.sqrt(precisions / (2 * np.pi))
        densities = np.full((len(u), len(velocities)), 1e-300)
        for mean, precision, height in np.array([means.T, precisions.T, heights.T]).swapaxes(0, 1):
            squares = precision[:, None] * (velocities - mean[:, None]) ** 2
            densities += height[:, None] * np.exp(-0.5 * squares)
        return np.log(densities).sum(axis=1)

    n_dim = 3 * n_parts - (form == "stick")
    return Problem(n_dim, log_density, -226.791 if n_parts == 3 else np.nan)


def lanczos3(folder: Path) -> Problem:
    """Fit three exchangeable decays to NIST's data, which pin them to a very thin ridge."""
    x, y = np.loadtxt(folder / "science" / "nist_lanczos3.csv", delimiter=",", skiprows=1).T

    def log_density(u: Array) -> Array:
        noise, heights, rates = 10 ** (6 * u[:, :1] - 6), 3 * u[:, 1::2], 10 ** (2 * u[:, 2::2] - 1)
        return normal(y, np.einsum("nk,nkx->nx", heights, np.exp(-rates[..., None] * x)), noise)

    return Problem(7, log_density, np.nan)


def posteriordb(folder: Path, name: str, *columns: str) -> list[Array]:
    table = json.loads((folder / "posteriordb" / f"{name}.json").read_text())
    return [np.array(table[column], float) for column in columns]


def gp_poisson(folder: Path) -> Problem:
    """Fit counts whose log rates are a Gaussian process of unknown length and height."""
    x, counts = posteriordb(folder, "gp_pois_regr", "x", "k")
    squares, nugget = np.subtract.outer(x, x) ** 2, 1e-10 * np.eye(len(x))

    def transform(u: Array) -> Array:
        length = special.gammaincinv(25, u[..., :1]) / 4
        height = -2 * special.ndtri(0.5 - u[..., 1:2] / 2)
        kernel = height[..., None] ** 2 * np.exp(-0.5 * squares / length[..., None] ** 2)
        factor = np.linalg.cholesky(kernel + nugget)
        log_rates = np.einsum("...ij,...j->...i", factor, special.ndtri(u[..., 2:]))
        return np.concatenate([length, height, log_rates], axis=-1)

    def log_likelihood(theta: Array) -> Array:
        log_rates = theta[:, 2:]
        return (counts * log_rates - np.exp(log_rates) - special.gammaln(counts + 1)).sum(axis=1)

    return Problem(2 + len(x), log_likelihood, -47.6219, prior=transform)


def schools_centred(folder: Path) -> Problem:
    """Write the eight schools with each one's effect as a parameter, which makes a funnel."""

    def log_likelihood(theta: Array) -> Array:
        effects, mean, spread = np.split(theta, [8, 9], axis=1)
        return normal(SCHOOL_EFFECTS, effects, SCHOOL_ERRORS) + normal(effects, mean, spread)

    prior: dict[str, Any] = {f"effect{school}": (-300, 300) for school in range(1, 9)}
    prior |= {"mean": stats.norm(0, 5), "spread": stats.halfcauchy(scale=5)}
    return Problem(10, log_likelihood, -82.48678, prior=prior)


class HalfStudent(stats.rv_continuous):
    """The positive half of Student's t, with 3 degrees of freedom."""

    def _pdf(self, x: Any, *_: Any) -> Any:
        return 2 * stats.t.pdf(x, 3)

    def _cdf(self, x: Any, *_: Any) -> Any:
        return 1 - 2 * special.stdtr(3, -x)

    def _ppf(self, q: Any, *_: Any) -> Any:
        return -special.stdtrit(3, 0.5 - q / 2)


def accel_gp(folder: Path) -> Problem:
    """Fit a crash's accelerations with Gaussian processes for their mean and their log noise.

    The answer, good to 0.003, is that of the model with the mean's 40 weights integrated out.
    """
    times, accelerations = posteriordb(folder, "mcycle_gp", "time", "accel")
    frequencies = np.pi / 3 * np.arange(1, 41)
    waves = np.sin(frequencies[:, None] * (times + 1.5)) / np.sqrt(1.5)

    def process(theta: Array) -> Array:
        level, height, length, weights = np.split(theta, [1, 2, 3], axis=1)
        n_waves = weights.shape[1]
        log_power = 0.5 * LOG_2PI + np.log(length) - 0.5 * (length * frequencies[:n_waves]) ** 2
        return level + height * np.exp(log_power / 2) * weights @ waves[:n_waves]

    def log_likelihood(theta: Array) -> Array:
        noise = np.exp(process(theta[:, 43:]).clip(-100, 100))
        return normal(accelerations, process(theta[:, :43]), noise)

    prior: dict[str, Any] = {}
    for name, level, n_waves in ("mean", stats.t(3, -13, 36), 40), ("noise", stats.t(3, 0, 10), 20):
        prior[f"{name}_level"] = level
        prior[f"{name}_height"] = HalfStudent(a=0)(scale=36)
        prior[f"{name}_length"] = stats.invgamma(1.124909, scale=0.0177)
        prior |= {f"{name}_z{wave + 1}": stats.norm() for wave in range(n_waves)}
    return Problem(len(prior), log_likelihood, -602.366, prior=prior)


FAMILIES = {family.__name__: family for family in (rosenbrock, funnel, bent, skewed, rough)}
WITH_DATA: dict[str, Callable[[Path], Problem]] = {
    "galaxies3_stick": partial(galaxies, n_parts=3, form="stick"),
    "galaxies5_free": partial(galaxies, n_parts=5, form="free"),
    "galaxies5_stick": partial(galaxies, n_parts=5, form="stick"),
    **{model.__name__: model for model in (lanczos3, gp_poisson, schools_centred, accel_gp)},
}


def make_shape(name: str, seed: int = 0, folder: str | Path = ".") -> Problem:
    """Build a model by its name, or a density from its family and dimension, such as `bent10`."""
    if name in WITH_DATA:
        return WITH_DATA[name](Path(folder))
    family, digits = re.split(r"(?<=\D)(?=\d+$)", name)
    n_dim = int(digits)
    if family in FAMILIES:
        return Problem(n_dim, *FAMILIES[family](n_dim, np.random.default_rng([seed, n_dim, 4])))
    return make_problem(name, seed)
