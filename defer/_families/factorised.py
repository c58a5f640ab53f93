"""A product of densities of one axis each, as in VEGAS, which may have steps and many peaks.

Each axis is first squeezed into (-1, 1) by the distribution function of Student's t with two
degrees of freedom. There its log density is linear on each of some bins. Points are columns.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.random import Generator

from .._basics.typing import Flags, Floats
from .._basics.weights import log_sum
from .._core.bins import located
from .._files.container import Record
from .._files.stored import Stored
from .base import Family, finite_array, log_normal, pick

INSIDE = 1 - 2**-52


def exprel(x: Floats) -> Floats:
    """(exp(x) - 1) / x, without the time that SciPy takes to import."""
    return np.asarray(np.expm1(x := np.where(x == 0, 1e-300, x)) / x)


@dataclass(frozen=True, eq=False)
class Factor(Stored):
    """A density of one axis."""

    centre: float
    scale: float
    edges: Floats  # (K + 1,), from -1 to 1
    heights: Floats  # (K,): the log density at each bin's lower edge, less any constant
    rises: Floats  # (K,): over each bin

    def squeezed(self, x: Floats) -> tuple[Floats, Floats]:
        """The places in (-1, 1), and the log of their slope."""
        offsets = ((x - self.centre) / self.scale).clip(-1e50, 1e50)
        squares = 2 + offsets * offsets
        return offsets / np.sqrt(squares), math.log(2 / self.scale) - 1.5 * np.log(squares)

    def unsqueezed(self, places: Floats) -> Floats:
        places = places.clip(-INSIDE, INSIDE)
        return self.centre + self.scale * places * np.sqrt(2 / (1 - places * places))

    def log_density(self, places: Floats) -> Floats:
        bins, fractions = located(self.edges, places)
        return np.asarray(self.heights[bins] + self.rises[bins] * fractions - self._log_mass)

    def cdf(self, places: Floats) -> Floats:
        bins, fractions = located(self.edges, places)
        within = fractions * exprel(self.rises[bins] * fractions) / exprel(self.rises[bins])
        return np.asarray(np.cumsum(self.masses)[bins] - self.masses[bins] * (1 - within))

    def quantiles(self, levels: Floats) -> Floats:
        bins, within = pick(self.masses, levels)
        rises = np.where(abs(self.rises) < 1e-9, 1e-9, self.rises)[bins]
        fractions = np.log1p(within * np.expm1(rises)) / rises
        return np.asarray(self.edges[bins] + np.diff(self.edges)[bins] * fractions.clip(0, 1))

    @cached_property
    def _log_masses(self) -> Floats:
        return np.asarray(self.heights + np.log(exprel(self.rises) * np.diff(self.edges)))

    @cached_property
    def _log_mass(self) -> float:
        return log_sum(self._log_masses)

    @cached_property
    def masses(self) -> Floats:
        return np.asarray(np.exp(self._log_masses - self._log_mass))


@dataclass(frozen=True, eq=False)
class Factorised(Stored, Family):
    kind = "factorised"

    factors: tuple[Factor, ...]
    reach: float  # the scale of a normal about zero that covers any axis

    @property
    def n_dim(self) -> int:
        return len(self.factors)

    def forward(self, points: Floats) -> tuple[Floats, Floats]:
        from scipy.special import ndtri

        levels = [f.cdf(f.squeezed(x)[0]) for f, x in zip(self.factors, points, strict=True)]
        z = ndtri(np.clip(levels, 1e-300, INSIDE))
        return z, log_normal(z) - self.log_density(points)

    def inverse(self, z: Floats) -> Floats:
        from scipy.special import ndtr

        each = zip(self.factors, ndtr(z), strict=True)
        return np.array([factor.unsqueezed(factor.quantiles(levels)) for factor, levels in each])

    def log_density(self, points: Floats) -> Floats:
        own = np.zeros(points.shape[1])
        for factor, x in zip(self.factors, points, strict=True):
            places, log_slopes = factor.squeezed(x)
            own += factor.log_density(places) + log_slopes
        return own

    def log_densities(self, points: Floats) -> tuple[Floats, Floats]:
        """In the wide form, an axis or two are drawn from the plain t, or from that normal."""
        (own, wide), chance = np.zeros((2, points.shape[1])), self._chance
        for factor, x in zip(self.factors, points, strict=True):
            places, log_slopes = factor.squeezed(x)
            own += (log_density := factor.log_density(places)) + log_slopes
            near = np.log((1 - 2 * chance) * np.exp(log_density) + chance / 2) + log_slopes
            far = log_normal(x[None] / self.reach) + math.log(chance / self.reach)
            wide += np.logaddexp(near, far)
        return own, wide

    def draw_both(self, z: Floats, choices: Floats, is_wide: Flags, rng: Generator) -> Floats:
        from scipy.special import ndtr

        points, kinds = self.inverse(z), rng.random(z.shape) // self._chance + 2 * ~is_wide
        for axis, (factor, rows) in enumerate(zip(self.factors, kinds == 0, strict=True)):
            points[axis, rows] = factor.unsqueezed(2 * ndtr(z[axis, rows]) - 1)
        return np.where(kinds == 1, self.reach * z, points)

    @property
    def _chance(self) -> float:
        return 1.3 / (self.n_dim + 3)

    def to_record(self) -> Record:
        arrays = {
            f"{name}_{axis}": np.array(getattr(factor, name), float, ndmin=1)
            for axis, factor in enumerate(self.factors)
            for name in ("centre", "scale", "edges", "heights", "rises")
        }
        return Record(self.kind, {"n_dim": self.n_dim}, arrays | {"reach": np.full(1, self.reach)})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        factors = []
        for axis in range(record.fields["n_dim"]):
            centre, scale = (finite_array(record, f"{n}_{axis}", 1)[0] for n in ("centre", "scale"))
            edges = finite_array(record, f"edges_{axis}", None)
            lines = (
                finite_array(record, f"{n}_{axis}", len(edges) - 1) for n in ("heights", "rises")
            )
            factors.append(Factor(centre, scale, edges, *lines))
        return cls(tuple(factors), finite_array(record, "reach", 1)[0])
