"""Problems from other people's benchmarks, written afresh, each on the unit cube.

Each answer was found without defer, by a route that uses the problem's structure. Hierarchical
priors go through their conditional quantiles, so they are non-centred.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

from problems import Array, LogDensity, Problem
from problems.everyday import log_normals

TAU = 2 * np.pi
BLOCK = 2048  # rows at a time, to bound the memory

Maker = Callable[..., LogDensity]


class Listing(NamedTuple):
    """How to make a problem, and its answer."""

    make: Maker
    n_dim: int
    log_z: float
    has_data: bool


OUTSIDE: dict[str, Listing] = {}


def problem(n_dim: int, log_z: float, has_data: bool = False) -> Callable[[Maker], Maker]:
    """List a problem under its maker's name."""

    def listed(make: Maker) -> Maker:
        OUTSIDE[make.__name__] = Listing(make, n_dim, log_z, has_data)
        return make

    return listed


def make_outside(name: str, folder: Path) -> Problem:
    """Build a problem. An overflow, which only happens far from its mass, counts as no mass."""
    make, n_dim, log_z, has_data = OUTSIDE[name]
    raw = make(folder) if has_data else make()

    def log_likelihood(u: Array) -> Array:
        blocks = np.split(u.clip(1e-300, 1 - 2.0**-53), range(BLOCK, len(u), BLOCK))
        with np.errstate(all="ignore"):
            values = np.concatenate([raw(block) for block in blocks])
        return np.where(np.isnan(values), -np.inf, values)

    return Problem(n_dim, log_likelihood, log_z)


def table(folder: Path, name: str) -> Array:
    return np.loadtxt(folder / "outside" / f"{name}.csv", delimiter=",")


def standardised(x: Array) -> Array:
    sd = x.std(axis=0)
    return (x - x.mean(axis=0)) / np.where(sd > 0, sd, 1)


def softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def log_sum(a: Array) -> Array:
    top = a.max(axis=1)
    return top + np.log(np.exp(a - top[:, None]).sum(axis=1))


def log_choose(n: Array | float, k: Array | float) -> Array:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


# Real data


@problem(35, -111.611159, has_data=True)
def ionosphere35(folder: Path) -> LogDensity:
    """Blessing et al. 2024, logistic regression.

    The answer: importance sampling from a fitted t; good to 0.004.
    """
    rows = table(folder, "ionosphere")
    design = np.column_stack([np.ones(len(rows)), standardised(rows[:, 1:])])
    signed = (design * (1 - 2 * rows[:, :1])).T
    return lambda u: -softplus(special.ndtri(u) @ signed).sum(axis=1)


@problem(26, -73.407578, has_data=True)
def seeds26(folder: Path) -> LogDensity:
    """Blessing et al. 2024; BUGS seeds.

    The answer: effects by quadrature, 5-d importance sampling from a fitted t; good to 0.003.
    """
    r, n, x1, x2 = table(folder, "seeds").T
    x, constant = np.array([np.ones(21), x1, x2, x1 * x2]), log_choose(n, r).sum()

    def log_likelihood(u: Array) -> Array:
        sd = (100 * special.gammaincinv(0.01, u[:, :1])) ** -0.5
        z = special.ndtri(u[:, 1:])
        eta = 10 * z[:, :4] @ x + sd * z[:, 4:]
        return constant - softplus(-eta) @ r - softplus(eta) @ (n - r)

    return log_likelihood


@problem(65, -582.877694, has_data=True)
def rats65(folder: Path) -> LogDensity:
    """BUGS rats; means N(0, 1000^2), all three sds U(0, 100).

    The answer: effects in closed form, 3-d quadrature; good to 1e-06.
    """
    y, day = table(folder, "rats"), np.array([-14.0, -7, 0, 7, 14])

    def log_likelihood(u: Array) -> Array:
        sd, z = 100 * u[:, :3], special.ndtri(u[:, 3:])
        level = 1000 * z[:, :1] + sd[:, :1] * z[:, 2:32]
        slope = 1000 * z[:, 1:2] + sd[:, 1:2] * z[:, 32:]
        residual = y - level[..., None] - slope[..., None] * day
        return log_normals((residual**2).sum(axis=(1, 2)), y.size, sd[:, 2])

    return log_likelihood


@problem(5, 46.497613, has_data=True)
def stagnant5(folder: Path) -> LogDensity:
    """BUGS stagnant, a broken stick; N(0, 10^2), log-uniform sd.

    The answer: slopes in closed form, 2-d quadrature; good to 6e-05.
    """
    x, y = table(folder, "stagnant").T

    def log_likelihood(u: Array) -> Array:
        b, d = 10 * special.ndtri(u[:, :3]), x - (2.4 * u[:, 3:4] - 1.3)
        line = b[:, :1] + b[:, 1:2] * np.minimum(d, 0) + b[:, 2:] * np.maximum(d, 0)
        return log_normals(((y - line) ** 2).sum(axis=1), len(y), 10 ** (4 * u[:, 4] - 3))

    return log_likelihood


