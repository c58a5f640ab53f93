"""Fit the seasonal "airline model" to the monthly airline passengers of 1949 to 1960.

The data are Series G of Box and Jenkins, Time Series Analysis, as distributed with statsmodels
(BSD-3-Clause). With B the lag operator, the model is

    (1 - B)(1 - B^12) log(passengers) = (1 + a B)(1 + b B^12) noise,    noise ~ N(0, sigma^2).
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, stats

import defer

DATA = Path(__file__).with_name("airline_passengers.csv")
growth = np.diff(np.log(np.loadtxt(DATA, delimiter=",", skiprows=1, usecols=2)))
changes = growth[12:] - growth[:-12]


def log_likelihood(parameters: NDArray[np.float64]) -> float:
    """The exact Gaussian likelihood. Its covariance is banded: lags beyond 13 are uncorrelated."""
    a, b, sigma = parameters
    weights = np.zeros(14)
    weights[[0, 1, 12, 13]] = sigma, sigma * a, sigma * b, sigma * a * b
    by_lag = np.correlate(weights, weights, "full")[13:]
    factor, _ = linalg.lapack.dpbtrf(np.repeat(by_lag[:, None], len(changes), axis=1), lower=True)
    whitened = linalg.blas.dtbsv(13, factor, changes, lower=True)
    return -0.5 * whitened @ whitened - np.log(np.sqrt(2 * np.pi) * factor[0]).sum()


def main() -> None:
    prior = {"a": (-1, 1), "b": (-1, 1), "sigma": stats.loguniform(0.01, 0.1)}
    posterior = defer.infer(log_likelihood, prior, max_evals=20_000, rng=0)
    print(posterior.summary())
    print(f"\ninfer:       log evidence {posterior.log_z:.4f} +/- {posterior.log_z_err:.4f}")

    # The partition alone. The prior is uniform in log(sigma), so on this box the evidence is the
    # plain integral divided by the volume.
    bounds = {"a": (-1, 1), "b": (-1, 1), "log_sigma": (np.log(0.01), np.log(0.1))}
    approx = defer.approximate(
        lambda x: log_likelihood(np.append(x[:2], np.exp(x[2]))), bounds, max_evals=20_000, rng=0
    )
    print(f"approximate: log evidence {approx.log_z - np.log(np.diff(approx.bounds)).sum():.4f}")
    for name, mean, std in zip(bounds, approx.mean(), approx.std(), strict=True):
        print(f"  {name:9} {mean:7.4f} +/- {std:.4f}")

    if find_spec("matplotlib") is None:
        print("\nFor a corner plot, install defer's `plot` extra.")
    else:
        defer.plot.corner(posterior).savefig("airline_corner.png")
        print("\nWrote airline_corner.png")


if __name__ == "__main__":
    main()
