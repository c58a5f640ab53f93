"""Coordinate search, for a climb that slopes cannot guide: at kinks, on steps, in heavy tails.

Each axis is polled at a ladder of distances, and the moves that gain are tried together.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from ..._basics.typing import Floats
from ..run.requests import Asking, together
from .climbers import Climbers
from .evaluator import Evaluator

OVERSHOT = 0.6  # a climber's reach
RUNGS = 3.5 ** -np.arange(4)  # times an axis's span, each way
SHARES = np.array([1, 0.5, 0.25])  # of the moves that gain, best first, to try together
LEAST_GAIN = 0.1  # in log density, by pass and by axis
MOST_PASSES, LAST_ITERATION = 4, 24  # down a funnel, they would gain for ever
STALLED = 3  # iterations in a row that failed


def with_polls(
    climbers: Climbers, last_gains: Floats, floor: float, evaluator: Evaluator
) -> Asking[Climbers]:
    """Of those whose Newton steps overshoot or fail."""
    is_misled = (climbers.reaches < OVERSHOT) | (climbers.n_failures > 1)
    is_misled &= climbers.n_iterations <= LAST_ITERATION
    if not (is_due := is_misled & climbers.is_under_review & ~climbers.is_done).any():
        return climbers
    polls = [
        polled(climbers.take(slice(row, row + 1)), last_gains[row], floor, evaluator)
        for row in np.flatnonzero(is_due)
    ]
    return reduce(Climbers.joined, (yield from together(polls)), climbers.take(~is_due))


def polled(
    start: Climbers, last_gain: float, floor: float, evaluator: Evaluator
) -> Asking[Climbers]:
    """One climber, with a fresh frame wherever it moves, for as long as that beats its iterations.

    If a stalled climb gains nothing here either, it is over.
    """
    transform, n_dim, climber = evaluator.transform, evaluator.n_dim, start
    axes, spans = np.arange(n_dim), transform.prior_widths(start.z)[0] / 2

    def gains_at(points: Floats, values: Floats) -> Floats:
        heights = np.where(values == floor, -np.inf, values) + transform.log_prior(points)
        return np.asarray(heights - climber.values - transform.log_prior(climber.z))

    for _ in range(MOST_PASSES):
        if evaluator.n_left < 2 * len(RUNGS) * n_dim + len(SHARES):
            break
        lengths = np.outer(spans * evaluator.rng.uniform(0.7, 1.4, n_dim), [*RUNGS, *-RUNGS])
        steps = (lengths[:, :, None] * np.eye(n_dim)[:, None]).reshape(1, -1, n_dim)
        points = transform.moved(climber.z, steps)[0].reshape(n_dim, -1, n_dim)
        values = yield from evaluator.values(points)
        best = (gains := gains_at(points, values)).argmax(axis=1)
        points, values, gains = points[axes, best], values[axes, best], gains[axes, best]

        # Other polls, side by side with this one, may have used up the allowance.
        joint = joint_moves(climber.z, np.diagonal(points), gains)[: max(evaluator.n_left, 0)]
        values = np.append(values, (yield from evaluator.values(joint)))
        all_gains = gains_at(points := np.vstack([points, joint]), values)
        if not all_gains.max() > max(last_gain, LEAST_GAIN * n_dim):
            return replace(climber, is_done=climber.n_failures >= STALLED)
        row = [all_gains.argmax()]
        climber = Climbers.at(transform, points[row], values[row])
        climber = replace(climber, n_iterations=start.n_iterations)
        # An axis that fell away at every rung needs shorter ones.
        shorter = np.where(gains < -LEAST_GAIN, RUNGS[-1] * spans, spans)
        spans = np.where(gains > 0, abs(lengths[axes, best]), shorter)
    return climber


def joint_moves(z: Floats, moves: Floats, gains: Floats) -> Floats:
    """Points with several axes moved at once: those that gained the most alone."""
    counts = np.unique(np.ceil(np.count_nonzero(gains > 0) * SHARES))
    return np.where(np.argsort(np.argsort(-gains)) < counts[counts > 1, None], moves, z)
