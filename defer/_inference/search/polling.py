"""Coordinate search, for a climb that slopes cannot guide: at kinks, on steps, in heavy tails.

Each axis is polled at a ladder of distances, and the moves that gain are tried together.
"""

from dataclasses import replace

import numpy as np

from ..._basics.typing import Floats
from ..run.requests import Asking
from .climbers import Climbers
from .evaluator import Evaluator

RUNGS = 3.5 ** -np.arange(4)  # times an axis's reach, each way
SHARES = np.array([1, 0.5, 0.25])  # of the moves that gain, best first, to try together
LEAST_GAIN = 0.1  # in log density, by pass and by axis
MOST_PASSES = 4  # down a funnel, they would gain for ever


def polled(
    climber: Climbers, last_gain: float, floor: float, evaluator: Evaluator
) -> Asking[Climbers]:
    """A fresh climb from where it leads, if a pass gains more than the last iteration did.

    If neither gains anything, the climb is over.
    """
    transform, n_dim, start = evaluator.transform, evaluator.n_dim, climber
    axes, reaches = np.arange(n_dim), transform.prior_widths(climber.z)[0] / 2

    def gains_at(points: Floats, values: Floats) -> Floats:
        heights = np.where(values == floor, -np.inf, values) + transform.log_prior(points)
        return np.asarray(heights - climber.values - transform.log_prior(climber.z))

    for _ in range(MOST_PASSES):
        if evaluator.n_left < 2 * len(RUNGS) * n_dim + len(SHARES):
            break
        lengths = np.outer(reaches * evaluator.rng.uniform(0.7, 1.4, n_dim), [*RUNGS, *-RUNGS])
        steps = (lengths[:, :, None] * np.eye(n_dim)[:, None]).reshape(1, -1, n_dim)
        points = transform.moved(climber.z, steps)[0].reshape(n_dim, -1, n_dim)
        values = yield from evaluator.values(points)
        best = (gains := gains_at(points, values)).argmax(axis=1)
        points, values, gains = points[axes, best], values[axes, best], gains[axes, best]

        counts = np.unique(np.ceil(np.count_nonzero(gains > 0) * SHARES))
        counts = counts[counts > 1][: max(evaluator.n_left, 0)]
        is_moved = np.argsort(np.argsort(-gains)) < counts[:, None]
        joint = np.where(is_moved, np.diagonal(points), climber.z)
        points, values = (
            np.vstack([points, joint]),
            np.append(values, (yield from evaluator.values(joint))),
        )
        if not (all_gains := gains_at(points, values)).max() > max(last_gain, LEAST_GAIN * n_dim):
            return replace(climber, is_done=np.array([climber is start and last_gain < LEAST_GAIN]))
        row = [all_gains.argmax()]
        climber = Climbers.at(transform, points[row], values[row])
        climber = replace(climber, n_iterations=start.n_iterations)
        # An axis that fell away at every rung needs shorter ones.
        shorter = np.where(gains < -LEAST_GAIN, RUNGS[-1] * reaches, reaches)
        reaches = np.where(gains > 0, abs(lengths[axes, best]), shorter)
    return climber
