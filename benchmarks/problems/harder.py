"""Families outside the suite, so that the defaults of `infer` are not fitted to it.

Each is on the unit cube, with a closed-form log Z, and is drawn afresh for each seed.
"""

import re
from collections.abc import Callable
from itertools import permutations

import numpy as np
from scipy import special, stats

from problems import Array, LogDensity, Problem

HARDER = (
    "funnel5",
    "funnel10",
    "needle3",
    "corner6",
    "edge4",
    "rotated_banana6",
    "twin_bananas4",
    "wave4",
    "flat8",
    "blade4",
    "angles6",
    "modes5",
    "cauchy3",
    "simplex5",
    "labels8",
    "band6",
    "helix5",
    "crowd8",
    "hidden9",
    "comb6",
)
Made = tuple[LogDensity, float]


def normal(x: Array, mean: Array | float, sd: Array | float) -> Array:
    """Log density of independent normals, summed over the last axis."""
    return (-0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))).sum(axis=-1)


def rotation(n_dim: int, rng: np.random.Generator) -> Array:
    return np.linalg.qr(rng.standard_normal((n_dim, n_dim)))[0]


def funnel(n_dim: int, rng: np.random.Generator) -> Made:
    """The first axis sets the log variance of the others, with a spread of 1.5."""
    centre = rng.uniform(0.4, 0.6, n_dim)

    def log_density(x: Array) -> Array:
        sd = 0.005 * np.exp(0.75 * (x[:, :1] - centre[0]) / 0.06)
        return normal(x[:, :1], centre[0], 0.06) + normal(x[:, 1:], centre[1:], sd)

    return log_density, 0.0


def needle(n_dim: int, rng: np.random.Generator) -> Made:
    """Half the mass in a broad mode, and half in one eight times narrower on its flank."""
    centre = rng.uniform(0.42, 0.58, n_dim)
    tip = centre + 0.16 * rotation(n_dim, rng)[0]
    return lambda x: np.logaddexp(normal(x, centre, 0.08), normal(x, tip, 0.01)), np.log(2)


def corner(n_dim: int, rng: np.random.Generator) -> Made:
    """Exponential decay from a corner of the cube."""
    rates, at = rng.uniform(10, 300, n_dim), rng.integers(0, 2, n_dim)
    return lambda x: -np.abs(x - at) @ rates, float(np.log(-np.expm1(-rates) / rates).sum())


def edge(n_dim: int, rng: np.random.Generator) -> Made:
    """A correlated normal, cut by a face within a standard deviation of its peak."""
    mean = rng.uniform(0.35, 0.65, n_dim)
    factor = rotation(n_dim, rng) * np.geomspace(0.003, 0.04, n_dim)
    sd = np.linalg.norm(factor[0])
    mean[0] = sd * rng.uniform(-1, 1)
    law = stats.multivariate_normal(mean, factor @ factor.T)
    return lambda x: np.atleast_1d(law.logpdf(x)), float(special.log_ndtr(mean[0] / sd))


def log_bananas(offsets: Array, length: float) -> Array:
    along, across = offsets[:, 0::2], offsets[:, 1::2]
    ridge = 0.5 * length * ((along / length) ** 2 - 1)
    return normal(along, 0, length) + normal(across, ridge, 0.15 * length)


def rotated_banana(n_dim: int, rng: np.random.Generator) -> Made:
    """Curved ridges that line up with no axis."""
    centre, turn = rng.uniform(0.45, 0.55, n_dim), rotation(n_dim, rng)
    return lambda x: log_bananas((x - centre) @ turn, 0.03), 0.0


def twin_bananas(n_dim: int, rng: np.random.Generator) -> Made:
    """Two curved modes, turned differently, so that no one bend straightens both."""
    centres = 0.5 + np.outer([-0.2, 0.2], rotation(n_dim, rng)[0])
    turns = [rotation(n_dim, rng) for _ in centres]

    def log_density(x: Array) -> Array:
        modes = (log_bananas((x - c) @ turn, 0.025) for c, turn in zip(centres, turns, strict=True))
        return np.logaddexp(*modes)

    return log_density, np.log(2)


