"""Synthetic densities on the unit cube, each with its true answers.

A name is a family and a dimension, such as `tilted6`. Every density is a partial application of
a module-level function, so it can be sent to worker processes.
"""

import re
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import special, stats

from problems import Array, LogDensity, Problem, quadrature
from problems.quadrature import Truth

SUITE = (
    "student_t2",
    "eggbox2",
    "mixture4",
    "student_t4",
    "ball4",
    "shells5",
    "canoe5",
    "banana6",
    "tilted6",
    "student_t10",
    "cigar10",
    "canoe10",
    "loggamma10",
    "tilted10",
)
# The cigar and the canoe peak at the cube's centre, which is the first point DEFER evaluates.
SHIFTED = ("shifted_cigar10", "shifted_canoe5", "shifted_canoe10")

LOG_2PI = np.log(2 * np.pi)


@cache
def make_problem(name: str, seed: int = 0) -> Problem:
    """Build the named problem, drawing its random parts, if it has any, from `seed`."""
    match = re.fullmatch(r"([a-z_]+)(\d+)", name)
    if match is None or match[1] not in FAMILIES:
        raise ValueError(f"name must be one of {sorted(FAMILIES)} and a dimension, got {name!r}")
    n_dim = int(match[2])
    # A stream of its own: a method given the same seed must not be handed the peak's location.
    log_density, truth = FAMILIES[match[1]](n_dim, np.random.default_rng([seed, n_dim, 1]))
    return Problem(n_dim, log_density, *truth)


def _require(condition: bool, rule: str, n_dim: int) -> None:
    if not condition:
        raise ValueError(f"the dimension must be {rule}, got {n_dim}")


def _log_normal(x: Array, mean: Array | float, sd: float) -> Array:
    return -0.5 * ((x - mean) / sd) ** 2 - (np.log(sd) + 0.5 * LOG_2PI)


def _log_whitened(x: Array, mean: Array, whitening: Array, log_peak: float) -> Array:
    whitened = (x - mean) @ whitening
    return log_peak - 0.5 * np.einsum("...i,...i", whitened, whitened)


def _normal(mean: Array, cov: Array, mass: float = 1.0) -> tuple[LogDensity, Truth]:
    """Make a scaled normal; its answers hold if the cube's faces cut off nothing."""
    whitening = np.linalg.cholesky(np.linalg.inv(cov))
    log_peak = np.log(np.diag(whitening)).sum() - 0.5 * len(mean) * LOG_2PI
    log_density = partial(
        _log_whitened, mean=mean, whitening=whitening, log_peak=log_peak + np.log(mass)
    )
    entropy = float(0.5 * len(mean) - log_peak)
    return log_density, Truth(float(np.log(mass)), mean, np.sqrt(np.diag(cov)), entropy)


def _log_student_t(x: Array, location: Array, df: float, log_peak: float) -> Array:
    terms = 1 + (x - location) ** 2 / (df * 0.01**2)
    return len(location) * log_peak - 0.5 * (df + 1) * np.log(terms.prod(axis=-1))


def _student_t(n_dim: int, rng: np.random.Generator) -> tuple[LogDensity, Truth]:
    df, location = 2.5 + n_dim / 2, rng.uniform(0.2, 0.8, n_dim)
    family = partial(_log_student_t, df=df, log_peak=stats.t.logpdf(0, df, scale=0.01))
    axes = [quadrature.on_grid(partial(family, location=at), 1, 4000) for at in location[:, None]]
    return partial(family, location=location), quadrature.of_product(axes)


def _log_sum(x: Array, first: LogDensity, second: LogDensity) -> Array:
    return np.logaddexp(first(x), second(x))


def _mixture(n_dim: int, rng: np.random.Generator) -> tuple[LogDensity, Truth]:
    _require(n_dim == 4, "4", n_dim)
    cov_a, cov_b = 2.25 * np.eye(4), 2.25**2 * np.eye(4)
    cov_a[0, 1] = cov_a[1, 0] = -1.0
    cov_b[0, 1:] = cov_b[1:, 0] = -2.25, 1.0, -1.0
    first, a = _normal(np.array([0.6326, 0.7401, 0.7232, 0.2471]), 1e-4 * cov_a, mass=2.5)
    second, b = _normal(np.array([0.5139, 0.4667, 0.3777, 0.7995]), 1e-4 * cov_b)
    # The two normals lie over 20 standard deviations apart, so their entropies simply mix.
    share = np.array([2.5, 1.0]) / 3.5
    mean = share @ [a.mean, b.mean]
    var = share @ [a.std**2 + a.mean**2, b.std**2 + b.mean**2] - mean**2
    entropy = float(share @ ([a.entropy, b.entropy] - np.log(share)))
    truth = Truth(float(np.log(3.5)), mean, np.sqrt(var), entropy)
    return partial(_log_sum, first=first, second=second), truth


