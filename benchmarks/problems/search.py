"""Problems whose mass is hard to find, each on the unit cube: small basins, and periods."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from problems import Array, LogDensity, Problem
from problems.harder import rotation

SHARES = np.array([0.4, 0.3, 0.2, 0.1])
WIDTHS = np.array([0.03, 0.02, 0.013, 0.008])
STUDENT_DOF = 30  # heavier tails than this leave no small basins
N_BASIN_DRAWS = 1_000_000


def _normal(x: Array) -> Array:
    return -0.5 * (np.square(x).sum(axis=1) + x.shape[1] * np.log(2 * np.pi))


def _student(x: Array) -> Array:
    n_dim = x.shape[1]
    peak = special.gammaln((STUDENT_DOF + n_dim) / 2) - special.gammaln(STUDENT_DOF / 2)
    peak -= n_dim / 2 * np.log(STUDENT_DOF * np.pi)
    return peak - (STUDENT_DOF + n_dim) / 2 * np.log1p(np.square(x).sum(axis=1) / STUDENT_DOF)


def _skewed(x: Array) -> Array:
    """Skew normals, which fall ten times as fast on one side."""
    return _normal(x) + (np.log(2) + special.log_ndtr(3 * x)).sum(axis=1)


# By family, the normalised shape of each of its modes.
FAMILIES: dict[str, tuple[LogDensity, ...]] = {
    "unequal": (_normal,) * 4,
    "heavy": (_student,) * 4,
    "lopsided": (_skewed,) * 4,
    "motley": (_normal, _student, _skewed, _normal),
}


@dataclass(frozen=True, eq=False)
class Modal:
    """Four modes of different widths and orientations, with `SHARES` of an evidence of 1."""

    name: str
    centres: Array
    whitenings: Array
    shapes: tuple[Callable[[Array], Array], ...]

    @property
    def n_dim(self) -> int:
        return self.centres.shape[1]

    def terms(self, x: Array) -> Array:
        """Each mode's log density, `(4, n)`."""
        parts = zip(self.shapes, self.centres, self.whitenings, strict=True)
        terms = np.array([shape((x - centre) @ whitening) for shape, centre, whitening in parts])
        return terms + (np.log(SHARES) + np.linalg.slogdet(self.whitenings)[1])[:, None]

    def log_likelihood(self, x: Array) -> Array:
        return np.logaddexp.reduce(self.terms(x), axis=0)

    def labels(self, x: Array) -> NDArray[np.intp]:
        """The mode whose term is the largest at each point."""
        return self.terms(x).argmax(axis=0)

    def basins(self, n_draws: int = N_BASIN_DRAWS) -> Array:
        """The share of the cube that has each label."""
        rng, n = np.random.default_rng(0), min(n_draws, 10_000)
        labels = [self.labels(rng.random((n, self.n_dim))) for _ in range(n_draws // n)]
        return np.bincount(np.concatenate(labels), minlength=len(SHARES)) / (n * len(labels))


def make_modal(name: str, seed: int) -> Modal:
    """Build a problem from its family and dimension, such as `unequal6`."""
    family, digits = re.split(r"(?<=\D)(?=\d+$)", name)
    n_dim = int(digits)
    rng = np.random.default_rng([seed, n_dim, 3])
    spreads = rng.permutation(WIDTHS)[:, None] * np.geomspace(0.5, 1.4, n_dim)
    whitenings = np.array([rotation(n_dim, rng) / each for each in spreads])
    return Modal(name, rng.uniform(0.2, 0.8, (len(SHARES), n_dim)), whitenings, FAMILIES[family])


@cache
def transit_search() -> Problem:
    """A shallow dip in a light curve: its period (1 to 10), epoch (0 to 5) and depth (0 to 10)."""
    times, period, epoch = np.linspace(0, 27, 600), 3.71, 1.23

    def dips(periods: Array | float, epochs: Array | float) -> Array:
        phases = (times - epochs) / periods
        squares = np.square((phases - np.rint(phases)) * (periods / 0.08))
        return np.exp(-np.minimum(np.square(squares), 50))

    fluxes = np.random.default_rng(3).standard_normal(len(times)) - 3 * dips(period, epoch)

    def log_density(x: Array) -> Array:
        shapes, depths = dips(1 + 9 * x[:, :1], 5 * x[:, 1:2]), 10 * x[:, 2]
        return -depths * (shapes @ fluxes + 0.5 * depths * np.square(shapes).sum(axis=1))

    # The depth is normal, given the rest. A second, equal mode lies one period later.
    offsets = np.linspace(-1, 1, 101)
    grid = np.meshgrid(period + 0.02 * offsets, epoch + 0.08 * offsets)
    shapes = dips(*(axis.reshape(-1, 1) for axis in grid))
    precisions = np.square(shapes).sum(axis=1)
    best_depths = -(shapes @ fluxes) / precisions
    log_masses = -stats.norm.logpdf(0, best_depths, precisions**-0.5)
    cell = 0.02 * 0.08 * (offsets[1] - offsets[0]) ** 2 / (9 * 5 * 10)
    return Problem(3, log_density, special.logsumexp(log_masses) + np.log(2 * cell))
