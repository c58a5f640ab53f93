"""Runs and laws that the tests of densities share."""

from functools import cache

import numpy as np
from scipy import stats

import defer

NAMES = "a", "b", "c"
NORMAL = stats.multivariate_normal([0.5, -1, 20], [[1, 0.6, 0], [0.6, 1.5, 0.8], [0, 0.8, 4]])


def run(log_likelihood, prior, **options):
    options = {"vectorized": True, "rng": 0, "n_eff": 5000} | options
    return defer.infer(log_likelihood, prior, **options)


def normal(mean, sd):
    return lambda x: stats.norm.logpdf(x, mean, sd).sum(axis=-1)


def banana(x):
    """Normalised: a and c are standard normal, and b is normal about a² with a deviation of 0.3."""
    a, b, c = x.T
    return stats.norm.logpdf(a) + stats.norm.logpdf(b, a * a, 0.3) + stats.norm.logpdf(c)


@cache
def of_normal():
    return run(NORMAL.logpdf, {"a": (-10, 10), "b": (-20, 20), "c": (0, 50)})


@cache
def of_banana():
    """One that a flow fits best. With so many draws, a mixture seldom does."""
    bounds = {"a": (-8, 8), "b": (-5, 50), "c": (-8, 8)}
    runs = (run(banana, bounds, n_eff=20_000, rng=seed) for seed in range(1, 5))
    return next(each for each in runs if each.density._model.family.kind == "flow")


def divergence(log_truth, density, draws):
    return float(np.mean(log_truth(draws) - density.logpdf(draws)))
