"""Normal measurements of each of a few parameters under a normal prior: all has a closed form."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

import defer

PRIOR_SD = 5.0
PRIOR = {"x": stats.norm(0, PRIOR_SD), "y": stats.norm(0, PRIOR_SD)}
N_SEEDS = 12


class Model(NamedTuple):
    """Each of the two parameters is measured as each of `means`, with the errors `sds`."""

    means: tuple[float, ...]
    sds: tuple[float, ...]
    prior_sd: float = PRIOR_SD

    def __call__(self, points):
        scores = (points[..., :2, None] - self.means) / self.sds
        return (-0.5 * scores**2 - np.log(self.sds) - 0.5 * math.log(2 * math.pi)).sum((-1, -2))

    def __mul__(self, other):
        return Model(self.means + other.means, self.sds + other.sds)

    @property
    def posterior(self):
        precisions = np.power(self.sds, -2.0)
        variance = 1 / (self.prior_sd**-2 + precisions.sum())
        return stats.norm(variance * (precisions @ self.means), math.sqrt(variance))

    @property
    def log_z(self):
        cov = self.prior_sd**2 + np.diag(np.square(self.sds))
        return 2 * stats.multivariate_normal.logpdf(self.means, np.zeros(len(cov)), cov)

    @property
    def information(self):
        mean, variance = self.posterior.stats()
        ratio = variance / self.prior_sd**2
        return ratio + (mean / self.prior_sd) ** 2 - 1 - math.log(ratio)

    @property
    def dimensionality(self):
        (mean, variance), precisions = self.posterior.stats(), np.power(self.sds, -2.0)
        slope = precisions @ np.subtract(self.means, mean)
        return 2 * (precisions.sum() * variance) ** 2 + 4 * slope**2 * variance


FIRST, SECOND = Model((0.0,), (0.5,)), Model((1.2,), (0.4,))
BOTH = FIRST * SECOND


@cache
def run_of(model, seed=0):
    rng = [seed, len(model.means), round(100 * model.means[0])]
    return defer.infer(model, PRIOR, n_eff=2500, smallest_basin=1, vectorized=True, rng=rng)


def runs_of(model):
    return [run_of(model, seed) for seed in range(N_SEEDS)]


def assert_covered(pairs, truth):
    """Estimates and their errors. Neither too small an error bar passes, nor a far too wide one.

    An honest score is Student's t, since its error comes from 16 replicates. Their root mean square
    lies within these bounds 9,998 times in 10,000. Allowances for unseen mass may double an error.
    """
    values, errors = np.transpose(list(pairs))
    scores = np.random.default_rng(0).standard_t(15, (100_000, len(values)))
    low, high = np.sqrt(np.quantile(np.square(scores).mean(axis=1), [1e-4, 1 - 1e-4]))
    assert low / 2 < np.sqrt(np.mean(np.square((values - truth) / errors))) < high


def assert_near(post, log_z):
    assert post.reliable, post.message
    assert abs(post.log_z - log_z) < 5 * post.log_z_err < 0.25