def _log_spindle(along: Array, across: Array, n_dim: int, var: float, rho: float) -> Array:
    """Evaluate a normal of covariance var (rho J + (1 - rho) I), J being all ones."""
    var_along, var_across = var * (1 + (n_dim - 1) * rho), var * (1 - rho)
    log_det = np.log(var_along) + (n_dim - 1) * np.log(var_across)
    return -0.5 * (along**2 / var_along + across**2 / var_across + (log_det + n_dim * LOG_2PI))


def _diagonal_coordinates(x: Array, centre: Array) -> tuple[Array, Array]:
    offset = x - centre
    along = offset.sum(axis=-1) / np.sqrt(len(centre))
    return along, np.sqrt(np.abs(np.einsum("...i,...i", offset, offset) - along**2))


def _cigar_profile(along: Array, across: Array, n_dim: int) -> Array:
    return np.exp(_log_spindle(along, across, n_dim, 0.01, 0.99))


def _log_cigar(x: Array, centre: Array) -> Array:
    return _log_spindle(*_diagonal_coordinates(x, centre), len(centre), 0.01, 0.99)


def _canoe_profile(along: Array, across: Array, n_dim: int) -> Array:
    inner = np.exp(_log_spindle(along, across, n_dim, 0.01, 0.95))
    outer = np.exp(_log_spindle(along, across, n_dim, 0.02, 0.60))
    return np.maximum(2 + 5 * inner - 10 * outer, 0)