def nuclear_design(folder: Path) -> tuple[Array, Array]:
    d = table(folder, "nuclear")
    d[:, [0, 2, 3, 4, 9]] = np.log(d[:, [0, 2, 3, 4, 9]])
    d = standardised(d)
    return d[:, 1:], d[:, 0]


@problem(11, -36.880193, has_data=True)
def nuclear11(folder: Path) -> LogDensity:
    """Mitchell & Beauchamp's point-mass prior, Cox & Snell's plants.

    The answer: all 1024 models, 1-d quadrature; good to 1e-06.
    """
    x, y = nuclear_design(folder)

    def log_likelihood(u: Array) -> Array:
        v = u[:, 1:]  # the lower half of each axis is "left out", the upper half N(0, 1)
        b = np.where(v > 0.5, special.ndtri(np.maximum(2 * v - 1, 1e-300)), 0)
        return log_normals(((y - b @ x.T) ** 2).sum(axis=1), len(y), 10 ** (2 * u[:, 0] - 1.5))

    return log_likelihood


def sunspot_series(folder: Path) -> tuple[Array, Array]:
    year, y = table(folder, "sunspots").T
    return year - year.mean(), standardised(y)


@problem(7, -379.487380, has_data=True)
def sunspots7(folder: Path) -> LogDensity:
    """Bretthorst 1988, two sinusoids in the sunspots; conjugate prior.

    The answer: amplitudes and sd in closed form, 2-d quadrature; good to 1e-05.
    """
    t, y = sunspot_series(folder)

    def log_likelihood(u: Array) -> Array:
        sd = (-np.log(u[:, 0])) ** -0.5  # the variance is InvGamma(1, 1)
        b, residual = sd[:, None] * special.ndtri(u[:, [2, 3, 5, 6]]), y
        for frequency, c, s in (u[:, 1:2], b[:, :1], b[:, 1:2]), (u[:, 4:5], b[:, 2:3], b[:, 3:]):
            residual = residual - np.hypot(c, s) * np.cos(np.pi * frequency * t - np.arctan2(s, c))
        return log_normals((residual**2).sum(axis=1), len(y), sd)

    return log_likelihood


# Simulated data

# The observations of inference-gym (Apache-2.0), as sbibm's (MIT) are below.
BROWNIAN_TIMES = np.r_[0:10, 20:30]
BROWNIAN = np.array([
    0.21592641, 0.118771404, -0.07945447, 0.037677474, -0.27885845, -0.1484156, -0.3250906,
    -0.22957903, -0.44110894, -0.09830782, -0.8786016, -0.83736074, -0.7384849, -0.8939254,
    -0.7774566, -0.70238715, -0.87771565, -0.51853573, -0.6948214, -0.6202789,
])  # fmt: skip


@problem(32, 1.187749)
def brownian32() -> LogDensity:
    """inference-gym, Brownian motion with unknown scales.

    The answer: states in closed form, 2-d quadrature; good to 1e-06.
    """

    def log_likelihood(u: Array) -> Array:
        z = special.ndtri(u)
        path = np.exp(2 * z[:, :1]) * np.cumsum(z[:, 2:], axis=1)
        return log_normals(
            ((BROWNIAN - path[:, BROWNIAN_TIMES]) ** 2).sum(axis=1), 20, np.exp(2 * z[:, 1])
        )

    return log_likelihood


def light_curve() -> tuple[Array, Array]:
    rng = np.random.RandomState(2)
    t = rng.uniform(0, 360, 40)
    return t, rng.normal(-5 + 0.25 * np.sin(TAU * t / 180) + 0.05 * np.sin(TAU * t / 44 + 1), 0.1)


def sine(u: Array, t: Array) -> Array:
    return 10 ** (4 * u[:, :1] - 2) * np.sin(TAU * (t / 10 ** (4 * u[:, 2:3] - 1) + u[:, 1:2]))


@problem(8, 13.139960)
def multisine8() -> LogDensity:
    """Buchner's space of inference spaces, multisine-2comp.

    The answer: offset and sd in closed form, 1.4e8 importance pairs; good to 0.02.
    """
    t, y = light_curve()

    def log_likelihood(u: Array) -> Array:
        residual = y - (100 * u[:, :1] - 50) - sine(u[:, 2:5], t) - sine(u[:, 5:], t)
        return log_normals((residual**2).sum(axis=1), 40, 10 ** (u[:, 1] - 1.5))

    return log_likelihood


