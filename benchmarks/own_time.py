"""A method's own time: the wall time of a run, less that spent in the density.

It needs only NumPy, because it also runs as a script in deference's environment, where `defer`
is that package: `python own_time.py <dimensions> <evaluations>`.
"""

import importlib
import math
import sys
from collections.abc import Callable
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

# `TimedDensity` in C, with the location as its data.
C_DENSITY = """
    double *at = data, df = 2.5 + n / 2.0, precision = 1e4 / df, product = 1;
    for (int i = 0; i < n; i++) product *= 1 + (x[i] - at[i]) * (x[i] - at[i]) * precision;
    return -0.5 * (df + 1) * log(product);
"""


class TimedDensity:
    """The paper's Student's t on the unit cube, with a meter. A minimiser takes `sign=-1`."""

    def __init__(self, n_dim: int, sign: int = 1) -> None:
        self.location = np.random.default_rng(0).uniform(0.2, 0.8, n_dim)
        df = 2.5 + n_dim / 2
        self.precision, self.power = 1e4 / df, -0.5 * sign * (df + 1)
        self.n_evals, self.seconds = 0, 0.0

    def scalar(self, point: NDArray[np.float64]) -> float:
        """Evaluate one point."""
        start, product = perf_counter(), 1.0
        for offset in (point - self.location).tolist():
            product *= 1 + offset * offset * self.precision
        value = self.power * math.log(product)
        self.n_evals += 1
        self.seconds += perf_counter() - start
        return value

    def vectorized(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Evaluate `(n, n_dim)` points."""
        start = perf_counter()
        values = self.power * np.log((1 + (points - self.location) ** 2 * self.precision).prod(1))
        self.n_evals += len(points)
        self.seconds += perf_counter() - start
        return values

    def own_microseconds(self, run: Callable[[], object]) -> float:
        """Time a run on this density, and share its own time among its evaluations."""
        self.n_evals, self.seconds, start = 0, 0.0, perf_counter()
        run()
        return 1e6 * (perf_counter() - start - self.seconds) / self.n_evals


def time_deference(n_dim: int, n_evals: int) -> float:
    """Time its NumPy backend, with a vectorised function and its default criteria."""
    deference, density = importlib.import_module("defer"), TimedDensity(n_dim)
    box = np.zeros(n_dim), np.ones(n_dim)
    return density.own_microseconds(
        lambda: deference.defer(density.vectorized, *box, n_evals, use_numpy=True)
    )


if __name__ == "__main__":
    print(time_deference(*map(int, sys.argv[1:])))