def _log_canoe(x: Array, centre: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(_canoe_profile(*_diagonal_coordinates(x, centre), len(centre)))


@cache
def _diagonal_truth(profile: Callable[..., Array], floor: float, sd: float, *at: float) -> Truth:
    reach = sd * (np.sqrt(len(at)) + 6)
    return quadrature.around_diagonal(partial(profile, n_dim=len(at)), np.array(at), floor, reach)


def _centre(n_dim: int, rng: np.random.Generator, shift: float) -> Array:
    _require(n_dim >= 3, "3 or more", n_dim)
    return 0.5 + rng.uniform(-shift, shift, n_dim)


def _cigar(n_dim: int, rng: np.random.Generator, shift: float = 0) -> tuple[LogDensity, Truth]:
    centre = _centre(n_dim, rng, shift)
    return partial(_log_cigar, centre=centre), _diagonal_truth(_cigar_profile, 0.0, 0.01, *centre)


def _canoe(n_dim: int, rng: np.random.Generator, shift: float = 0) -> tuple[LogDensity, Truth]:
    centre = _centre(n_dim, rng, shift)
    return partial(_log_canoe, centre=centre), _diagonal_truth(_canoe_profile, 2.0, 0.09, *centre)


def _log_eggbox(x: Array) -> Array:
    return (2 + np.cos(5 * np.pi * x).prod(axis=-1)) ** 5


@cache
def _eggbox_truth() -> Truth:
    return quadrature.on_grid(_log_eggbox, 2, 600)


def _eggbox(n_dim: int, rng: np.random.Generator) -> tuple[LogDensity, Truth]:
    """Make the egg box of Feroz, Hobson and Bridges (2009)."""
    _require(n_dim == 2, "2", n_dim)
    return _log_eggbox, _eggbox_truth()


def _log_shells(x: Array) -> Array:
    t = 12 * x - 6
    rest = np.einsum("...i,...i", t[..., 1:], t[..., 1:])
    left, right = (np.sqrt(rest + (t[..., 0] - centre) ** 2) for centre in (-3.5, 3.5))
    return np.logaddexp(_log_normal(left, 2, 0.1), _log_normal(right, 2, 0.1))


def _log_ball_volume(n_dim: int, radius: float) -> float:
    return float(n_dim * np.log(radius * np.sqrt(np.pi)) - special.gammaln(n_dim / 2 + 1))


def _shells(n_dim: int, rng: np.random.Generator) -> tuple[LogDensity, Truth]:
    radius, step = np.linspace(1, 3, 2001, retstep=True)
    log_values = _log_normal(radius, 2, 0.1)
    area = n_dim * np.exp(_log_ball_volume(n_dim, 1)) * radius ** (n_dim - 1)
    masses = 2 * area * np.exp(log_values) * step / 12.0**n_dim
    weights, log_z = masses / masses.sum(), float(np.log(masses.sum()))
    var = np.full(n_dim, weights @ radius**2 / n_dim)
    var[0] += 3.5**2
    entropy = float(log_z - weights @ log_values)
    return _log_shells, Truth(log_z, np.full(n_dim, 0.5), np.sqrt(var) / 12, entropy)


def _log_loggamma_axis(x: Array, axis: int, n_dim: int) -> Array:
    def log_gamma(centre: float) -> Array:
        z = 30 * (x - centre)
        return z - np.exp(z) + np.log(30)

    is_skewed = axis == 0 or 2 <= axis <= n_dim // 2
    peak = log_gamma if is_skewed else partial(_log_normal, x, sd=1 / 30)
    return np.logaddexp(peak(1 / 3), peak(2 / 3)) - np.log(2) if axis < 2 else peak(2 / 3)


def _log_loggamma(x: Array, axes: range, n_dim: int) -> Array:
    terms = [_log_loggamma_axis(x[..., i], axis, n_dim) for i, axis in enumerate(axes)]
    return np.sum(terms, axis=0)


def _loggamma(n_dim: int, rng: np.random.Generator) -> tuple[LogDensity, Truth]:
    _require(n_dim >= 2, "2 or more", n_dim)
    family = partial(_log_loggamma, n_dim=n_dim)
    factors = [partial(family, axes=range(axis, axis + 1)) for axis in range(n_dim)]
    truth = quadrature.of_product([quadrature.on_grid(factor, 1, 4000) for factor in factors])
    return partial(family, axes=range(n_dim)), truth


def _tilted(n_dim: int, rng: np.random.Generator) -> tuple[LogDensity, Truth]:
    rotation = np.linalg.qr(rng.standard_normal((n_dim, n_dim)))[0]
    scaled = rotation * np.geomspace(0.002, 0.04, n_dim)
    return _normal(rng.uniform(0.25, 0.75, n_dim), scaled @ scaled.T)


def _log_banana(x: Array) -> Array:
    first, second = x[..., 0::2], x[..., 1::2]
    ridge = 0.13 + 0.04 * ((first - 0.47) / 0.05) ** 2
    return (_log_normal(first, 0.47, 0.05) + _log_normal(second, ridge, 0.01)).sum(axis=-1)


@cache
def _banana_pair_truth() -> Truth:
    return quadrature.on_grid(_log_banana, 2, 600)


def _banana(n_dim: int, rng: np.random.Generator) -> tuple[LogDensity, Truth]:
    _require(n_dim % 2 == 0, "even", n_dim)
    return _log_banana, quadrature.of_product([_banana_pair_truth()] * (n_dim // 2))


def _log_ball(x: Array, centre: Array) -> Array:
    return np.where(((x - centre) ** 2).sum(axis=-1) < 0.25**2, 0.0, -np.inf)


def _ball(n_dim: int, rng: np.random.Generator) -> tuple[LogDensity, Truth]:
    centre, log_volume = rng.uniform(0.35, 0.65, n_dim), _log_ball_volume(n_dim, 0.25)
    std = np.full(n_dim, 0.25 / np.sqrt(n_dim + 2))
    return partial(_log_ball, centre=centre), Truth(log_volume, centre, std, log_volume)


FAMILIES: dict[str, Callable[[int, np.random.Generator], tuple[LogDensity, Truth]]] = {
    "ball": _ball,
    "banana": _banana,
    "canoe": _canoe,
    "cigar": _cigar,
    "eggbox": _eggbox,
    "loggamma": _loggamma,
    "mixture": _mixture,
    "shells": _shells,
    "shifted_canoe": partial(_canoe, shift=0.1),
    "shifted_cigar": partial(_cigar, shift=0.1),
    "student_t": _student_t,
    "tilted": _tilted,
}