@problem(2, -0.692310)
def moons2() -> LogDensity:
    """sbibm two moons, observation 1.

    The answer: 2-d quadrature; good to 1e-06.
    """

    def log_likelihood(u: Array) -> Array:
        a, b = (2 * u - 1).T
        x = -0.6396706 + np.abs(a + b) / np.sqrt(2) - 0.25
        r = np.hypot(x, 0.16234657 - (b - a) / np.sqrt(2))
        return np.where(x > 0, log_normals((r - 0.1) ** 2, 1, 0.01) - np.log(np.pi * r), -np.inf)

    return log_likelihood


@problem(2, -15.740884)
def sir2() -> LogDensity:
    """sbibm SIR, observation 1; Runge-Kutta in steps of 1.7 days.

    The answer: 2-d quadrature; good to 1e-06.
    """
    counts = np.array([1.0, 352, 40, 3, 0, 0, 0, 0, 0])

    def log_likelihood(u: Array) -> Array:
        z = special.ndtri(u)
        beta, gamma = 0.4 * np.exp(0.5 * z[:, 0]), 0.125 * np.exp(0.2 * z[:, 1])
        fall, h = -beta / gamma, 1.7 * gamma

        def infected(recovered: Array) -> Array:
            return 1 - recovered - (1 - 1e-6) * np.exp(fall * recovered)

        r, out = np.zeros(len(u)), 1000 * np.log1p(-1e-6)
        for k in counts:
            for _ in range(10):
                a = infected(r)
                b = infected(r + h / 2 * a)
                c = infected(r + h / 2 * b)
                r = r + h / 6 * (a + 2 * (b + c) + infected(r + h * c))
            p = np.clip(infected(r), 1e-15, 1 - 1e-15)
            out = out + log_choose(1000, k) + k * np.log(p) + (1000 - k) * np.log1p(-p)
        return out

    return log_likelihood


@problem(2, -11.879441)
def product2() -> LogDensity:
    """Pigeons.jl, the unidentifiable product, 100,000 trials.

    The answer: closed form; good to 1e-06.
    """
    return lambda u: (
        log_choose(1e5, 5e4) + 5e4 * (np.log(u.prod(axis=1)) + np.log1p(-u.prod(axis=1)))
    )


# Test densities


@problem(20, 4.615120)
def spikeslab20() -> LogDensity:
    """DNest4 SpikeSlab, after Skilling 2006.

    The answer: closed form; good to 1e-06.
    """

    def log_likelihood(u: Array) -> Array:
        x = u - 0.5
        spike = log_normals(((x - 0.031) ** 2).sum(axis=1), 20, 0.01)
        return np.logaddexp(np.log(100) + spike, log_normals((x**2).sum(axis=1), 20, 0.1))

    return log_likelihood


@problem(5, 87.707456)
def box5() -> LogDensity:
    """Buchner's space of inference spaces, box-5d.

    The answer: closed form; good to 1e-06.
    """
    return lambda u: -50 * (u**2).sum(axis=1) + 100 * (u.max(axis=1) < 0.1)


def asymmetric_normal(n_dim: int) -> tuple[Array, Array]:
    sd = np.logspace(-1, -10 + np.sqrt(n_dim) / 2, n_dim)
    return (np.sin(np.arange(n_dim) / 2) * (1 - 5 * sd) + 1) / 2, sd


def scaled_normal(centre: Array, sd: Array) -> LogDensity:
    return lambda u: log_normals((u - centre) ** 2, 1, sd).sum(axis=1)


@problem(16, -0.002493)
def asymgauss16() -> LogDensity:
    """Buchner's space of inference spaces, asymgauss-16d.

    The answer: closed form; good to 1e-06.
    """
    return scaled_normal(*asymmetric_normal(16))


@problem(100, -0.029433)
def asymgauss100() -> LogDensity:
    """Buchner's space of inference spaces, asymgauss-100d.

    The answer: closed form; good to 1e-06.
    """
    return scaled_normal(*asymmetric_normal(100))


def beta_shapes() -> Array:
    return 10 ** np.random.RandomState(10).uniform(-1, 1, (2, 10))


@problem(10, -0.023524)
def beta10() -> LogDensity:
    """Buchner's space of inference spaces, beta-10d: poles at the faces.

    The answer: closed form (0), less the mass nearer to 1 than a float can go; good to 0.003.
    """
    a, b = beta_shapes()
    return lambda u: np.log(u) @ (a - 1) + np.log1p(-u) @ (b - 1) - special.betaln(a, b).sum()


def centres(count: int, n_dim: int, reach: float) -> Array:
    return np.random.default_rng(0).uniform(-reach, reach, (count, n_dim))


