"""Forecast airline passengers with a spectral mixture Gaussian process: ten parameters, many modes.

    python docs/examples/spectral_mixture.py --plot forecast.png

The kernel is that of Wilson and Adams (2013), with three components; the mean is a straight line.
The model sees the logarithm of the first 60% of the months and is scored on the rest. To use your
own series, change `load_series` and the ranges in `PRIOR`.

Relabelling the three components gives six copies of every mode, and `infer` weighs them all. At
this budget a run can miss the yearly cycle: heed the warning, and raise `--max-evals`.

Data: Box and Jenkins, Time Series Analysis, Series G, by way of statsmodels (BSD-3-Clause).
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special, stats

import defer

Array = NDArray[np.float64]

NOISE_SD = 0.02  # of the logarithm, so about 2% of a month's total
PRIOR = {"slope": stats.uniform(-0.5, 1.0)}  # a year
for component in (1, 2, 3):
    PRIOR[f"weight{component}"] = stats.loguniform(1e-5, 1e-1)
    # Cycles a year. Monthly data cannot tell a frequency above 6 from one below.
    PRIOR[f"frequency{component}"] = stats.uniform(0, 6)
    PRIOR[f"bandwidth{component}"] = stats.loguniform(0.01, 3)


def load_series() -> tuple[Array, Array]:
    """Read evenly spaced times, in years, and passengers, in thousands."""
    path = Path(__file__).with_name("airline_passengers.csv")
    year, month, passengers = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    return year + (month - 1) / 12, passengers


class SpectralMixture:
    """The model of one series, trained on its first months."""

    def __init__(self, years: Array, passengers: Array, train_share: float = 0.6) -> None:
        self.years, self.passengers = years, passengers
        self.n_train = int(train_share * len(years))
        self.log_passengers = np.log(passengers)
        self._level = self.log_passengers[: self.n_train].mean()
        self._time = years - years[: self.n_train].mean()

    def _trend_and_covariance(self, theta: Array, n_months: int) -> tuple[Array, Array]:
        weight, frequency, bandwidth = theta[1:].reshape(3, 3).T
        angle = 2 * np.pi * (self._time[:n_months, None] - self._time[0])
        by_lag = (np.exp(-0.5 * (angle * bandwidth) ** 2) * np.cos(angle * frequency)) @ weight
        by_lag[0] += NOISE_SD**2
        return self._level + theta[0] * self._time[:n_months], linalg.toeplitz(by_lag)

    def log_likelihood(self, theta: Array) -> float:
        """Give the log density of the training months' logarithms."""
        trend, cov = self._trend_and_covariance(theta, self.n_train)
        factor = linalg.cholesky(cov, lower=True, check_finite=False)
        residual = self.log_passengers[: self.n_train] - trend
        white = linalg.solve_triangular(factor, residual, lower=True, check_finite=False)
        return float(-0.5 * white @ white - np.log(np.sqrt(2 * np.pi) * factor.diagonal()).sum())

    def forecast(self, draws: Array) -> tuple[Array, Array]:
        """Predict the held-out logarithms: means and standard deviations, one row a draw."""
        n, means, sds = self.n_train, [], []
        for theta in draws:
            trend, cov = self._trend_and_covariance(theta, len(self.years))
            gain = linalg.cho_solve(linalg.cho_factor(cov[:n, :n]), cov[:n, n:])
            means.append(trend[n:] + (self.log_passengers[:n] - trend[:n]) @ gain)
            sds.append(np.sqrt(cov[0, 0] - (gain * cov[:n, n:]).sum(axis=0)))
        return np.array(means), np.array(sds)

    def held_out_loss(self, means: Array, sds: Array) -> float:
        """Sum each held-out month's negative log predictive density, in passengers' units."""
        truth = self.log_passengers[self.n_train :]
        log_pdf = special.logsumexp(stats.norm.logpdf(truth, means, sds), axis=0, b=1 / len(means))
        return float((truth - log_pdf).sum())

    def band(self, means: Array, sds: Array) -> Array:
        """Give the 5%, 50% and 95% points of each held-out month's forecast, in passengers."""
        futures = np.random.default_rng(0).normal(means, sds, (10, *means.shape))
        return np.exp(np.quantile(futures, [0.05, 0.5, 0.95], axis=(0, 1)))

    def plot(self, axes: Any, band: Array) -> None:
        """Draw the series and a forecast band on Matplotlib axes."""
        n, (low, median, high) = self.n_train, band
        axes.plot(self.years[:n], self.passengers[:n], color="black", lw=1, label="training")
        axes.plot(self.years[n:], self.passengers[n:], ".", color="black", ms=3, label="held out")
        axes.plot(self.years[n:], median, lw=1, label="forecast, with 90% band")
        axes.fill_between(self.years[n:], low, high, alpha=0.25, lw=0)


def main() -> None:
    """Fit the model, score its forecast, and draw it if asked."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--max-evals", type=int, default=50_000)
    parser.add_argument("--plot", metavar="FILE", help="draw the forecast (needs Matplotlib)")
    options = parser.parse_args()

    model = SpectralMixture(*load_series())
    posterior = defer.infer(model.log_likelihood, PRIOR, max_evals=options.max_evals, rng=0)
    means, sds = model.forecast(posterior.sample(1000, rng=0))
    print(posterior.summary())
    print(f"held-out negative log likelihood: {model.held_out_loss(means, sds):.2f}")

    if options.plot:
        import matplotlib.pyplot as plt

        figure, axes = plt.subplots(layout="constrained")
        model.plot(axes, model.band(means, sds))
        axes.set(xlabel="year", ylabel="passengers (thousands)")
        axes.legend()
        figure.savefig(options.plot)


if __name__ == "__main__":
    main()
