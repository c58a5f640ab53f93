"""Mutual information finds a dependence that correlation misses.

Here y follows x squared, so the two are uncorrelated, and z is independent of both.
"""

import numpy as np

import defer


def log_density(points: np.ndarray) -> np.ndarray:
    x, y, z = points.T
    return -0.5 * (x**2 + ((y - x**2) / 0.5) ** 2 + (z - 0.4) ** 2)


def main() -> None:
    bounds = {"x": (-4, 4), "y": (-3, 19), "z": (-5, 5)}
    approx = defer.approximate(log_density, bounds, max_evals=200_000, vectorized=True, rng=0)
    for a, b in (("x", "y"), ("x", "z"), ("y", "z")):
        pair = approx.marginal([a, b])
        correlation = pair.cov()[0, 1] / np.prod(pair.std())
        information = approx.mutual_information(a, b)
        print(f"{a}, {b}: correlation {correlation:+.3f}, information {information:.3f} nats")


if __name__ == "__main__":
    main()
