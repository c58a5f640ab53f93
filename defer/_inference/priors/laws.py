"""Distributions of one variable, as increasing functions of z."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..._basics.typing import Flags, Floats
from .base import FURTHEST_Z, Entry

Function: TypeAlias = Callable[[Floats], Any]

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# Above this z a quantile is taken from the upper tail, where `1 - p` has its digits.
UPPER_TAIL_Z = 3.0
# What root finders and quadratures raise. A TypeError comes of code for one number at a time, and
# a SystemError of an overflow in SciPy's compiled code.
NUMERICAL_FAILURES = ArithmeticError, RuntimeError, SystemError, TypeError, ValueError
PROBED_Z = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 13, 16, 20, 25, 30, FURTHEST_Z])


@dataclass(frozen=True)
class Functions:
    """What a distribution offers, whatever its library calls them. All take and give `(n,)`."""

    support: tuple[float, float]
    ppf: Function
    isf: Function
    cdf: Function | None
    log_density: Function | None


class Law(ABC):
    support: tuple[float, float]
    furthest = FURTHEST_Z, FURTHEST_Z
    is_discrete = False
    log_density: Function | None

    @abstractmethod
    def from_z(self, z: Floats) -> Floats:
        """Both are `(n,)`."""

    def to_unit(self, values: Floats) -> Floats:
        """By bisection. For a discrete value it is the middle of its step."""
        unit = ndtr(self._first_score(lambda found: found >= values))
        if self.is_discrete:
            unit = (unit + ndtr(self._first_score(lambda found: found > values))) / 2
        return np.asarray(unit)

    def _first_score(self, has_passed: Callable[[Floats], Flags]) -> Floats:
        low, high = np.array([-self.furthest[0]]), np.array([self.furthest[1]])
        for _ in range(56):
            middle = (low + high) / 2
            is_above = has_passed(self.from_z(middle))
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return high


class StandardNormal(Law):
    support = -math.inf, math.inf

    def __init__(self) -> None:
        self.log_density = normal_log_density

    def from_z(self, z: Floats) -> Floats:
        return z

    def to_unit(self, values: Floats) -> Floats:
        return ndtr(values)


def normal_log_density(values: Floats) -> Floats:
    return -0.5 * values * values - LOG_ROOT_2PI


class Quantiles(Law):
    """A distribution's own quantile functions, as far as they prove sound."""

    def __init__(self, functions: Functions) -> None:
        self._functions = functions
        self.support, self.log_density = functions.support, functions.log_density
        # A density that fits nowhere, as one without its constant, is no check on the tails.
        self._check = self.log_density
        if not self._has_slope(np.array([-1.1, 0.9]))[1].any():
            self._check = None
        self.furthest = self._furthest(-1), self._furthest(1)

    def from_z(self, z: Floats) -> Floats:
        is_far = z > UPPER_TAIL_Z
        values = np.array(self._functions.ppf(ndtr(np.where(is_far, 0, z))), np.float64)
        if is_far.any():
            values[is_far] = self._functions.isf(ndtr(-z[is_far]))
        return values

    def to_unit(self, values: Floats) -> Floats:
        cdf = self._functions.cdf
        return super().to_unit(values) if cdf is None else np.asarray(cdf(values), np.float64)

    def _furthest(self, side: int) -> float:
        n_sound = self._n_sound(side * PROBED_Z)
        if n_sound in (0, len(PROBED_Z)):
            return FURTHEST_Z if n_sound else 0.0
        finer = np.linspace(PROBED_Z[n_sound - 1], PROBED_Z[n_sound], 9)
        return float(finer[self._n_sound(side * finer[1:-1])])

    def _n_sound(self, z: Floats) -> int:
        """How many come before the first unsound one."""
        try:
            is_sound = self._is_sound(z)
        except NUMERICAL_FAILURES:
            return self._n_sound(z[:-1]) if len(z) > 1 else 0
        return int(np.append(is_sound, False).argmin())

    def _is_sound(self, z: Floats) -> Flags:
        values, has_slope = self._has_slope(z)
        # In the bulk, a kink or a gap may lie just on a probe.
        return np.asarray(np.isfinite(values) & (has_slope | (np.abs(z) <= 3)))

    def _has_slope(self, z: Floats) -> tuple[Floats, Flags]:
        """The quantiles, and whether they rise as the density implies or have met their bound."""
        step = 1e-4
        triples = np.add.outer([-step, 0, step], z)
        below, values, above = self.from_z(triples.ravel()).reshape(triples.shape)
        rounding = 8 * np.spacing(np.abs(values)) + np.finfo(float).tiny
        to_bound = np.abs(np.subtract.outer(self.support, values)).min(axis=0)
        # Near a bound, a rise may be too small for floats to show.
        has_slope = (above > below) | (to_bound <= rounding / step)
        if self._check is not None:
            rise = 2 * step * np.exp(normal_log_density(z) - self._check(values))
            has_slope &= np.isfinite(rise) & (abs(above - below - rise) <= 0.02 * rise + rounding)
        return values, has_slope | (to_bound <= rounding)


class Scalars(Entry):
    """Independent copies of one law, each shifted and scaled."""

    def __init__(self, law: Law, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.law, self.is_discrete = law, law.is_discrete
        self.loc = np.array(loc, np.float64).reshape(-1, 1)
        self.scale = np.array(scale, np.float64).reshape(-1, 1)
        support = self.loc + self.scale * law.support
        super().__init__(support, np.repeat(law.furthest, len(support)))

    def from_z(self, z: Floats) -> Floats:
        flat = z.ravel()
        within = flat.clip(-self.law.furthest[0], self.law.furthest[1])
        values = np.where(within == flat, self.law.from_z(within), np.nan)
        return self.loc + self.scale * values.reshape(z.shape)

    def to_unit(self, values: Floats) -> Floats:
        return self.law.to_unit(((values - self.loc) / self.scale).ravel()).reshape(values.shape)

    def log_density(self, values: Floats) -> Floats | None:
        if self.law.log_density is None:
            return None
        standard = ((values - self.loc) / self.scale).ravel()
        if not self.is_discrete:
            # Rounding can put a value on the boundary, where a density may diverge.
            low, high = self.law.support
            standard = standard.clip(math.nextafter(low, high), math.nextafter(high, low))
        terms = np.reshape(self.law.log_density(standard), values.shape)
        return np.asarray((terms - np.log(self.scale)).sum(axis=0))
