"""Arithmetic on log weights."""

import math

import numpy as np
from numpy.typing import NDArray

from .typing import Floats


def log_sum(log_values: Floats) -> float:
    """SciPy's logsumexp, without the overhead that would dominate small calls."""
    top = float(log_values.max(initial=-math.inf))
    if not top > -math.inf:
        return top
    terms = log_values - top
    # An exponential that underflows takes many times as long.
    return top + math.log(np.exp(np.maximum(terms, -100, out=terms), out=terms).sum())


def log_sums(log_values: Floats) -> Floats:
    """By column. Each must have a finite entry."""
    tops = log_values.max(axis=0)
    return np.asarray(tops + np.log(np.exp(np.maximum(log_values - tops, -100)).sum(axis=0)))


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to 1. At least one must be positive."""
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def effective_size(log_weights: Floats) -> float:
    if log_weights.max(initial=-math.inf) == -math.inf:
        return 0.0
    return float(1 / np.square(normalised(log_weights)).sum())


def evenly_picked(log_weights: Floats, n: int) -> NDArray[np.intp]:
    """Rows, with repeats, evenly spaced in cumulative weight."""
    edges = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.asarray(np.searchsorted(edges, (np.arange(n) + 0.5) * (edges[-1] / n)))


def kth_largest(values: Floats, k: int) -> float:
    """Counting from 1; the smallest if there are fewer."""
    position = max(len(values) - k, 0)
    return float(np.partition(values, position)[position])


def clipped(log_weights: Floats, n_clipped: int) -> Floats:
    """With the largest few drawn in close above the least of them."""
    rank = min(n_clipped, int(np.isfinite(log_weights).sum()))
    cap = kth_largest(log_weights, max(rank, 1))
    drawn_in, is_above = log_weights.copy(), log_weights > cap
    drawn_in[is_above] = cap + np.log1p(log_weights[is_above] - cap)
    return drawn_in


def capped(log_weights: Floats, size: float) -> Floats:
    """Weights that sum to 1, of which none is over 1 / size if enough are positive."""
    ordered = np.sort(log_weights[log_weights > -math.inf])[::-1]
    if not len(ordered):
        return np.zeros(len(log_weights))
    rests = np.logaddexp.accumulate(ordered[::-1])[::-1]
    sizes = np.arange(len(ordered)) + np.exp(rests - ordered)
    cap = ordered[min(int((sizes < size).sum()), len(ordered) - 1)]
    return normalised(np.minimum(log_weights, cap))


def thinned(log_weights: Floats, n: int) -> tuple[NDArray[np.intp], Floats]:
    """At most `n` rows, and their new log weights. Light draws show the tails, so keep a chance."""
    if len(log_weights) <= n:
        return np.arange(len(log_weights)), log_weights
    # The order of quasi-random draws has a rhythm, which even steps could lock on to.
    order = np.random.default_rng(0).permutation(len(log_weights))
    log_chances = np.log(normalised(log_weights) + 0.3 / len(log_weights))
    rows, counts = np.unique(order[evenly_picked(log_chances[order], n)], return_counts=True)
    return rows, log_weights[rows] + np.log(counts) - log_chances[rows]


def pareto_k(log_weights: Floats) -> float:
    """The shape of a generalised Pareto tail fitted to the largest weights.

    Their variance is finite below 0.5, and their mean below 1. The estimator is that of Zhang and
    Stephens (2009), on the tail that Vehtari et al. (2024) choose. NaN for too few weights.
    """
    finite = log_weights[np.isfinite(log_weights)]
    n_tail = int(min(len(finite) / 5, 3 * math.sqrt(len(finite))))
    if n_tail < 5:
        return math.nan
    largest = np.exp(np.sort(np.partition(finite, -n_tail - 1)[-n_tail - 1 :]) - finite.max())
    excess = largest[1:] - largest[0]
    if np.count_nonzero(np.diff(largest) > 1e-9 * largest[1:]) < 4:
        return -1.0  # equal weights, or a few levels of them, have no tail at all
    quartile = max(excess[n_tail // 4], 1e-100)
    n_grid = 30 + int(math.sqrt(n_tail))
    rates = 1 / excess[-1] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = n_tail * (np.log(-rates / shapes) - shapes - 1)
    rate = normalised(np.nan_to_num(profile, nan=-math.inf, neginf=-math.inf)) @ rates
    return float(np.log1p(-rate * excess).mean())
