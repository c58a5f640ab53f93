"""Posteriors made from given draws, with no run."""

import math

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import defer
from defer._inference.results.posterior import Findings
from partitions import steps

TURN = 2 * math.pi


def from_draws(columns, log_weights=None, *, support=None, periodic=(), discrete=(), **given):
    """`columns` and `support` map names to values and to ranges; the flags list names."""
    points = np.column_stack(list(columns.values())).astype(float)
    log_weights = np.zeros(len(points)) if log_weights is None else log_weights
    ranges = dict.fromkeys(periodic, (0, TURN)) | (support or {})
    found = {
        "log_z": -5.0,
        "log_z_err": 0.002,
        "pareto_k": 0.1,
        "reliable": True,
        "stopped_early": False,
        "message": "all diagnostics passed",
        "n_evals": 2 * len(points),
        "names": tuple(columns),
        "points": points,
        "log_weights": log_weights - logsumexp(log_weights),
        "log_likelihood": -np.arange(len(points), dtype=float),
        "log_prior": None,
        "support": np.array([ranges.get(name, (-math.inf, math.inf)) for name in columns], float),
        "history": np.array([[2.0 * len(points), -5, 0.002]]),
        "approximation": steps(0),
        "periodic": np.array([name in periodic for name in columns]),
        "discrete": np.array([name in discrete for name in columns]),
    }
    return defer.Posterior._of(Findings(**found | given))


def evenly(law, n=4000, seed=0):
    """Evenly spaced quantiles, shuffled: draws with no noise in their marginal."""
    return np.random.default_rng(seed).permutation(law.ppf((np.arange(n) + 0.5) / n))


def with_modes(shares, n_each=500, *, extra=None, **given):
    """Unit normals in x and y, 20 apart on a grid, labelled in order; z is the same in all."""
    n_across = math.ceil(math.sqrt(len(shares)))
    labels = np.tile(np.arange(len(shares), dtype=np.int32), n_each)
    x, y, z = (evenly(stats.norm, n_each, seed).repeat(len(shares)) for seed in range(3))
    columns = {"x": x + 20 * (labels % n_across), "y": y + 20 * (labels // n_across), "z": z}
    given = {"mode_labels": labels, "mode_errors": 0.002 / np.sqrt(shares)} | given
    return from_draws(columns | (extra or {}), np.log(shares)[labels], **given)
