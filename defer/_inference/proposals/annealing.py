"""The schedule of beta: the rounds follow likelihood ** beta from the prior to the posterior."""

import math

import numpy as np

from ..._basics.weights import log_sum
from .fitting import n_parameters
from .pool import Pool

# The fit at this beta is kept to the end: it follows curved tails further out than the last fit.
WARM_BETA = 0.5
# Shares of the rounds: up to WARM_BETA, at it, and on to beta = 1. The rest are at beta = 1.
ANNEALING_SHARE, WARM_SHARE, COOLING_SHARE = 0.45, 0.15, 0.15
# Beta rises until the new target overlaps the old by this much, and by at most this factor.
OVERLAP, MAX_RISE = 0.55, 6
# Effective draws that a round needs, for each parameter of a normal, to follow the target.
DRAWS_TO_FOLLOW = 3
MAX_OVERLAP_POINTS = 8000


def last_warm_round(n_rounds: int) -> int:
    return math.ceil(ANNEALING_SHARE * n_rounds) + int(WARM_SHARE * n_rounds)


def next_beta(pool: Pool, n_rounds_done: int, n_rounds: int) -> float:
    """As fast as the overlap allows, and fast enough to be on time. The pool must have mass."""
    beta, warm_round = float(pool.betas[-1]), math.ceil(ANNEALING_SHARE * n_rounds)
    cooling_round = last_warm_round(n_rounds)
    if n_rounds_done <= cooling_round:
        goal, last_round = WARM_BETA, warm_round
    else:
        goal, last_round = 1.0, cooling_round + math.ceil(COOLING_SHARE * n_rounds)
    n_left = last_round - n_rounds_done
    if beta >= goal or n_left <= 0:
        return max(goal, beta)
    allowed = highest_beta(pool, beta)
    if beta > 0:
        on_time = beta * math.pow(goal / beta, 1 / (n_left + 1))
        return min(max(min(allowed, MAX_RISE * beta), on_time), goal)
    # Rounds too few or too small to follow the whole path join it part of the way, from the modes.
    rise = steepest_rise(len(pool.scores), int(pool.sizes[-1]))
    return min(max(allowed, goal / rise**n_left), goal)


def steepest_rise(n_dim: int, round_size: int) -> float:
    """The factor on beta, for a normal target, that leaves a round enough draws to refit from."""
    overlap = min(max(DRAWS_TO_FOLLOW * n_parameters(n_dim) / round_size, 0.1), 0.8)
    per_plane = math.pow(overlap, 2 / n_dim)
    return (1 + math.sqrt(1 - per_plane)) / per_plane


def highest_beta(pool: Pool, beta: float) -> float:
    """How far beta can rise before the new target overlaps the old too little."""
    latest = np.flatnonzero(np.isfinite(pool.log_likelihoods))[-MAX_OVERLAP_POINTS:]
    values = pool.log_ratios[latest]
    log_weights = beta * values + pool.log_shares[latest]
    log_total = log_sum(log_weights)
    low, high = math.log(max(beta, 1e-20)), 0.0
    for _ in range(10):
        middle = (low + high) / 2
        rise = (math.exp(middle) - beta) * values
        log_overlap = 2 * log_sum(log_weights + rise) - log_sum(log_weights + 2 * rise) - log_total
        low, high = (middle, high) if log_overlap > math.log(OVERLAP) else (low, middle)
    return math.exp(low)