def wave(n_dim: int, rng: np.random.Generator) -> Made:
    """Thin ridges that follow sine waves across the whole cube."""
    phases = rng.uniform(0, 2 * np.pi, n_dim // 2)
    return lambda x: normal(x[:, 1::2], 0.5 + 0.15 * np.sin(7 * x[:, 0::2] + phases), 0.02), 0.0


def flat(n_dim: int, rng: np.random.Generator) -> Made:
    """Three narrow, correlated axes; the others do not matter."""
    centre, turn = rng.uniform(0.3, 0.7, 3), rotation(3, rng)
    return lambda x: normal((x[:, :3] - centre) @ turn, 0, np.array([1e-4, 3e-3, 0.04])), 0.0


def blade(n_dim: int, rng: np.random.Generator) -> Made:
    """Only differences of pairs of axes are known, to 1e-5: ridges that run into the faces."""
    gaps = rng.uniform(0.05, 0.4, n_dim // 2)
    return lambda x: normal(x[:, 0::2] - x[:, 1::2], gaps, 1e-5), float(np.log1p(-gaps).sum())


def angles(n_dim: int, rng: np.random.Generator) -> Made:
    """A narrow normal on periodic axes, two of whose faces cut small pieces off it."""
    centre = rng.uniform(0.2, 0.8, n_dim)
    centre[:2] = rng.uniform(0.01, 0.02, 2)
    return lambda x: normal((x - centre + 0.5) % 1, 0.5, 0.01), 0.0


def modes(n_dim: int, rng: np.random.Generator) -> Made:
    """Twelve tilted normals of unequal mass and size."""
    centres, masses = rng.uniform(0.15, 0.85, (12, n_dim)), rng.uniform(0.1, 1, 12)
    shapes = [(rotation(n_dim, rng), rng.uniform(0.012, 0.035, n_dim)) for _ in masses]

    def log_density(x: Array) -> Array:
        terms = [
            np.log(mass) + normal((x - centre) @ turn, 0, sds)
            for mass, centre, (turn, sds) in zip(masses, centres, shapes, strict=True)
        ]
        return np.logaddexp.reduce(terms)

    return log_density, float(np.log(masses.sum()))


def cauchy(n_dim: int, rng: np.random.Generator) -> Made:
    """Tails that reach every face."""
    at, scale = rng.uniform(0.2, 0.8, n_dim), 0.002
    log_z = np.log(scale * (np.arctan((1 - at) / scale) + np.arctan(at / scale))).sum()
    return lambda x: -np.log1p(((x - at) / scale) ** 2).sum(axis=-1), float(log_z)


def simplex(n_dim: int, rng: np.random.Generator) -> Made:
    """A Dirichlet density that stays positive up to a slanted wall."""
    powers = rng.uniform(0, 3, n_dim)
    log_z = special.gammaln(powers + 1).sum() - special.gammaln(powers.sum() + n_dim + 1)
    return lambda x: np.where(x.sum(axis=-1) < 1, np.log(x) @ powers, -np.inf), float(log_z)


def labels(n_dim: int, rng: np.random.Generator) -> Made:
    """Exchangeable components of two parameters each: one mode for every order of them."""
    n_parts = n_dim // 2
    parts = np.column_stack([np.linspace(0.2, 0.8, n_parts), rng.uniform(0.2, 0.8, n_parts)])
    sds, orders = rng.uniform(0.004, 0.02, (n_parts, 2)), list(permutations(range(n_parts)))

    def log_density(x: Array) -> Array:
        # By point, place and component.
        terms = normal(x.reshape(-1, n_parts, 1, 2), parts, sds)
        return np.logaddexp.reduce(terms[:, np.arange(n_parts), orders].sum(axis=2), axis=1)

    return log_density, float(np.log(len(orders)))


def hidden(n_dim: int, rng: np.random.Generator) -> Made:
    """Like `labels`, with a last axis that suits each order elsewhere, and hides the symmetry."""
    n_parts = n_dim // 2
    parts = np.column_stack([np.linspace(0.2, 0.8, n_parts), rng.uniform(0.2, 0.8, n_parts)])
    sds, orders = rng.uniform(0.004, 0.02, (n_parts, 2)), list(permutations(range(n_parts)))
    lasts = rng.uniform(0.25, 0.75, (len(orders), 1))

    def log_density(x: Array) -> Array:
        terms = normal(x[:, :-1].reshape(-1, n_parts, 1, 2), parts, sds)
        terms = terms[:, np.arange(n_parts), orders].sum(axis=2)
        return np.logaddexp.reduce(terms + normal(x[:, -1:, None], lasts, 0.04), axis=1)

    return log_density, float(np.log(len(orders)))


def band(n_dim: int, rng: np.random.Generator) -> Made:
    """A band that winds round the first two axes, which are angles. The others are narrow."""
    phases, centre = rng.random(2), rng.uniform(0.3, 0.7, n_dim - 2)
    windings = np.array([[rng.integers(1, 3), 0], [1, 1]])

    def log_density(x: Array) -> Array:
        waves = np.cos(2 * np.pi * (x[:, :2] @ windings + phases))
        return waves @ [4, 1] + normal(x[:, 2:], centre, 0.01)

    return log_density, float(np.log(special.i0(4) * special.i0(1)))


def helix(n_dim: int, rng: np.random.Generator) -> Made:
    """A well-known phase, the first axis, that goes round several times as the others change."""
    centre, turn = rng.uniform(0.4, 0.6, n_dim - 1), rotation(n_dim - 1, rng)

    def log_density(x: Array) -> Array:
        first, second, third = ((x[:, 1:] - centre) @ turn / 0.05).T[:3]
        phase = 0.8 * first + 0.15 * first * third + 0.1 * second**2
        return 150 * (np.cos(2 * np.pi * (x[:, 0] - phase)) - 1) + normal(x[:, 1:], centre, 0.05)

    return log_density, float(np.log(special.i0e(150)))


def crowd(n_dim: int, rng: np.random.Generator) -> Made:
    """Two unlike peaks along every axis, which make more modes than a fit can hold."""
    centres, sds = rng.uniform(0.2, 0.35, (2, n_dim)), rng.uniform(0.03, 0.05, (2, n_dim))
    shares = rng.uniform(0.3, 0.7, n_dim)

    def log_density(x: Array) -> Array:
        first, second = stats.norm.logpdf([x, 1 - x], centres[:, None], sds[:, None])
        return np.logaddexp(first + np.log(shares), second + np.log1p(-shares)).sum(axis=1)

    inside = special.ndtr(centres / sds)
    return log_density, float(np.log(shares * inside[0] + (1 - shares) * inside[1]).sum())


def comb(n_dim: int, rng: np.random.Generator) -> Made:
    """Six peaks along every axis, which make it rough."""
    phases, heights = rng.random(n_dim), rng.uniform(3, 6, n_dim)

    def log_density(x: Array) -> Array:
        return np.cos(2 * np.pi * (6 * x + phases)) @ heights

    return log_density, float(np.log(special.i0(heights)).sum())


FAMILIES: dict[str, Callable[[int, np.random.Generator], Made]] = {
    family.__name__: family
    for family in (
        *(funnel, needle, corner, edge, rotated_banana, twin_bananas),
        *(wave, flat, blade, angles, modes, cauchy, simplex, labels, band, helix),
        *(crowd, hidden, comb),
    )
}


def make_harder_problem(name: str, seed: int = 0) -> Problem:
    """Build a problem from its family and dimension, such as `funnel5`."""
    family, digits = re.split(r"(?<=\D)(?=\d+$)", name)
    n_dim = int(digits)
    return Problem(n_dim, *FAMILIES[family](n_dim, np.random.default_rng([seed, n_dim, 2])))
