"""Posteriors of six parameters whose marginals and conditionals are all known exactly."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from problems import Array

N_DIM = 6


class Known(ABC):
    """A normalised density within `bounds`."""

    bounds: Sequence[tuple[float, float]]

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Give exact draws."""

    @abstractmethod
    def log_marginal(self, axes: Sequence[int], x: Array) -> Array:
        """Give the log density of these axes, at rows that have only those."""

    def log_density(self, x: Array) -> Array:
        """Give that of all the axes."""
        return self.log_marginal(range(N_DIM), x)


def random_covariance(rng: np.random.Generator) -> Array:
    """Make one with strong correlations."""
    factor = rng.normal(size=(N_DIM, N_DIM + 2))
    return factor @ factor.T / (N_DIM + 2)


class TwoModes(Known):
    """Two normals of different shapes and masses."""

    bounds = [(-20.0, 20.0)] * N_DIM
    SHARES = 0.7, 0.3

    def __init__(self, rng: np.random.Generator) -> None:
        self.means = rng.normal(0, 0.5, (2, N_DIM)) + np.array([[-2], [2]])
        self.covs = [random_covariance(rng), 0.3 * random_covariance(rng)]

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Give exact draws."""
        both = [
            rng.multivariate_normal(*pair, n) for pair in zip(self.means, self.covs, strict=True)
        ]
        return np.where(rng.random((n, 1)) < self.SHARES[0], *both)

    def log_marginal(self, axes: Sequence[int], x: Array) -> Array:
        """Give the log density of these axes."""
        terms = [
            np.log(share) + stats.multivariate_normal(mean[axes], cov[np.ix_(axes, axes)]).logpdf(x)
            for share, mean, cov in zip(self.SHARES, self.means, self.covs, strict=True)
        ]
        return np.atleast_1d(np.logaddexp(*terms))


class HeavyTails(Known):
    """Student's t with three degrees of freedom. The box cuts off 1e-9 of it."""

    bounds = [(-3000.0, 3000.0)] * N_DIM

    def __init__(self, rng: np.random.Generator) -> None:
        self.centre, self.shape = rng.normal(size=N_DIM), random_covariance(rng)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Give exact draws."""
        return stats.multivariate_t(self.centre, self.shape, df=3).rvs(n, random_state=rng)

    def log_marginal(self, axes: Sequence[int], x: Array) -> Array:
        """Give the log density of these axes."""
        law = stats.multivariate_t(self.centre[axes], self.shape[np.ix_(axes, axes)], df=3)
        return np.atleast_1d(law.logpdf(x))


class Edges(Known):
    """A Dirichlet law, which is highest on some faces of the box, and ends at a slanting one."""

    bounds = [(0.0, 1.0)] * N_DIM

    def __init__(self, rng: np.random.Generator) -> None:
        self.alpha = np.array([1, *rng.uniform(1.5, 4, 2), 1, *rng.uniform(1.5, 4, 2), 4])

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Give exact draws."""
        return rng.dirichlet(self.alpha, n)[:, :-1]

    def log_marginal(self, axes: Sequence[int], x: Array) -> Array:
        """Give the log density of these axes."""
        alpha = np.append(self.alpha[axes], self.alpha.sum() - self.alpha[axes].sum())
        shares = np.column_stack([x, np.maximum(1 - x.sum(axis=1), 0)])
        log_norm = special.gammaln(alpha.sum()) - special.gammaln(alpha).sum()
        return log_norm + special.xlogy(alpha - 1, shares).sum(axis=1)


KNOWN = {"two modes": TwoModes, "heavy tails": HeavyTails, "edges": Edges}
