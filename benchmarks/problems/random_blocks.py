"""Small random models of many kinds, each with its exact evidence. Their products are problems."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import integrate, special, stats

import defer
from problems import Array, LogDensity
from problems.suite import LOG_2PI


class Block(NamedTuple):
    """Some parameters, which are independent of all others."""

    entries: list[Any]  # of the prior
    log_likelihood: LogDensity
    log_z: float
    peak: Array  # a point with mass, for hints
    periodic: Sequence[int] = ()  # columns


def log_normal(x: Any, mean: Any, sd: Any) -> Any:
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - LOG_2PI / 2


def log_uniform(rng: Generator, low: float, high: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def unit_normal(rng: Generator, n_dim: int, narrowest: float = 0.003) -> tuple[LogDensity, Array]:
    """A tilted normal density well inside the unit cube, and its mean."""
    mean, sds = rng.uniform(0.35, 0.65, n_dim), log_uniform(rng, narrowest, 0.06, n_dim)
    axes = np.linalg.qr(rng.normal(size=(n_dim, n_dim)))[0]
    return lambda x: log_normal(np.einsum("ni,ij->nj", x - mean, axes), 0, sds).sum(1), mean


def normal(rng: Generator, n_dim: int) -> Block:
    density, mean = unit_normal(rng, n_dim)
    low, width = rng.normal(0, 10, n_dim), log_uniform(rng, 0.01, 1000, n_dim)
    box = list(zip(low, low + width, strict=True))
    return Block(box, lambda x: density((x - low) / width), 0.0, low + width * mean)


def needle(rng: Generator, n_dim: int) -> Block:
    density, mean = unit_normal(rng, n_dim, narrowest=1e-7)
    return Block([(0, 1)] * n_dim, density, 0.0, mean)


def conjugate(rng: Generator, n_dim: int, spread: float = 1.0) -> Block:
    data, sds = rng.normal(0, spread, n_dim), log_uniform(rng, 0.03, 3, n_dim)
    log_z = log_normal(data, 0, np.hypot(1, sds)).sum()
    peak = data / (1 + sds**2)
    return Block([stats.norm()] * n_dim, lambda x: log_normal(x, data, sds).sum(1), log_z, peak)


def conflict(rng: Generator, n_dim: int) -> Block:
    return conjugate(rng, n_dim, spread=5.0)


def mixture(rng: Generator, n_dim: int) -> Block:
    k = rng.integers(2, 6)
    means, weights = rng.uniform(0.2, 0.8, (k, n_dim)), rng.dirichlet(np.full(k, 3.0))
    sds = rng.uniform(0.02, 0.04, (k, 1))

    def density(x: Array) -> Array:
        return special.logsumexp(log_normal(x[:, None], means, sds).sum(2) + np.log(weights), 1)

    return Block([(0, 1)] * n_dim, density, 0.0, means[0])


def mirrored(rng: Generator, n_dim: int) -> Block:
    k, sd = min(n_dim, rng.integers(1, 5)), rng.uniform(0.03, 0.08)

    def density(x: Array) -> Array:
        return log_normal(np.hstack([abs(x[:, :k]), x[:, k:]]), 0.5, sd).sum(1)

    return Block([(-1, 1)] * n_dim, density, (k - n_dim) * math.log(2), np.full(n_dim, 0.5))


def swapped(rng: Generator, n_dim: int) -> Block:
    """Like a mixture model: the likelihood ignores the order of up to four coordinates."""
    k = min(n_dim, 4)
    mean = np.r_[np.linspace(0.15, 0.85, k), np.full(n_dim - k, 0.5)]

    def density(x: Array) -> Array:
        return log_normal(np.hstack([np.sort(x[:, :k]), x[:, k:]]), mean, 0.02).sum(1)

    return Block([(0, 1)] * n_dim, density, math.lgamma(k + 1), mean)


def funnel(rng: Generator, n_dim: int) -> Block:
    sd, edge = rng.uniform(0.5, 2), 30

    def density(x: Array) -> Array:
        v = x[:, :1]
        return log_normal(v[:, 0], 0, sd) + log_normal(x[:, 1:], 0, np.exp(v / 2)).sum(1)

    def inside(v: float) -> float:
        return math.exp(log_normal(v, 0, sd)) * math.erf(edge / (2 * math.exp(v)) ** 0.5) ** (
            n_dim - 1
        )

    log_z = math.log(integrate.quad(inside, -10, 10)[0] / 20) - (n_dim - 1) * math.log(2 * edge)
    return Block([(-10, 10)] + [(-edge, edge)] * (n_dim - 1), density, log_z, np.zeros(n_dim))


def banana(rng: Generator, n_dim: int) -> Block:
    bend, sd = rng.uniform(0.2, 1), log_uniform(rng, 0.05, 1)

    def density(x: Array) -> Array:
        return log_normal(x[:, 0], 0, 1) + log_normal(x[:, 1:], bend * x[:, :1] ** 2, sd).sum(1)

    log_z = -math.log(12) - (n_dim - 1) * math.log(40)
    return Block([(-6, 6)] + [(-6, 34)] * (n_dim - 1), density, log_z, np.zeros(n_dim))


def shell(rng: Generator, n_dim: int) -> Block:
    width = rng.uniform(0.03, 0.2)

    def density(x: Array) -> Array:
        return log_normal(np.sqrt((x**2).sum(1)), 2, width)

    mass = integrate.quad(lambda r: r ** (n_dim - 1) * math.exp(log_normal(r, 2, width)), 0.5, 4)[0]
    log_z = (
        math.log(2 * mass)
        + n_dim / 2 * math.log(math.pi)
        - math.lgamma(n_dim / 2)
        - n_dim * math.log(8)
    )
    return Block([(-4, 4)] * n_dim, density, log_z, 2 * np.eye(n_dim)[0])


def student(rng: Generator, n_dim: int) -> Block:
    dof, mean, scale = (
        rng.choice([1, 2, 5]),
        rng.uniform(0.3, 0.7, n_dim),
        log_uniform(rng, 1e-3, 0.1),
    )
    law = stats.t(dof, mean, scale)
    constant = stats.t(dof).logpdf(0) - math.log(scale)

    def density(x: Array) -> Array:
        return (constant - (dof + 1) / 2 * np.log1p(((x - mean) / scale) ** 2 / dof)).sum(1)

    return Block([(0, 1)] * n_dim, density, np.log(law.cdf(1) - law.cdf(0)).sum(), mean)


def corner(rng: Generator, n_dim: int) -> Block:
    rates, ends = log_uniform(rng, 1, 1e4, n_dim), rng.integers(0, 2, n_dim)
    log_z = np.log(-np.expm1(-rates) / rates).sum()
    return Block([(0, 1)] * n_dim, lambda x: -(rates * abs(x - ends)).sum(1), log_z, ends * 1.0)


def cusp(rng: Generator, n_dim: int) -> Block:
    mean, scales = rng.uniform(0.4, 0.6, n_dim), log_uniform(rng, 1e-3, 0.03, n_dim)
    log_z = np.log(2 * scales).sum()
    return Block([(0, 1)] * n_dim, lambda x: -(abs(x - mean) / scales).sum(1), log_z, mean)


def wall(rng: Generator, n_dim: int) -> Block:
    (density, mean), side = unit_normal(rng, n_dim), rng.normal(size=n_dim)
    zero = rng.choice([-np.inf, -1e30, -1e300])

    def walled(x: Array) -> Array:
        return np.where(((x - mean) * side).sum(1) > 0, density(x), zero)

    return Block([(0, 1)] * n_dim, walled, -math.log(2), mean + 1e-4 * side)


def jump(rng: Generator, n_dim: int) -> Block:
    (density, mean), side, height = (
        unit_normal(rng, n_dim),
        rng.normal(size=n_dim),
        rng.uniform(0.5, 8),
    )

    def stepped(x: Array) -> Array:
        return density(x) + height * (((x - mean) * side).sum(1) > 0)

    return Block([(0, 1)] * n_dim, stepped, np.logaddexp(0, height) - math.log(2), mean)


def plateau(rng: Generator, n_dim: int) -> Block:
    """Nested cubes, each of one height."""
    k = rng.choice([1, 2, 10])
    halves = 0.4 * np.cumprod(rng.uniform(0.1, 0.6, k) ** (1 / n_dim))
    heights = np.r_[rng.choice([-np.inf, -5.0]), np.cumsum(rng.uniform(0, 3, k))]
    log_z = special.logsumexp(heights, b=-np.diff(np.r_[1, (2 * halves) ** n_dim, 0]))

    def density(x: Array) -> Array:
        return heights[(abs(x - 0.45).max(1)[:, None] < halves).sum(1)]

    return Block([(0, 1)] * n_dim, density, log_z, np.full(n_dim, 0.45))


def noise(rng: Generator, n_dim: int) -> Block:
    """The noise is a hash of the point, so a resumed run meets the same."""
    (density, mean), size = unit_normal(rng, n_dim), log_uniform(rng, 1e-6, 1.5)

    def noisy(x: Array) -> Array:
        bits = np.zeros(len(x), np.uint64)
        for column in np.ascontiguousarray(x.T).view(np.uint64):
            bits = (bits ^ column) * np.uint64(0x9E3779B97F4A7C15)
            bits = (bits ^ bits >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
        return density(x) + size * (bits / 2.0**63 - 1)

    return Block([(0, 1)] * n_dim, noisy, math.log(math.sinh(size) / size), mean)


def rounded(rng: Generator, n_dim: int) -> Block:
    density, mean = unit_normal(rng, n_dim)
    return Block([(0, 1)] * n_dim, lambda x: density(x).astype(np.float32).astype(float), 0.0, mean)


def discrete(rng: Generator, n_dim: int) -> Block:
    laws = stats.poisson(6), stats.randint(0, 20), stats.binom(12, 0.4), stats.bernoulli(0.3)
    chosen = [laws[i] for i in rng.integers(0, len(laws), n_dim)]
    data, sds = (
        np.array([law.rvs(random_state=rng) for law in chosen]),
        log_uniform(rng, 0.2, 3, n_dim),
    )
    values = np.arange(80)[:, None]
    log_priors = np.hstack([law.logpmf(values) for law in chosen])
    log_z = special.logsumexp(log_priors + log_normal(values, data, sds), 0).sum()
    return Block(chosen, lambda x: log_normal(x, data, sds).sum(1), log_z, data * 1.0)


def angles(rng: Generator, n_dim: int, turns: int = 0) -> Block:
    """Von Mises peaks, often on the seam. With `turns`, each angle winds round the one before."""
    mean, kappa = rng.choice([0, 0.02, 3], n_dim), log_uniform(rng, 1, 300, n_dim)
    kappa[0] *= not turns

    def density(x: Array) -> Array:
        before = np.hstack([np.zeros((len(x), 1)), x[:, :-1]])
        return (kappa * (np.cos(x - turns * before - mean) - 1)).sum(1)

    periodic = list(range(n_dim)) if rng.random() < 0.7 else []
    log_z = np.log(special.i0e(kappa)).sum()
    return Block([(0, 2 * math.pi)] * n_dim, density, log_z, mean * 1.0, periodic)


def winding(rng: Generator, n_dim: int) -> Block:
    return angles(rng, n_dim, turns=rng.integers(1, 4))


def ordered(rng: Generator, n_dim: int) -> Block:
    sd = rng.uniform(0.02, 0.08)
    if n_dim == 1:
        return normal(rng, n_dim)
    peak = np.linspace(0.49, 0.51, n_dim)
    return Block([defer.ordered((0, 1), n_dim)], lambda x: log_normal(x, 0.5, sd).sum(1), 0.0, peak)


def simplex(rng: Generator, n_dim: int) -> Block:
    if n_dim == 1:
        return normal(rng, n_dim)
    alpha, counts = log_uniform(rng, 0.5, 3, n_dim), rng.integers(0, 30, n_dim)

    def log_beta(a: Array) -> float:
        return special.gammaln(a).sum() - special.gammaln(a.sum())

    log_z, peak = log_beta(alpha + counts) - log_beta(alpha), (alpha + counts)
    entries = [stats.dirichlet(alpha)]
    return Block(entries, lambda x: special.xlogy(counts, x).sum(1), log_z, peak / peak.sum())


def rates(rng: Generator, n_dim: int) -> Block:
    shape, counts = log_uniform(rng, 0.3, 5, n_dim), rng.integers(0, 25, n_dim)
    log_z = (special.gammaln(shape + counts) - special.gammaln(shape)).sum()
    log_z -= (shape + counts).sum() * math.log(2)
    entries = [stats.gamma(a) for a in shape]
    return Block(entries, lambda x: (special.xlogy(counts, x) - x).sum(1), log_z, counts / 2 + 0.1)


def unused(rng: Generator, n_dim: int) -> Block:
    entries = (0, 1), stats.norm(), stats.cauchy(), stats.loguniform(1e-3, 1e3)
    chosen = [entries[i] for i in rng.integers(0, len(entries), n_dim)]
    return Block(chosen, lambda x: np.zeros(len(x)), 0.0, np.full(n_dim, 0.5))


def degenerate(rng: Generator, n_dim: int) -> Block:
    """Only a few sums of the parameters are measured."""
    rank, sd = max(1, n_dim // 3), log_uniform(rng, 1e-3, 0.5)
    sums = np.linalg.qr(rng.normal(size=(n_dim, rank)))[0]

    def density(x: Array) -> Array:
        return log_normal(np.einsum("ni,ij->nj", x, sums), 0.5, sd).sum(1)

    log_z = rank * log_normal(0.5, 0, math.hypot(1, sd))
    return Block([stats.norm()] * n_dim, density, log_z, 0.5 * sums.sum(1))


def ridge(rng: Generator, n_dim: int) -> Block:
    """In a box, only the differences from the first parameter are measured."""
    sd = log_uniform(rng, 1e-4, 0.02)
    entries = [(0.2, 0.8)] + [(0, 1)] * (n_dim - 1)
    return Block(
        entries, lambda x: log_normal(x[:, 1:], x[:, :1], sd).sum(1), 0.0, np.full(n_dim, 0.5)
    )


TRIVIAL = normal, conjugate, unused
FAMILIES = (
    *(*TRIVIAL, normal, needle, conflict, mixture, mixture, mirrored, swapped, funnel, banana),
    *(shell, student, corner, cusp, wall, jump, plateau, noise, rounded, discrete, angles, winding),
    *(ordered, simplex, rates, degenerate, ridge),
)