def forty_normals(n_dim: int) -> LogDensity:
    c = centres(40, n_dim, 40)

    def log_likelihood(u: Array) -> Array:  # a density on [-50, 50], per unit of the cube
        x = 100 * u - 50
        squares = (x * x).sum(axis=1)[:, None] - 2 * x @ c.T + (c * c).sum(axis=1)
        return log_sum(log_normals(squares, n_dim, 1)) - np.log(40) + n_dim * np.log(100)

    return log_likelihood


@problem(2, 0.000000)
def gmm2() -> LogDensity:
    """Blessing et al. 2024, GMM40, centres redrawn.

    The answer: closed form; good to 1e-06.
    """
    return forty_normals(2)


@problem(50, 0.000000)
def gmm50() -> LogDensity:
    """Blessing et al. 2024, GMM40, centres redrawn.

    The answer: closed form; good to 1e-06.
    """
    return forty_normals(50)


@problem(20, -0.025289)
def students20() -> LogDensity:
    """Blessing et al. 2024, ten products of Student t2, on [-30, 30].

    The answer: closed form; good to 1e-06.
    """
    c = centres(10, 20, 10)

    def log_likelihood(u: Array) -> Array:
        each = -1.5 * np.log((2 + ((60 * u - 30)[:, None] - c) ** 2).prod(axis=2))
        return log_sum(each) - np.log(10) + 20 * np.log(60)

    return log_likelihood


def lumps() -> tuple[Array, Array, Array]:
    rng = np.random.default_rng(0)
    sd = np.array([rng.permutation(np.linspace(0.2, 0.6, 10)) for _ in range(12)])
    return rng.dirichlet(np.ones(12)), rng.random((12, 10)), sd


@problem(10, -13.830618)
def lumpy10() -> LogDensity:
    """VBMC's lumpy, redrawn; prior N(0.5, 1.5^2).

    The answer: closed form; good to 1e-06.
    """
    w, c, sd = lumps()
    return lambda u: log_sum(
        np.log(w) + log_normals((0.5 + 1.5 * special.ndtri(u)[:, None] - c) ** 2, 1, sd).sum(axis=2)
    )


@problem(10, -38.108665)
def rastrigin10() -> LogDensity:
    """PolyChord's and harmonic's Rastrigin, on [-5.12, 5.12].

    The answer: 1-d quadrature; good to 1e-06.
    """

    def log_likelihood(u: Array) -> Array:
        x = 10.24 * u - 5.12
        return -(x * x + 10 - 10 * np.cos(TAU * x)).sum(axis=1)

    return log_likelihood


HYBRID_LOW, HYBRID_SPAN = np.array([-15.0, -5, -5, -5, -5]), np.array([32.0, 305, 9e4, 305, 9e4])


@problem(5, -36.580674)
def hybrid5() -> LogDensity:
    """Pagani et al. 2022, hybrid Rosenbrock, n1 = 3, n2 = 2, a = 1/20, b = 5.

    The answer: closed form; good to 1e-05.
    """

    def log_likelihood(u: Array) -> Array:
        x = HYBRID_LOW + HYBRID_SPAN * u
        return -((x[:, 0] - 1) ** 2) / 20 - 5 * ((x[:, 1:] - x[:, [0, 1, 0, 3]] ** 2) ** 2).sum(
            axis=1
        )

    return log_likelihood


def genz_parameters(n_dim: int, total: float) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    a = rng.random(n_dim)
    return a * total / a.sum(), rng.random(n_dim)


@problem(10, 21.664472)
def genz_step10() -> LogDensity:
    """Genz 1984, family 6, sum of a = 43.

    The answer: closed form; good to 1e-06.
    """
    a, w = genz_parameters(10, 43)
    return lambda u: np.where((u[:, :2] < w[:2]).all(axis=1), u @ a, -np.inf)


@problem(20, -40.892786)
def genz_corner20() -> LogDensity:
    """Genz 1984, family 3 (corner peak), sum of a = 18.5.

    The answer: 1-d quadrature; good to 1e-06.
    """
    a, _ = genz_parameters(20, 18.5)
    return lambda u: -21 * np.log1p(u @ a)


# Statistical physics


@problem(25, 33.373175)
def ising25() -> LogDensity:
    """Pigeons.jl's Ising model, 5 x 5 periodic, beta = 1; a spin is u > 1/2.

    The answer: transfer matrix; good to 1e-06.
    """

    def log_likelihood(u: Array) -> Array:
        s = np.where(u > 0.5, 1.0, -1.0).reshape(-1, 5, 5)
        return (s * (np.roll(s, 1, axis=1) + np.roll(s, 1, axis=2))).sum(axis=(1, 2))

    return log_likelihood


@problem(16, -25.025305)
def rotor16() -> LogDensity:
    """The quantum rotor (an XY ring), coupling 4.

    The answer: closed form; good to 1e-06.
    """
    return lambda u: 4 * (np.cos(TAU * (u - np.roll(u, 1, axis=1))) - 1).sum(axis=1)
