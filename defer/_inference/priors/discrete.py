"""Discrete distributions. Each value holds a step of z as wide as its mass."""

import math

import numpy as np
from scipy.special import ndtr, ndtri_exp

from ..._basics.typing import Floats
from .base import FURTHEST_Z
from .laws import Function, Functions, Law

# A table of this many values on each side of its middle takes a fraction of a second.
LONGEST_SIDE = 2**20
# Nearer to 1, `ppf(p)` and `isf(1 - p)` have too few digits left.
FURTHEST_BY_QUANTILES = 7.5


class Listed(Law):
    """Sorted values with their log masses, and the mass that lies beyond them on each side."""

    is_discrete = True

    def __init__(
        self,
        values: Floats,
        log_masses: Floats,
        functions: Functions,
        beyond: tuple[float, float] = (0, 0),
    ) -> None:
        self.support, self.log_density = functions.support, functions.log_density
        self._values = values
        below = np.logaddexp.accumulate(np.append(np.log(beyond[0]), log_masses))
        above = np.logaddexp.accumulate(np.append(np.log(beyond[1]), log_masses[::-1]))[::-1]
        log_total = np.logaddexp(below[-1], above[-1])
        if not abs(log_total) < 1e-4:
            raise ArithmeticError(f"its masses add up to {np.exp(log_total):.6g}")
        edges = np.where(below < above, ndtri_exp(below - log_total), -ndtri_exp(above - log_total))
        self._edges = np.maximum.accumulate(edges)[1:-1]
        self.furthest = min(-edges[0], FURTHEST_Z), min(edges[-1], FURTHEST_Z)

    def from_z(self, z: Floats) -> Floats:
        return self._values[np.searchsorted(self._edges, z)]


class WholeQuantiles(Law):
    """For a distribution with too many values to list."""

    is_discrete = True
    furthest = FURTHEST_BY_QUANTILES, FURTHEST_BY_QUANTILES

    def __init__(self, functions: Functions) -> None:
        self.support, self.log_density = functions.support, functions.log_density
        self._ppf = functions.ppf

    def from_z(self, z: Floats) -> Floats:
        return np.asarray(self._ppf(ndtr(z)), np.float64)


def on_lattice(functions: Functions, start: float | None) -> Law:
    """For values one apart. They are listed outward from `start`, or else from the median."""
    low, high = functions.support
    log_mass, cdf = functions.log_density, functions.cdf
    if log_mass is None or cdf is None:
        return WholeQuantiles(functions)
    if start is None:
        first, start, last = functions.ppf(np.array([0.25, 0.5, 0.75]))
        if last - first > LONGEST_SIDE / 100:
            return WholeQuantiles(functions)
    lower, lower_logs, is_lower_whole = listed_side(log_mass, start - 1, -1, low)
    upper, upper_logs, is_upper_whole = listed_side(log_mass, start, 1, high)
    values, logs = np.append(lower[::-1], upper), np.append(lower_logs[::-1], upper_logs)
    below = 0.0 if is_lower_whole else float(cdf(values[:1] - 1)[0])
    above = 0.0 if is_upper_whole else max(1 - below - np.exp(logs).sum(), 1e-14)
    if max(below, above) > 0.01:
        raise ArithmeticError(
            f"{below + above:.0%} of its mass lies beyond the {len(values):,} values that can be "
            "listed; bound it, or use a continuous distribution"
        )
    is_possible = logs > -math.inf
    return Listed(values[is_possible], logs[is_possible], functions, (below, above))


def listed_side(
    log_mass: Function, start: float, side: int, end: float
) -> tuple[Floats, Floats, bool]:
    """Values from `start` toward `end`, their log masses, and whether no mass is left out."""
    n_values, length = side * (end - start) + 1, 256
    while True:
        values = start + side * np.arange(min(length, n_values), dtype=np.float64)
        logs = np.nan_to_num(log_mass(values), nan=-np.inf, neginf=-np.inf) if n_values else values
        negligible = -(FURTHEST_Z**2) / 2 - 30
        is_whole = length >= n_values or logs[length // 2 :].max() < negligible < logs.max()
        if is_whole or length >= LONGEST_SIDE:
            return values, logs, is_whole
        length *= 8
